"""Chooses a target, and checks its options."""

from collections.abc import Iterable
from pathlib import Path

from tubegen.arrays import as_choice
from tubegen.compiler.pipeline import build_of
from tubegen.errors import ArgumentError
from tubegen.files.storage import PathName, as_path
from tubegen.loops.loop import Loop
from tubegen.problem.problem import Problem
from tubegen.runtime.controller import Controller
from tubegen.targets.arduino import write_arduino
from tubegen.targets.boards import BOARDS
from tubegen.targets.fmu import write_fmu
from tubegen.targets.library import Library
from tubegen.targets.mex import write_mex
from tubegen.targets.platforms import as_platforms

# What follows the controller's name in each target's usual path.
SUFFIXES = {"fmu": ".fmu", "arduino": ".zip", "mex": "_mex"}


def export(
    problem: Problem | Loop | Controller,
    path: PathName,
    target: str = "fmu",
    *,
    precision: str | None = None,
    platforms: Iterable[str] | None = None,
    board: str | None = None,
) -> Path:
    """Pack a control-only build for another tool, and return `path`.

    Given a `Controller`, its present parameters and limits are exported. `platforms` are those of an FMU's
    binaries; by default, all that can be built here. An Arduino library that is too large for `board` is
    refused.
    """
    written = as_path(path)
    write_target(problem, written, target, precision, platforms, board)
    return written


def write_target(
    problem: Problem | Loop | Controller,
    path: Path,
    target: str,
    precision: str | None,
    platforms: Iterable[str] | None,
    board: str | None,
) -> list[str]:
    """Returns what the user should know of the result."""
    as_choice("target", target, tuple(SUFFIXES))
    for option, value, owner in (("platforms", platforms, "fmu"), ("board", board, "arduino")):
        if value is not None and target != owner:
            raise ArgumentError(
                f"{option} is an option of the target {owner!r}, not of {target!r}; leave it out"
            )
    if target == "arduino":
        chosen_board = None if board is None else as_choice("board", board, tuple(BOARDS))
        return write_arduino(Library(build_of(problem, precision or "single", True)), path, chosen_board)
    if precision not in (None, "double"):
        raise ArgumentError(f"the target {target!r} has double precision only; leave out precision")
    if target == "mex":
        return write_mex(Library(build_of(problem, "double", True)), path)
    chosen = as_platforms(platforms)
    return write_fmu(Library(build_of(problem, "double", True)), path, chosen)
