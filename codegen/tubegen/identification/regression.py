"""Least squares of a signal on the past of all signals, for any choice of lags."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from tubegen.arrays import Array
from tubegen.identification.record import Record

Term: TypeAlias = tuple[int, int]  # a signal, and how many steps back

_BLOCK_ROWS = 4096
# Without noise many lags are exactly dependent, and this keeps rounding from passing for a direction.
_RIDGE = 1e-12


def _triangle(matrices: Array) -> Array:
    return np.asarray(np.linalg.qr(matrices, mode="r"))


class Regression:
    """The rows of each run from `first_row` on, condensed to a triangle so that a fit's cost ignores them.

    `reaches` has the furthest lag of each signal. Every fit has an offset.
    """

    def __init__(self, record: Record, reaches: Sequence[int], first_row: int) -> None:
        terms = [(signal, lag) for signal, reach in enumerate(reaches) for lag in range(reach + 1)]
        self.reaches = reaches
        rows = np.flatnonzero(record.ages >= first_row)
        self.rows = len(rows)
        self._places = {term: place for place, term in enumerate(terms)}
        triangle = _RIDGE * np.sqrt(self.rows) * np.eye(len(terms) + 1)
        for start in range(0, len(rows), _BLOCK_ROWS):
            block = record.past(rows[start : start + _BLOCK_ROWS], *np.array(terms).T)
            triangle = _triangle(np.vstack([triangle, np.column_stack([np.ones(len(block)), block])]))
        # The first row and column are the offset's, and the rest is what it leaves.
        self._condensed = triangle[1:, 1:]

    def columns(self, terms: Sequence[Term]) -> Array:
        """Columns with the same inner products as the terms' own, less their means."""
        return np.asarray(self._condensed[:, [self._places[term] for term in terms]])

    def window_errors(self, target: int, fixed: Sequence[Term], signal: int, width: int) -> Array:
        """Entry `[d, n - 1]` is the sum of squares once lags `d + 1` to `d + n` of `signal` join `fixed`."""
        reach = self.reaches[signal]
        basis = np.linalg.qr(self.columns(fixed))[0]
        rest = self.columns([*((signal, lag + 1) for lag in range(reach)), (target, 0)])
        rest = _triangle(rest - basis @ (basis.T @ rest))
        width = min(width, reach)
        lags = np.arange(reach)[:, None] + np.arange(width)
        chosen = np.column_stack([np.minimum(lags, reach - 1), np.full(reach, reach)])
        shares = _triangle(rest[:, chosen].transpose(1, 0, 2))[:, 1:, -1] ** 2
        return np.where(lags < reach, np.cumsum(shares[:, ::-1], axis=1)[:, ::-1], np.inf)
