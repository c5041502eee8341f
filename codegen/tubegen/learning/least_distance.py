"""The shortest vector in a polyhedron."""

import numpy as np
from scipy.optimize import nnls

from tubegen.arrays import Array


def shortest_vector(rows: Array, bounds: Array) -> Array | None:
    """The shortest `y` with `rows y <= bounds`, or `None` if there is none of moderate length.

    Its dual is a non-negative least-squares problem (Lawson and Hanson, Solving Least Squares Problems).
    """
    system = np.vstack([rows.T, bounds])
    target = np.zeros(len(system))
    target[-1] = -1.0
    try:
        multipliers, _ = nnls(system, target)
    except RuntimeError:
        return None
    residual = system @ multipliers - target
    return None if residual[-1] < 1e-10 else -residual[:-1] / residual[-1]
