"""The linear programs of `verify`. They share nothing with the compiler's or with the generated C."""

from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse

from tubegen.arrays import Array
from tubegen.errors import SolveError

_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_ENTRIES_IN_A_BATCH = 4000
_INFEASIBLE = 2


def minimise(cost: Array, **program: Any) -> Array | None:
    """The solution of a bounded program in `linprog`'s terms, or `None` if it is infeasible."""
    for method, options in (("highs-ds", _OPTIONS | {"presolve": False}), ("highs-ipm", _OPTIONS)):
        result = scipy.optimize.linprog(cost, **program, method=method, options=options)
        if result.success:
            return np.asarray(result.x)
    if result.status == _INFEASIBLE:
        return None
    raise SolveError(f"verify could not solve a linear program ({result.message}); rescale the problem")


def lengths(rows: Array) -> Array:
    """Each row's largest entry, or one if it has none."""
    largest = np.abs(rows).max(axis=1, initial=0.0)
    return np.where(largest > 0, largest, 1.0)


def maximisers(
    directions: Array, rows: Array, bounds: Array, center: Array, units: Array, reach: float
) -> Array | None:
    """For each direction, the farthest `x` with `rows x <= bounds` within `reach` units of `center`.

    `None` if there is no such `x`. A call to SciPy costs more than a small program, so several share one.
    """
    scaled, costs = rows * units, -directions * units
    limits = np.minimum((bounds - rows @ center) / lengths(scaled), 2 * reach * len(units))
    scaled, costs = scaled / lengths(scaled)[:, None], costs / lengths(costs)[:, None]
    size = max(1, _ENTRIES_IN_A_BATCH // max(rows.size, 1))
    points = np.empty_like(costs)
    for start in range(0, len(costs), size):
        batch = costs[start : start + size]
        found = minimise(
            batch.ravel(),
            A_ub=scipy.sparse.kron(scipy.sparse.eye(len(batch)), scaled, format="csc"),
            b_ub=np.tile(limits, len(batch)),
            bounds=(-reach, reach),
        )
        if found is None:
            return None
        points[start : start + size] = found.reshape(batch.shape)
    return np.asarray(center + points * units)
