"""Polytopes given by their facets."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_array, frozen
from tubegen.errors import ArgumentError


class Polytope:
    """The set `{w : M w <= m}`."""

    def __init__(self, M: ArrayLike, m: ArrayLike) -> None:
        self._M = frozen(as_array("M", M, (None, None), "one row for each facet"))
        self._m = frozen(as_array("m", m, (len(self._M),), "one entry for each row of M"))
        if self._M.shape[1] == 0:
            raise ArgumentError("M has no columns; give it one for each state")

    @property
    def M(self) -> Array:
        return self._M

    @property
    def m(self) -> Array:
        return self._m

    @classmethod
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> "Polytope":
        """The box `lower <= w <= upper`, as `M = [I; -I]` and `m = [upper; -lower]`."""
        low = as_array("lower", lower, (None,), "one entry for each state", infinite=True)
        high = as_array("upper", upper, low.shape, "the shape of lower", infinite=True)
        for axis in np.flatnonzero(np.isinf(low) | np.isinf(high)):
            raise ArgumentError(f"the box is unbounded; make lower[{axis}] and upper[{axis}] finite")
        for axis in np.flatnonzero(low > high):
            raise ArgumentError(
                f"the box is empty: lower[{axis}] = {low[axis]:g} is above upper[{axis}] = {high[axis]:g}; "
                "give the lower bound first"
            )
        identity = np.eye(len(low))
        return cls(np.vstack([identity, 0.0 - identity]), np.concatenate([high, 0.0 - low]))

    @classmethod
    def from_vertices(cls, V: ArrayLike) -> "Polytope":
        """The convex hull of the rows of `V`, which may be flat or a single point."""
        from tubegen.problem.geometry import facet_normals  # SciPy is slow to import

        points = as_array("V", V, (None, None), "one row for each vertex")
        if points.size == 0:
            raise ArgumentError("V is empty; give at least one vertex")
        normals = facet_normals(points)
        return cls(normals, (points @ normals.T).max(axis=0))

    @cached_property
    def _bounding_box(self) -> tuple[Array, Array]:
        """Lower and upper corner; infinite where the set is unbounded, and crossed if it is empty."""
        if self._is_box:
            upper, negated_lower = np.split(self.m, 2)
            return -negated_lower, upper
        from tubegen.problem.linear_program import LinearProgram

        program = LinearProgram(self.M, self.m)
        axes = np.eye(self.M.shape[1])
        upper = np.array([program.maximise(axis) for axis in axes])
        lower = np.array([-program.maximise(-axis) for axis in axes])
        return (np.minimum(lower, upper) if np.isfinite(lower).all() else lower), upper

    @property
    def _is_box(self) -> bool:
        identity = np.eye(self.M.shape[1])
        return np.array_equal(self.M, np.vstack([identity, -identity]))

    def __repr__(self) -> str:
        return f"Polytope(M={self.M.tolist()}, m={self.m.tolist()})"
