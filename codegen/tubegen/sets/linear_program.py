"""Linear programs at description and generation time. A running controller solves its own, in C."""

import highspy
import numpy as np

from tubegen.arrays import Array
from tubegen.errors import SolveError
from tubegen.sets.scaling import equilibrated

_Status = highspy.HighsModelStatus


def _units(rows: Array, bounds: Array) -> Array:
    """A unit for each variable that brings the data near one, since HiGHS's tolerances are absolute."""
    columns = equilibrated(np.column_stack([rows, bounds]))[1]
    return np.asarray(columns[:-1] / columns[-1])


class LinearProgram:
    """Maximises linear functions over `{x : rows x <= bounds}`, each warm-started from the last."""

    def __init__(self, rows: Array, bounds: Array) -> None:
        self._units = _units(rows, bounds)
        size = len(self._units)
        self._columns = np.arange(size, dtype=np.int32)
        self._solver = highspy.Highs()
        self._solver.setOptionValue("output_flag", False)
        self._solver.setOptionValue("presolve", "off")
        self._solver.setOptionValue("small_matrix_value", 1e-12)
        self._solver.setOptionValue("primal_feasibility_tolerance", 1e-9)
        self._solver.setOptionValue("dual_feasibility_tolerance", 1e-9)
        self._solver.addVars(size, np.full(size, -np.inf), np.full(size, np.inf))
        self._lengths: list[float] = []
        for row, bound in zip(rows, bounds, strict=True):
            self.add_row(row, bound)

    def add_row(self, row: Array, bound: float) -> None:
        scaled = row * self._units
        length = np.abs(scaled).max() or abs(bound) or 1.0
        self._solver.addRow(-np.inf, bound / length, len(scaled), self._columns, scaled / length)
        self._lengths.append(length)

    def set_bound(self, row: int, bound: float) -> None:
        self._solver.changeRowBounds(row, -np.inf, bound / self._lengths[row])

    def maximise(self, direction: Array) -> float:
        """The largest `direction' x`: `inf` if there is none, and `-inf` if the set is empty."""
        scaled = direction * self._units
        self._solver.changeColsCost(len(scaled), self._columns, -scaled / (np.abs(scaled).max() or 1.0))
        # HiGHS now and then gives up on a warm start, or with one of its two simplex methods.
        for strategy in (4, 1, 4):
            self._solver.setOptionValue("simplex_strategy", strategy)
            self._solver.run()
            status = self._solver.getModelStatus()
            if status == _Status.kOptimal:
                return float(direction @ self.point)
            if status == _Status.kInfeasible:
                return -np.inf
            if status == _Status.kUnbounded:
                return np.inf
            self._solver.clearSolver()
        raise SolveError(f"a linear program ended with {status.name}; bring the data's units closer together")

    @property
    def point(self) -> Array:
        """The last maximiser."""
        return np.asarray(self._solver.getSolution().col_value * self._units)
