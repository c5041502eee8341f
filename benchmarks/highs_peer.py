"""The linear programs of a tube, in warm HiGHS models. For problems without offsets."""

from time import perf_counter

import highspy
import numpy as np

import tubegen
from tubegen.arrays import Array

_SLACK = 1e-9


class HighsTube:
    """Counts its programs, and the seconds spent in setting their costs, solving and reading their values."""

    def __init__(self, problem: tubegen.Problem, strategy: int) -> None:
        self._problem, self._columns = problem, np.arange(len(problem.A), dtype=np.int32)
        self._support, self._terminal = self._model(strategy), self._model(strategy)
        for row, bound in zip(problem.disturbance.M, problem.disturbance.m, strict=True):
            self._add(self._support, row, bound)
        self.seconds, self.programs = 0.0, 0

    def update(self, M: Array, m: Array) -> tuple[Array, Array, Array]:
        """The back-offs, and the terminal set's rows and bounds."""
        problem, self.seconds, self.programs = self._problem, 0.0, 0
        for (i, j), entry in np.ndenumerate(M):
            self._support.changeCoeff(i, j, entry)
        for i, bound in enumerate(m):
            self._support.changeRowBounds(i, -np.inf, bound)
        dynamics = problem.A - problem.B @ problem.K
        first = rows = problem.constraints.C - problem.constraints.D @ problem.K
        back_offs = [np.zeros(len(rows))]
        for _ in range(problem.horizon):
            back_offs.append(back_offs[-1] + [self._maximise(self._support, row) for row in rows])
            rows = rows @ dynamics
        bounds = -problem.constraints.c - back_offs[-1]
        return np.array(back_offs), *self._terminal_set(first, bounds, rows, dynamics)

    def _terminal_set(self, rows: Array, bounds: Array, late: Array, dynamics: Array) -> tuple[Array, Array]:
        """As in tubegen, a constraint is followed only until its row is implied."""
        model, found = self._terminal, []
        model.deleteRows(model.getNumRow(), np.arange(model.getNumRow(), dtype=np.int32))
        while len(rows):
            if found:
                needed = np.array([self._maximise(model, row) for row in rows]) > bounds + _SLACK
                rows, bounds, late = rows[needed], bounds[needed], late[needed]
            for row, bound in zip(rows, bounds, strict=True):
                self._add(model, row, bound)
                found.append((row, bound))
            bounds = bounds - np.array([self._maximise(self._support, row) for row in late])
            rows, late = rows @ dynamics, late @ dynamics
        for index, (row, bound) in reversed(list(enumerate(found))):
            model.changeRowBounds(index, -np.inf, np.inf)
            if self._maximise(model, row) > bound + _SLACK:
                model.changeRowBounds(index, -np.inf, bound)
            else:
                del found[index]
        return np.array([row for row, _ in found]), np.array([bound for _, bound in found])

    def _model(self, strategy: int) -> highspy.Highs:
        model, size = highspy.Highs(), len(self._columns)
        for option, value in {"output_flag": False, "presolve": "off", "simplex_strategy": strategy}.items():
            model.setOptionValue(option, value)
        model.addVars(size, np.full(size, -np.inf), np.full(size, np.inf))
        model.changeObjectiveSense(highspy.ObjSense.kMaximize)
        return model

    def _add(self, model: highspy.Highs, row: Array, bound: float) -> None:
        model.addRow(-np.inf, bound, len(row), self._columns, row)

    def _maximise(self, model: highspy.Highs, direction: Array) -> float:
        length = np.abs(direction).max()  # HiGHS's tolerances are absolute
        cost = direction / length
        start = perf_counter()
        model.changeColsCost(len(cost), self._columns, cost)
        model.run()
        value = model.getObjectiveValue()
        self.seconds += perf_counter() - start
        self.programs += 1
        return length * value if model.getModelStatus() == highspy.HighsModelStatus.kOptimal else np.inf
