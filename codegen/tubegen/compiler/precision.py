"""How numbers are written in the C, and the margins that single precision needs."""

import math
import textwrap
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError, SolveError
from tubegen.problem.linear_program import LinearProgram
from tubegen.problem.problem import Problem
from tubegen.tube.steady import room_of

_LINE = 100
_SINGLE = np.finfo(np.float32)
# As a share of a row's terms: about 170 units of rounding.
_SINGLE_MARGIN = 2e-5
_TUBE_STEPS = 1000
# Of a row's range. A limit that is far out only to stand for none must not cost the others their room.
_MOST_ROAMING = 5e-4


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
        inherited = _inherited_rounding(problem, np.abs(center))
        has_room = room > 0
        if problem.terminal_set == "tracking":  # a single limit leaves room even if the centre lies on it
            inherited = np.maximum(inherited, _roaming_rounding(problem))
            has_room |= np.isinf(room_of(problem).widths)
        return np.where(rows.any(axis=1) & has_room, margins + 2 * inherited, 0.0)

    def _lines(self, row: Array) -> list[str]:
        return textwrap.wrap(", ".join(map(self.literal, row)) + ",", _LINE, break_on_hyphens=False)


def row_spans(problem: Problem) -> Array:
    """The room that each constraint leaves at the terminal centre, which sets the scale of its tolerances."""
    room = room_of(problem)
    return room.spans if problem.terminal_set == "tracking" else room.distances


def _roaming_rounding(problem: Problem) -> Array:
    """A tracking set lets the plant rest far from the centre, where large terms cancel in an action."""
    (nx, _), rows = problem.B.shape, np.hstack([problem.constraints.C, problem.constraints.D])
    sizes, pull = _steady_sizes(problem, rows), problem.B.T @ problem.P
    travel = np.abs(rows) @ sizes
    regulator = np.linalg.lstsq(
        problem.H[nx:, nx:] + pull @ problem.B, problem.H[nx:, :nx] + pull @ problem.A
    )[0]
    sizes[nx:] += np.maximum(np.abs(regulator), np.abs(problem.K)) @ sizes[:nx]
    rounding = _inherited_rounding(problem, sizes) + 2 * float(_SINGLE.eps) * np.abs(rows) @ sizes
    room = room_of(problem)
    ranges = np.where(np.isfinite(room.widths), room.widths, room.distances + travel)
    return np.asarray(np.minimum(rounding, _MOST_ROAMING * ranges))


def _steady_sizes(problem: Problem, rows: Array) -> Array:
    """The largest size of each variable at a steady state within the limits, on the sides that end."""
    nx, nu = problem.B.shape
    x = np.linalg.solve(
        np.eye(nx) - problem.A + problem.B @ problem.K, np.column_stack([problem.B, problem.b])
    )
    stage = np.vstack([x, np.eye(nu, nu + 1) - problem.K @ x])
    gains, unforced = rows @ stage[:, :nu], stage[:, nu]
    terms = np.abs(rows) @ np.vstack([np.abs(x), np.eye(nu, nu + 1) + np.abs(problem.K) @ np.abs(x)])[:, :nu]
    gains[np.abs(gains) <= 1e-9 * terms] = 0.0
    program, sizes = LinearProgram(gains, -problem.constraints.c - rows @ unforced), np.abs(unforced)
    for j, sign in product(range(nx + nu), (1, -1)):
        with suppress(SolveError):
            end = unforced[j] + sign * program.maximise(sign * stage[j, :nu])
            sizes[j] = max(sizes[j], abs(end) if np.isfinite(end) else 0.0)
    return np.asarray(sizes)


def _inherited_rounding(problem: Problem, stage_sizes: Array) -> Array:
    """Rounding in a step of the model acts as one more disturbance. This is its tube on each constraint."""
    terms = np.abs(np.hstack([problem.A, problem.B])) @ stage_sizes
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
