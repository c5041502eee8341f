"""The convex hull of the disturbance samples, kept as its vertices."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import nnls

from tubegen.arrays import Array, as_array, frozen

# As a fraction of the samples' spread along each axis.
_INSIDE = 1e-13


class SampleHull:
    """The fewest samples whose convex hull holds all samples. They may be flat, repeated or few."""

    def __init__(self, dimension: int) -> None:
        self._vertices = frozen(np.empty((0, dimension)))
        # A direction in which each vertex beats all others proves it a vertex, until a sample beats it.
        self._witnesses = np.empty((0, dimension))

    @property
    def vertices(self) -> Array:
        """One vertex in each row."""
        return self._vertices

    def add(self, w: ArrayLike) -> bool:
        """Take in a sample, and return whether the hull grew."""
        sample = as_array("w", w, self._vertices.shape[1:], "one entry for each state")
        witness = _separating_direction(self._vertices, sample)
        if witness is None:
            return False
        beaten = np.flatnonzero(np.einsum("ij,ij->i", self._witnesses, self._vertices - sample) <= 0)
        vertices, witnesses = np.vstack([self._vertices, sample]), np.vstack([self._witnesses, witness])
        kept = np.ones(len(vertices), dtype=bool)
        for index in beaten:
            kept[index] = False
            if (renewed := _separating_direction(vertices[kept], vertices[index])) is not None:
                kept[index], witnesses[index] = True, renewed
        self._vertices, self._witnesses = frozen(vertices[kept]), witnesses[kept]
        return True


def _separating_direction(points: Array, candidate: Array) -> Array | None:
    """A direction in which `candidate` lies beyond all `points`, or `None` if it is in their hull."""
    if len(points) == 0:
        return np.zeros_like(candidate)
    offsets = points - candidate
    spread = np.abs(offsets).max(axis=0)
    units = np.where(spread > 0, spread, 1.0)
    system = np.vstack([(offsets / units).T, np.ones(len(points))])
    try:
        weights, _ = nnls(system, np.eye(len(system))[-1])
    except RuntimeError:  # no verdict, and keeping a point is always safe
        return np.zeros_like(candidate)
    nearest = system[:-1] @ weights / weights.sum()
    if np.abs(nearest).max() <= _INSIDE:
        return None
    direction: Array = -nearest / units
    # Very near the hull, rounding can spoil the direction; a zero one is renewed at the next sample.
    return direction if (offsets @ direction < 0).all() else np.zeros_like(candidate)
