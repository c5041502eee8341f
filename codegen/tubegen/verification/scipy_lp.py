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


def deep_point(rows: Array, bounds: Array, spans: Array, near: Array, units: Array) -> Array:
    """The point closest to `near` that is a span inside every row, or as far inside them as any point is."""
    kept = rows.any(axis=1)
    scaled, room = rows[kept] * units / spans[kept, None], (bounds - rows @ near)[kept] / spans[kept]
    if not kept.any():
        return near
    # The variables are the step's positive and negative parts, and the depth.
    program = {"A_ub": np.column_stack([scaled, -scaled, np.ones(len(room))]), "b_ub": room}
    is_depth, steps = np.eye(2 * len(near) + 1)[-1], [(0, None)] * (2 * len(near))
    deepest = minimise(-is_depth, **program, bounds=[*steps, (None, 1)])
    assert deepest is not None
    closest = minimise(1 - is_depth, **program, bounds=[*steps, (deepest[-1] - 1e-8, 1)])
    forward, backward = np.split((deepest if closest is None else closest)[:-1], 2)
    return np.asarray(near + (forward - backward) * units)
