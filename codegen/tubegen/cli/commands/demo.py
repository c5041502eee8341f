"""Control a simulated heater from its step test, then learn on the paper's linear example, and draw both."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tubegen.arrays import as_count
from tubegen.cli.outcome import Outcome
from tubegen.demos.heater import run_heater_demo
from tubegen.demos.linear import run_linear_demo
from tubegen.errors import ArgumentError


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

    folder, seed = arguments.output, as_count("--seed", arguments.seed, least=0)
    with _writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
    heater, linear = run_heater_demo(seed), run_linear_demo(seed)
    figures = {folder / name: figure for name, figure in (heater.figures | linear.figures).items()}
    with _writing_to(folder):
        for path, figure in figures.items():
            figure.savefig(path)
    text = (
        f"{heater.text}\n\nThe paper's linear example\n{linear.text}\n\nSaved {', '.join(map(str, figures))}"
    )
    return Outcome({"heater": heater.data, **linear.data, "pictures": list(figures)}, text)


@contextmanager
def _writing_to(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ArgumentError(f"cannot write to {folder}: {error.strerror}; choose another with -o") from None
