"""The room on each constraint, and the margin that a tracking set keeps of it, as in `tube/steady.h`."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tubegen.arrays import Array
from tubegen.problem.problem import Problem
from tubegen.tube.propagation import Tube

SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Room:
    """For each constraint: its distance from the terminal centre, and from the limit on its other side.

    `opposite` is that limit's row or -1, and `scales` converts its offset to this row's unit.
    """

    at_center: Array
    distances: Array
    opposite: NDArray[np.intp]
    scales: Array
    widths: Array

    @property
    def margins(self) -> Array:
        return SHARE * np.minimum(self.distances, self.widths)

    @property
    def spans(self) -> Array:
        """The size of each row's room, even where the centre lies on its limit."""
        widths = np.where(np.isfinite(self.widths), self.widths, 0.0)
        return np.where(self.distances > 0, np.minimum(self.distances, self.widths), widths)


def room_of(problem: Problem) -> Room:
    rows, offsets = problem.constraints.rows, problem.constraints.c
    lengths = np.abs(rows).max(axis=1, initial=0.0)
    directions = rows / np.where(lengths > 0, lengths, 1.0)[:, None]
    opposite, scales, widths = np.full(len(rows), -1), np.zeros(len(rows)), np.full(len(rows), np.inf)
    for i in np.flatnonzero(lengths):
        for j in np.flatnonzero(
            (np.abs(directions + directions[i]) <= 1e-14 * np.abs(directions[i])).all(axis=1)
        ):
            width = max(-offsets[i] - lengths[i] / lengths[j] * offsets[j], 0.0)
            if width < widths[i]:
                opposite[i], scales[i], widths[i] = j, lengths[i] / lengths[j], width
    at_center = rows @ np.concatenate(problem.terminal_center)
    return Room(at_center, np.abs(at_center + offsets), opposite, scales, widths)


@dataclass(frozen=True)
class ConstraintRoom:
    """In the row's unit: the room at the resting point, the tube's largest back-off, and what that leaves."""

    name: str
    room: float
    back_off: float
    left: float


def room_by_constraint(problem: Problem) -> list[ConstraintRoom]:
    tube, constraints = Tube(problem), problem.constraints
    rooms = 0.0 - (constraints.rows @ tube.resting_point() + constraints.c)
    back_offs = tube.largest_back_offs()
    return list(map(ConstraintRoom, constraints.names, rooms, back_offs, rooms - back_offs))
