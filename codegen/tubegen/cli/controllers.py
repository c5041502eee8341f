"""Opens whichever form of a controller a command is given."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import tubegen

if TYPE_CHECKING:
    from tubegen.learning.learner import Learner


def add_controller_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "controller",
        type=Path,
        metavar="CONTROLLER",
        help="a problem file, a generated folder or a checkpoint",
    )


def is_checkpoint(path: Path) -> bool:
    """By its content or, so that a damaged one is refused as such, by its suffix."""
    if not path.is_file():
        return path.suffix == ".ckpt" and not path.is_dir()
    with path.open("rb") as file:
        return path.suffix == ".ckpt" or file.read(4) == b"PK\x03\x04"


def is_problem_file(path: Path) -> bool:
    return not (path.is_dir() or is_checkpoint(path))


def read_problem(path: Path) -> "tubegen.Problem":
    """With the learned parameters, if there are any."""
    if is_problem_file(path):
        return tubegen.Problem.from_file(path)
    return open_controller(path)[0].current_problem()


def open_controller(path: Path) -> tuple[tubegen.Controller, "Learner | None"]:
    """The controller and, from a checkpoint, its learner."""
    if is_checkpoint(path):
        learner = tubegen.load_checkpoint(path)
        return learner.mpc, learner
    return tubegen.load(path) if path.is_dir() else tubegen.compile(tubegen.Problem.from_file(path)), None
