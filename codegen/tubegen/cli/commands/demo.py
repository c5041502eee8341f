"""Learn the disturbance set of the paper's linear example, and draw it."""

import argparse
from pathlib import Path

from tubegen.cli.outcome import Outcome


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default="tubegen-demo",
        metavar="DIR",
        help="where the pictures go (default: %(default)s)",
    )
    parser.add_argument("--seed", type=int, default=0, help="of the noise (default: %(default)s)")


def run(arguments: argparse.Namespace) -> Outcome:
    from tubegen.cli.linear_demo import run_demo

    return run_demo(arguments.output, arguments.seed)
