"""How numbers are written in the C."""

import math
import textwrap
from dataclasses import dataclass

import numpy as np

from tubegen.arrays import Array, as_choice
from tubegen.errors import ArgumentError
from tubegen.problem.problem import Problem

_LINE = 100
# Below this weight on the last stage, its share of the Riccati recursion leaves single precision's range.
_LEAST_SINGLE_WEIGHT = 1e-12
_SINGLE = np.finfo(np.float32)


@dataclass(frozen=True)
class Precision:
    name: str

    @property
    def is_single(self) -> bool:
        return self.name == "single"

    @property
    def epsilon(self) -> float:
        return float((_SINGLE if self.is_single else np.finfo(float)).eps)

    @property
    def largest(self) -> float:
        return float((_SINGLE if self.is_single else np.finfo(float)).max)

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

    def _lines(self, row: Array) -> list[str]:
        return textwrap.wrap(", ".join(map(self.literal, row)) + ",", _LINE, break_on_hyphens=False)


def precision_for(problem: Problem, name: str) -> Precision:
    precision = Precision(as_choice("precision", name, ("double", "single")))
    if precision.is_single and problem.discount**problem.horizon < _LEAST_SINGLE_WEIGHT:
        raise ArgumentError(
            f"discount ** horizon is below {_LEAST_SINGLE_WEIGHT:g}, too small for single precision; "
            "raise discount or shorten horizon"
        )
    return precision


def _braced(lines: list[str]) -> str:
    if len(lines) == 1:
        return "{" + lines[0].rstrip(",") + "}"
    return "{\n" + textwrap.indent("\n".join(lines), "    ") + "\n}"
