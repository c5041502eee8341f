"""Write a problem's C sources and Python package."""

import argparse
from pathlib import Path

import tubegen
from tubegen.cli.outcome import Outcome


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", type=Path, metavar="PROBLEM.toml", help="the problem file")
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help="default: generated/NAME")
    parser.add_argument("--precision", choices=("double", "single"), default="double", help="default: double")
    parser.add_argument(
        "--control-only",
        action="store_true",
        help="leave out updates and gradients; keep the tables in flash",
    )


def run(arguments: argparse.Namespace) -> Outcome:
    problem = tubegen.Problem.from_file(arguments.problem)
    folder = tubegen.generate(
        problem,
        arguments.output or Path("generated", problem.name),
        arguments.precision,
        control_only=arguments.control_only,
    )
    return Outcome({"name": problem.name, "folder": folder}, f"Generated {problem.name} in {folder}")
