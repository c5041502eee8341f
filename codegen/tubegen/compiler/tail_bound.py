"""The weights and the matrices of the bound with which a solve ends its plan early; see free_tail.h."""

import numpy as np

from tubegen.arrays import Array
from tubegen.compiler.host_qp import Stage
from tubegen.compiler.precision import Precision
from tubegen.problem.problem import Problem
from tubegen.tube.room import room_of
from tubegen.tube.tightening import Tightening


class TailBound:
    """`weights` is one over each constraint's usual room. Of two opposite rows, one is `summed` for both."""

    def __init__(self, problem: Problem) -> None:
        room, rows = room_of(problem), problem.constraints.rows
        rooms = np.where(np.isfinite(room.widths), room.widths / 2, room.distances)
        self.summed = np.ones(len(rows))
        for i, j in enumerate(room.opposite):
            if 0 <= j < i and self.summed[j] and np.array_equal(rows[i], -rows[j]):
                self.summed[i], rooms[i] = 0, rooms[j]
        # A tracking set's rows never die out. A tiny room would overflow the squares.
        self.applies = problem.terminal_set != "tracking" and len(rows) > 0 and bool((rooms > 1e-12).all())
        self.weights = 1 / np.clip(rooms, 1e-12, 1e12)
        self._problem = problem

    def gramians(self, stages: list[Stage], tightening: Tightening, precision: Precision) -> Array:
        """For each stage, as tail_gramians.h has them: the lower triangle stands for both."""
        problem, nx = self._problem, len(self._problem.A)
        rounding = 8 * (nx + 8) * precision.epsilon
        constraints = [constraint for constraint, _ in tightening.terminal_origins]
        terminal = self.weights[constraints, None] * tightening.terminal_rows
        weighted = (self.summed * self.weights)[:, None] * problem.constraints.rows
        gramian, found = terminal.T @ terminal, []
        for stage in stages[-2::-1]:
            closed, rows = (
                problem.A - problem.B @ stage.gain,
                weighted[:, :nx] - weighted[:, nx:] @ stage.gain,
            )
            sizes = np.sqrt(np.diag(gramian)) @ np.abs(closed)
            gramian = closed.T @ gramian @ closed + np.diag(rounding * sizes**2) + rows.T @ rows
            found.append(2 * np.tril(gramian, -1) + (1 + rounding) * np.diag(np.diag(gramian)))
        return np.array(found[::-1])
