"""Fit the disturbance set, and if asked the model, to a log.

Writes a new problem file. Exits with 1 if its tube does not fit; the file is written all the same.
"""

import argparse
import textwrap
from pathlib import Path

import tubegen
from tubegen.cli.controllers import read_problem_file
from tubegen.cli.log_options import add_log_options, as_read, read_log_with_options
from tubegen.cli.options import add_confidence_option, add_option, add_switch
from tubegen.cli.outcome import Outcome
from tubegen.errors import ArgumentError
from tubegen.files.storage import require_new
from tubegen.identification.risk import risk_statement
from tubegen.problem.disturbances import disturbance_names
from tubegen.tube.tightening import refusal_of


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", type=Path, metavar="PROBLEM.toml", help="the problem file")
    parser.add_argument("log", type=Path, metavar="LOG.csv", help="a column for each state and action")
    add_option(parser, "--output", Path, "FILE", "a new file (default: PROBLEM-fitted.toml)")
    add_switch(parser, "--model", "also fit A, B and b, by least squares")
    parser.add_argument(
        "--shape", choices=("box", "hull"), help="of the set (default: the form that it has, or else a box)"
    )
    add_option(parser, "--margin", float, "FRACTION", "0.2 stretches the set by 20%%", 0.0)
    add_confidence_option(parser)
    add_log_options(parser)


def run(arguments: argparse.Namespace) -> Outcome:

    problem = read_problem_file(arguments.problem)
    if isinstance(problem, tubegen.Loop):
        raise ArgumentError(
            f"{arguments.problem} states a loop; fit its model and noise with tubegen identify"
        )
    output = arguments.output or arguments.problem.with_name(f"{arguments.problem.stem}-fitted.toml")
    require_new(output)
    log = read_log_with_options(arguments.log, problem, arguments)
    options = {name: getattr(arguments, name) for name in ("model", "shape", "margin", "confidence")}
    result = tubegen.fit(problem, log.transitions, **options)
    refusal = refusal_of(result.problem)  # as `generate` decides it, which needs no C compiler
    failure = refusal and f"{refusal}. {log.largest_residual(result.problem)}"
    result.problem.to_file(output)

    lower, upper = result.problem.blocks.W.bounding_box
    statement = _risk_statement(result)
    lines = [
        f"Read {log}",
        "Fitted A, B and b. The disturbance set spans:" if arguments.model else "The disturbance set spans:",
        *map(
            "  {}: {:.4g} to {:.4g}".format, disturbance_names(problem.Bw, problem.state_names), lower, upper
        ),
        textwrap.fill(statement, 100),
        *_miss_lines(result),
        f"Wrote {output}",
        f"Failed: {failure}." if failure else "The tube fits.",
    ]
    data = {
        "output": output,
        **{name: getattr(result, name) for name in ("samples", "support", "confidence", "risk", "miss_rate")},
        "risk_statement": statement,
        **as_read(log),
        "left_out": log.left_out,
        "unused_columns": log.unused_columns,
        "lower": lower,
        "upper": upper,
        "fits": failure is None,
    }
    return Outcome(data | ({"error": failure} if failure else {}), "\n".join(lines), ok=failure is None)


def _miss_lines(result: tubegen.Fit) -> list[str]:
    if result.miss_rate is None:
        return []
    return [
        f"With each fifth of the log tried against the rest, {result.miss_rate:.1%} of samples leave the set."
    ]


def _risk_statement(result: tubegen.Fit) -> str:
    if result.risk is None:
        return (
            "No risk bound: the model was fitted to these samples, so their residuals are not independent. "
            "For a bound, fit the new file to a second log, without --model."
        )
    return risk_statement(result.risk, result.confidence, result.support, result.samples)
