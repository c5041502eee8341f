"""Opens whichever form of a controller a command is given."""

import argparse
import re
from pathlib import Path

import tubegen
from tubegen.learning.account import UNPROVEN_MODEL
from tubegen.learning.learner import Learner
from tubegen.problem.problem import as_controller_name
from tubegen.problem.toml_document import is_loop_file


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


def read_problem_file(path: Path) -> tubegen.Problem | tubegen.Loop:

    return (tubegen.Loop if is_loop_file(path) else tubegen.Problem).from_file(path)


def read_stated(path: Path) -> tubegen.Problem | tubegen.Loop | tubegen.LoopController:
    """With the learned parameters, if there are any. Only its controller has those of a loop."""
    if is_problem_file(path):
        return read_problem_file(path)
    mpc, _ = open_controller(path)
    return mpc if isinstance(mpc, tubegen.LoopController) else mpc.current_problem()


def name_after(path: Path) -> str:
    """A controller's name for a new problem file."""

    try:
        return as_controller_name(re.sub(r"[ .-]", "_", path.stem))
    except tubegen.Error:
        return "controller"


def model_warnings(learner: Learner | None) -> list[str]:
    """A controller alone cannot tell that its model was learned."""
    return [f"Warning: {UNPROVEN_MODEL}"] * (learner is not None and learner.report.has_unproven_model)


def open_controller(path: Path) -> tuple[tubegen.Controller, Learner | None]:
    """The controller and, from a checkpoint, its learner."""
    if is_checkpoint(path):
        learner = tubegen.load_checkpoint(path)
        return learner.mpc, learner
    return tubegen.load(path) if path.is_dir() else tubegen.compile(read_problem_file(path)), None
