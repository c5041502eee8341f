"""The risk bound in words, which always come with its assumption."""

import argparse
import math


def add_confidence_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--confidence",
        type=float,
        default=0.99,
        metavar="LEVEL",
        help="of the risk bound (default: %(default)s)",
    )


def risk_statement(risk: float, confidence: float, support: int, samples: int) -> str:
    digits = 2 - math.floor(math.log10(100 * risk))
    percent = math.ceil(100 * risk * 10**digits) / 10**digits  # a bound is rounded up
    return (
        f"With {100 * confidence:.12g}% confidence, the next disturbance falls outside the set "
        f"with a chance of at most {percent:g}% ({support} of {samples} samples decide the "
        "set). This assumes independent, identically distributed disturbances, and a model and facet "
        "directions that were not fitted to these samples."
    )
