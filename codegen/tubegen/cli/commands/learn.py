"""Tune a controller's learnable blocks, on a simulated plant or from a log.

The result is a checkpoint, which generate, simulate and verify take. Ctrl-C saves it, and the same command
resumes an online method. Exits with 1 if the tube no longer fits, or if constraints are broken more often.
"""

import argparse
from pathlib import Path

from tubegen.cli.closed_loop import add_report_option
from tubegen.cli.outcome import Outcome
from tubegen.cli.plant_options import add_plant_options
from tubegen.cli.risk_statement import add_confidence_option


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "controller", type=Path, metavar="CONTROLLER", help="a problem file or a generated folder"
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="the checkpoint (default: NAME.ckpt)"
    )
    parser.add_argument(
        "--method",
        choices=("q-learning", "lstd", "policy-gradient", "tune"),
        help="tune works offline from --log, and is the default with one; otherwise q-learning",
    )
    parser.add_argument("--steps", type=int, help="of the plant (default: 2000), or of tune (default: 100)")
    parser.add_argument("--step-size", type=float, metavar="SIZE", help="of an online method (default: 0.1)")
    parser.add_argument(
        "--explore", type=float, metavar="SPREAD", help="of safe noise on the actions of an online method"
    )
    parser.add_argument(
        "--margin",
        type=float,
        default=0.0,
        metavar="FRACTION",
        help="0.2 keeps the set 20%% wider than the first samples' spread (default: 0)",
    )
    parser.add_argument("--max-vertices", type=int, metavar="COUNT", help="cap the hull, for many states")
    add_confidence_option(parser)
    add_report_option(parser)
    add_plant_options(parser)


def run(arguments: argparse.Namespace) -> Outcome:
    from tubegen.cli.learning_run import LearningRun

    return LearningRun(arguments).run()
