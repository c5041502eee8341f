"""The lines that a terminal set holds: the directions that no constraint ever sees."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import scipy.linalg

from tubegen.arrays import Array
from tubegen.problem.lasting_modes import constant_rows
from tubegen.problem.problem import Problem
from tubegen.sets.scaling import equilibrated
from tubegen.tube.propagation import Tube

_UNSEEN = 1e-11


@dataclass(frozen=True, eq=False)
class Lines:
    """Each state is, to the constraints, the same as one whose `idle` entries are zero.

    `sizes` has the most that a row of each constraint could be along a direction, if nothing cancelled.
    """

    directions: Array
    idle: list[int]
    sizes: Array


def lines_of(problem: Problem, steps: int) -> Lines | None:
    """For a terminal set of this many steps. A single state that nothing sees needs no care."""
    tube = Tube(problem)
    rows = np.array(
        list(
            accumulate(
                range(steps + len(problem.A)), lambda row, _: row @ tube.closed_loop, initial=tube.rows
            )
        )
    )
    rows += constant_rows(problem)
    peaks = np.abs(rows).max(axis=0)
    if not (shown := np.flatnonzero(peaks.any(axis=0))).size:
        return None
    weights, units = equilibrated(peaks[:, shown])
    scaled = (rows[:, :, shown] * weights[:, None] * units).reshape(-1, len(shown))
    _, widths, axes = np.linalg.svd(np.linalg.qr(scaled, mode="r"))
    if not len(null := axes[(widths > _UNSEEN).sum() :]):
        return None
    directions = np.zeros((len(null), len(problem.A)))
    directions[:, shown] = null * units
    pivots = scipy.linalg.qr(null, mode="r", pivoting=True)[1][: len(null)]
    return Lines(directions, sorted(shown[pivots].tolist()), 1 / weights)
