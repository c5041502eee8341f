"""Running a closed loop from a command, and saying how it went."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from tqdm import tqdm

from tubegen.arrays import Array, as_count
from tubegen.cli.options import add_option
from tubegen.errors import ArgumentError
from tubegen.names import shown
from tubegen.runtime.controller import Controller
from tubegen.simulation.reach import shortfall
from tubegen.simulation.summary import Summary

_MOST_STEPS = 10_000_000


def add_report_option(parser: argparse.ArgumentParser) -> None:
    add_option(parser, "--report", Path, "FILE.html", "write a report of the run")


def as_steps(steps: int) -> int:
    if as_count("--steps", steps) > _MOST_STEPS:
        raise ArgumentError(f"--steps is {steps}, but the record of a run holds at most {_MOST_STEPS}")
    return steps


@contextmanager
def progress_bar(description: str, total: int) -> Iterator[Callable[..., object]]:
    """Gives a callback that takes the number of the step. A resumed run does not start at zero."""

    with tqdm(total=total, desc=description, unit="step", leave=False) as bar:
        yield lambda step, *_: bar.update(min(step + 1, total) - bar.n)


def summary_lines(summary: Summary) -> list[str]:
    lines = [f"{label}: {value}" for label, value in summary.facts()]
    broken = [row for row in summary.constraints if row.violations]
    return lines + [
        f"  {shown(row.name)}: broken in {row.violations} steps, by up to {-row.least_room:.4g}"
        for row in broken
    ]


def reach_warnings(mpc: Controller, reference: Array | None = None) -> list[str]:
    return [f"Warning: {short}."] if (short := shortfall(mpc, reference)) else []
