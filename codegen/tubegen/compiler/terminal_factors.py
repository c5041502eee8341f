"""A tracking set's rows as combinations of a few, where the closed loop is fixed.

Once its dead time has passed, a constraint's response has as many degrees of freedom as it has modes. So its
hundreds of rows are combinations of a few of them, and a limit on the other side has the same ones.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from tubegen.arrays import Array
from tubegen.tube.tracking import TrackingSet

# Of each column's largest entry. It is far below the solver's tolerance.
_EXACT = 1e-13
_PADDING = 8


@dataclass(frozen=True)
class Run:
    """A constraint's rows, times `scale`: `head` features, `tail` rows, and the feature of its steady state.

    A row of the tail is that last feature, plus a combination of the `rank` before it.
    """

    first_row: int
    head: int
    tail: int
    rank: int
    first_feature: int
    first_weight: int
    scale: float


@dataclass(frozen=True, eq=False)
class TerminalFactors:
    """`feature_columns` has a row for each variable. A run has `rank` padded rows of `weights`."""

    runs: list[Run]
    feature_columns: Array
    weights: Array


def terminal_factors(tracking: TrackingSet) -> TerminalFactors:
    width = tracking.rows.shape[1]
    runs: list[Run] = []
    features, weights = np.empty((0, width)), np.empty(0)
    for i, (opposite, scale) in enumerate(zip(tracking.room.opposite, tracking.room.scales, strict=True)):
        places = np.flatnonzero(tracking.constraints == i)
        if 0 <= opposite < i and tracking.kept_steps[opposite] == tracking.kept_steps[i]:
            runs.append(
                replace(runs[opposite], first_row=int(places[0]), scale=-scale * runs[opposite].scale)
            )
            continue
        rows = tracking.rows[places]
        head, chosen, combinations = _cheapest_split(rows[:-1] - rows[-1], np.abs(rows).max(axis=0))
        tail = len(rows) - 1 - head
        runs.append(Run(int(places[0]), head, tail, len(chosen), len(features), len(weights), 1.0))
        features = np.vstack([features, rows[:head], rows[head + chosen] - rows[-1], rows[-1]])
        weights = np.append(weights, np.pad(combinations, [(0, 0), (0, -tail % _PADDING)]))
    columns = np.pad(features.T, [(0, 0), (0, -len(features) % _PADDING if len(features) else _PADDING)])
    # The C reads whole packs, from any row of a tail on.
    return TerminalFactors(runs or [Run(0, 0, 0, 0, 0, 0, 0.0)], columns, np.pad(weights, (0, _PADDING)))


def _cheapest_split(rows: Array, peaks: Array) -> tuple[int, NDArray[np.intp], Array]:
    """How many rows stand for themselves, and how the others combine some among them."""
    count, width = rows.shape
    best, least = (count, np.empty(0, np.intp), np.empty((0, 0))), count * width
    scaled = rows[:, peaks > 0] / peaks[peaks > 0]
    for head in range(min(count - _PADDING, width) if scaled.size else 0):
        if head * width >= least:
            break
        triangle, order = scipy.linalg.qr(scaled[head:].T, mode="r", pivoting=True)
        rank = int((np.abs(np.diag(triangle)) > _EXACT).sum())
        if 0 < (cost := (head + rank) * width + rank * (count - head)) < least and rank:
            combinations = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])
            best, least = (head, order[:rank], combinations[:, np.argsort(order)]), cost
    return best
