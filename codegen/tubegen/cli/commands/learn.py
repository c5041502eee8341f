"""Tune a controller's learnable blocks, on a simulated plant or from a log.

The result is a checkpoint, which generate, simulate and verify take. Ctrl-C saves it, and the same command
resumes an online method. Exits with 1 if the tube no longer fits, or if constraints are broken more often.
"""

import argparse
import textwrap
from dataclasses import asdict
from pathlib import Path

from tubegen.arrays import as_positive
from tubegen.cli.closed_loop import add_report_option, as_steps, progress_bar, summary_lines
from tubegen.cli.controllers import is_checkpoint, open_controller
from tubegen.cli.log_options import as_read
from tubegen.cli.options import add_confidence_option, add_option
from tubegen.cli.outcome import Outcome
from tubegen.cli.plant_options import add_plant_options, plant_from_options, plant_warnings
from tubegen.errors import ArgumentError
from tubegen.identification.risk import as_confidence
from tubegen.learning.study import TRIAL_RUNS, TRIAL_STEPS, Plan, Study
from tubegen.report.files import require_replaceable
from tubegen.report.run import Run
from tubegen.simulation.comparison import Score
from tubegen.simulation.summary import summarise

_ROUNDING = 1e-9


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "controller", type=Path, metavar="CONTROLLER", help="a problem file or a generated folder"
    )
    add_option(parser, "--output", Path, "FILE", "the checkpoint (default: NAME.ckpt)")
    parser.add_argument(
        "--method",
        choices=("replay", "q-learning", "lstd", "policy-gradient", "tune"),
        help="tune works offline from --log, and is the default with one; otherwise q-learning",
    )
    parser.add_argument(
        "--no-guard",
        dest="guard",
        action="store_false",
        help="take every safe step, as the paper does, whether or not replays show a gain",
    )
    add_option(parser, "--steps", int, None, "of the plant (default: 2000), or of tune (default: 100)")
    add_option(parser, "--step-size", float, "SIZE", "of an online method (default: 0.1)")
    add_option(parser, "--explore", float, "SPREAD", "of safe noise on the actions of an online method")
    add_option(
        parser,
        "--margin",
        float,
        "FRACTION",
        "0.2 keeps the set 20%% wider than the first samples' spread",
        0.0,
    )
    add_option(parser, "--max-vertices", int, "COUNT", "cap the hull, for many states")
    add_confidence_option(parser)
    add_report_option(parser)
    add_plant_options(parser)


def run(arguments: argparse.Namespace) -> Outcome:
    method, report = _method(arguments), arguments.report
    steps = as_steps((100 if method == "tune" else 2000) if arguments.steps is None else arguments.steps)
    mpc, _ = open_controller(arguments.controller)
    if not mpc.parameters:
        raise ArgumentError(
            f'{arguments.controller} has nothing to learn; state learn = ["M", "m"] in its problem file'
        )
    output = arguments.output or Path(f"{mpc.problem.name}.ckpt")
    (plant, log) = plant_from_options(mpc, arguments, in_blocks=method == "replay")
    options = {
        key: getattr(arguments, key)
        for key in ("seed", "step_size", "explore", "margin", "max_vertices", "guard")
    }
    study = Study(
        mpc, plant, log, Plan(method, steps, output, is_true_plant=bool(arguments.plant), **options)
    )
    with progress_bar("tuning" if method == "tune" else "learning", steps) as advance:
        learner, history = study.learn(advance)
    summary, trial = summarise(mpc, history), study.trial()
    (risk, statement) = study.risk(learner, arguments.confidence)
    warnings, failure = plant_warnings(study.initial, arguments), study.failure(trial)
    account = learner.report
    warnings += [f"Warning: {doubt}" for doubt in account.doubts()]

    heading = "Closed loop after tuning" if method == "tune" else "Closed loop while learning"
    notes = [f"Resumed {output} at step {study.resumed_at}."] * (study.resumed_at > 0)
    notes.append(f"Learned {', '.join(mpc.parameters)} by {method}. {account.on_proposals()}")
    notes += [_verdict(**trial), statement, *warnings, *[f"Failed: {failure}."] * bool(failure)]
    lines = [f"Read {log}"] * (log is not None) + [heading, *(f"  {line}" for line in summary_lines(summary))]
    lines += [*(textwrap.fill(note, 100) for note in notes), f"Wrote {output}"]
    if report:
        from tubegen.report.page import write_page  # Matplotlib is slow to import

        write_page(
            report, Run(mpc, history, study.initial, study.earlier, study.tuning_costs), heading, notes
        )
        lines.append(f"Wrote {report}")
    data = {
        "name": mpc.problem.name,
        "method": method,
        **as_read(log),
        "updates": learner.updates,
        "proposals": account.proposals,
        "kept": account.kept,
        "gain": account.gain and account.gain._asdict(),
        "solves": account.solves,
        "checkpoint": output,
        "report": report,
        "certified": account.certified,
        "parameters": mpc.parameters,
        "cost": {name: score.cost.mean for name, score in trial.items()}
        | {"change": trial["after"].difference._asdict()},
        "violations": {name: score.violations for name, score in trial.items()},
        "risk": risk,
        "risk_statement": statement,
        "closed_loop": asdict(summary),
        "resumed_at": study.resumed_at,
        "warnings": warnings,
    }
    return Outcome(data | ({"error": failure} if failure else {}), "\n".join(lines), ok=failure is None)


def _method(arguments: argparse.Namespace) -> str:
    """Raises unless the other options go with it."""
    method = arguments.method or ("tune" if arguments.log else "q-learning")
    as_confidence(arguments.confidence)
    as_positive("--margin", arguments.margin, or_zero=True)
    if is_checkpoint(arguments.controller):
        raise ArgumentError(
            f"{arguments.controller} is a checkpoint; to resume it, repeat the command that wrote it"
        )
    if method == "tune" and not arguments.log:
        raise ArgumentError("--method tune works from a log; give one with --log")
    if method == "tune" and (arguments.step_size, arguments.explore) != (None, None):
        raise ArgumentError("--step-size and --explore are for the online methods; choose one with --method")
    if method == "replay" and (arguments.step_size, arguments.explore, arguments.guard) != (None, None, True):
        raise ArgumentError("--method replay takes no --step-size, --explore or --no-guard; leave them out")
    if arguments.noise == "none":
        raise ArgumentError("--noise none would shrink the disturbance set to a point; leave it out")
    if arguments.report:
        require_replaceable(arguments.report)
    return method


def _verdict(before: Score, after: Score) -> str:
    change, least = after.difference, _ROUNDING * abs(before.cost.mean)
    verdict = "lower" if change.high < -least else "higher" if change.low > least else "no clear change"
    return (
        f"Mean cost under fresh simulated noise: {before.cost.mean:.4g} before, {after.cost.mean:.4g} after "
        f"({verdict}; 95% interval of the change {change.low:+.2g} to {change.high:+.2g}). Steps that broke "
        f"a constraint, of {TRIAL_RUNS * TRIAL_STEPS}: {before.violations} before, {after.violations} after."
    )
