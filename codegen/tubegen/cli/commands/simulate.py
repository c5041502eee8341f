"""Run a controller in closed loop with a simulated plant.

Exits with 1 if a constraint is broken, or if the controller's tube does not fit.
"""

import argparse
from dataclasses import asdict

import tubegen
from tubegen.cli.closed_loop import add_report_option, as_steps, progress_bar, reach_warnings, summary_lines
from tubegen.cli.controllers import add_controller_argument, model_warnings, open_controller
from tubegen.cli.log_options import as_read
from tubegen.cli.options import add_option
from tubegen.cli.outcome import Outcome
from tubegen.cli.plant_options import add_plant_options, plant_from_options, plant_warnings
from tubegen.report.files import require_replaceable
from tubegen.simulation.model_plant import ModelPlant
from tubegen.simulation.summary import summarise


def configure(parser: argparse.ArgumentParser) -> None:
    add_controller_argument(parser)
    add_option(parser, "--steps", int, None, "of the closed loop", 500)
    add_report_option(parser)
    add_plant_options(parser)


def run(arguments: argparse.Namespace) -> Outcome:

    steps = as_steps(arguments.steps)
    if arguments.report:
        require_replaceable(arguments.report)
    mpc, learner = open_controller(arguments.controller)
    plant, log = plant_from_options(mpc, arguments)
    with progress_bar("simulating", steps) as advance:
        history = tubegen.simulate(mpc, plant, steps, seed=arguments.seed, callback=advance)
    summary = summarise(mpc, history)
    lines = [f"Read {log}"] * (log is not None) + summary_lines(summary)
    warnings = plant_warnings(mpc, arguments) + model_warnings(learner)
    warnings += reach_warnings(mpc, plant.reference) if isinstance(plant, ModelPlant) else []
    lines += warnings
    if arguments.report:
        lines.append(f"Wrote {tubegen.write_html_report(arguments.report, mpc, history)}")
    data = {"name": mpc.problem.name, **asdict(summary), "report": arguments.report, "warnings": warnings}
    return Outcome(data | as_read(log), "\n".join(lines), ok=not (summary.violations or summary.uncertified))
