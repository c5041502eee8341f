"""How numbers are written in the C, and the margins that single precision needs."""

import math
import textwrap
from dataclasses import dataclass

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.problem.problem import Problem
from tubegen.tube.steady import room_of

_LINE = 100
_SINGLE = np.finfo(np.float32)
# As a share of a row's terms: about 170 units of rounding.
_SINGLE_MARGIN = 2e-5
_TUBE_STEPS = 1000


@dataclass(frozen=True)
class Precision:
    name: str

    @property
    def is_single(self) -> bool:
        return self.name == "single"

    @property
    def epsilon(self) -> float:
        return float((_SINGLE if self.is_single else np.finfo(float)).eps)

    def nearest(self, array: Array) -> Array:
        return (
            np.clip(array, _SINGLE.min, _SINGLE.max).astype(np.float32).astype(float)
            if self.is_single
            else array
        )

    def literal(self, value: float) -> str:
        """A C literal that reads back as the nearest number to `value`."""
        if not math.isfinite(value):
            return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
        if not self.is_single:
            return repr(float(value) + 0.0)
        if abs(value) > float(_SINGLE.max):
            raise ArgumentError(f"{value:g} is too large for single precision; change the problem's units")
        return f"{np.float32(value if abs(value) >= float(_SINGLE.tiny) else 0)!s}f"

    def initialiser(self, array: Array) -> str:
        """For a vector, or for a matrix stored row after row."""
        return _braced([line for row in np.atleast_2d(array) for line in self._lines(row)])

    def matrix_initialiser(self, matrix: Array) -> str:
        return _braced([line for row in matrix for line in f"{self.initialiser(row)},".splitlines()])

    def macro_initialiser(self, vector: Array) -> str:
        return self.initialiser(vector).replace("\n", " \\\n")

    def upward(self, array: Array) -> Array:
        """The nearest numbers of this precision that are not smaller."""
        if not self.is_single:
            return array
        near = np.clip(array, _SINGLE.min, _SINGLE.max).astype(np.float32)
        return np.where(np.isinf(array), array, np.where(near < array, np.nextafter(near, _SINGLE.max), near))

    def margins(self, problem: Problem) -> Array:
        """How far inside each constraint the plan keeps. The first action is clipped instead."""
        rows = np.hstack([problem.constraints.C, problem.constraints.D])
        if not self.is_single:
            return np.zeros(len(rows))
        center, offsets = np.concatenate(problem.terminal_center), problem.constraints.c
        room = row_spans(problem)
        size = np.abs(rows) @ np.abs(center) + np.abs(offsets)
        # Far from the origin, the margin must not take up the room.
        margins = _SINGLE_MARGIN * np.maximum(room + np.minimum(size, room), size / 8)
        return np.where(rows.any(axis=1) & (room > 0), margins + 2 * _inherited_rounding(problem), 0.0)

    def _lines(self, row: Array) -> list[str]:
        return textwrap.wrap(", ".join(map(self.literal, row)) + ",", _LINE, break_on_hyphens=False)


def row_spans(problem: Problem) -> Array:
    """The room that each constraint leaves at the terminal centre, which sets the scale of its tolerances."""
    room = room_of(problem)
    return room.spans if problem.terminal_set == "tracking" else room.distances


def _inherited_rounding(problem: Problem) -> Array:
    """Rounding in a step of the model acts as one more disturbance. This is its tube on each constraint."""
    terms = np.abs(np.hstack([problem.A, problem.B])) @ np.abs(np.concatenate(problem.terminal_center))
    rounding = 2 * float(_SINGLE.eps) * (terms + np.abs(problem.b))
    rows, closed_loop = (
        problem.constraints.C - problem.constraints.D @ problem.K,
        problem.A - problem.B @ problem.K,
    )
    total = np.zeros(len(rows))
    for _ in range(_TUBE_STEPS if problem.terminal_set else problem.horizon):
        total, rows = total + np.abs(rows) @ rounding, rows @ closed_loop
    return total


def _braced(lines: list[str]) -> str:
    if len(lines) == 1:
        return "{" + lines[0].rstrip(",") + "}"
    return "{\n" + textwrap.indent("\n".join(lines), "    ") + "\n}"
