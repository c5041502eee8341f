"""Polytopes given by their facets or by their vertices."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, frozen, none_as
from tubegen.errors import ArgumentError
from tubegen.expressions.entries import as_entries, as_scalars, count_rows, symbolic_only

if TYPE_CHECKING:
    from tubegen.sets.linear_program import LinearProgram


class Polytope:
    """The set `{w : M w <= m}`."""

    _vertices: Array | None = None

    def __init__(self, M: ArrayLike, m: ArrayLike) -> None:
        normals, normal_entries = as_entries(
            "M", M, (count_rows("M", M, "m", m), None), "one row for each facet"
        )
        bounds, bound_entries = as_entries("m", m, (len(normals),), "one entry for each row of M")
        if normals.shape[1] == 0:
            raise ArgumentError("M has no columns; give it one for each state")
        self._facets = normals, bounds
        self.expressions = symbolic_only(M=normal_entries, m=bound_entries)

    @property
    def M(self) -> Array:
        return self._facets[0]

    @property
    def m(self) -> Array:
        return self._facets[1]

    @property
    def vertices(self) -> Array | None:
        """The points that `from_vertices` was given, or `None` for a set given by its facets."""
        return self._vertices

    @classmethod
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> "Polytope":
        """The box `lower <= w <= upper`, as `M = [I; -I]` and `m = [upper; -lower]`."""
        corners = as_scalars("lower", none_as(-np.inf, lower)), as_scalars("upper", none_as(np.inf, upper))
        size = max(max(corner.shape, default=0) for corner in corners)
        least, most = (np.full(size, corner) if size and not corner.ndim else corner for corner in corners)
        low, low_entries = as_entries("lower", least, (None,), "one entry for each state", infinite=True)
        high, high_entries = as_entries("upper", most, low.shape, "the shape of lower", infinite=True)
        for axis in np.flatnonzero(np.isinf(low) | np.isinf(high)):
            raise ArgumentError(f"the box is unbounded; make lower[{axis}] and upper[{axis}] finite")
        for axis in np.flatnonzero(low > high):
            raise ArgumentError(
                f"the box is empty: lower[{axis}] = {low[axis]:g} is above upper[{axis}] = {high[axis]:g}; "
                "give the lower bound first"
            )
        identity = np.eye(len(low))
        return cls(np.vstack([identity, 0.0 - identity]), np.concatenate([high_entries, 0.0 - low_entries]))

    @classmethod
    def from_vertices(cls, V: ArrayLike) -> "Polytope":
        """The convex hull of the rows of `V`, which may be flat or a single point."""
        polytope = object.__new__(cls)
        polytope._vertices, entries = as_entries("V", V, (None, None), "one row for each vertex")
        if entries.size == 0:
            raise ArgumentError("V is empty; give at least one vertex")
        polytope.expressions = symbolic_only(vertices=entries)
        return polytope

    @cached_property
    def _facets(self) -> tuple[Array, Array]:
        """Found on first use, since a few vertices in many dimensions can have very many."""
        from tubegen.sets.geometry import facet_normals  # SciPy is slow to import

        assert self._vertices is not None
        normals = facet_normals(self._vertices)
        return frozen(normals), frozen((self._vertices @ normals.T).max(axis=0))

    @cached_property
    def bounding_box(self) -> tuple[Array, Array]:
        """Lower and upper corner; infinite where the set is unbounded, and crossed if it is empty."""
        if self.is_box:
            return -self.m[self.dimension :], self.m[: self.dimension]
        support, axes = self.support_function(), np.eye(self.dimension)
        lower, upper = -support(-axes), support(axes)
        return (np.minimum(lower, upper) if np.isfinite(lower).all() else lower), upper

    def support_function(self) -> Callable[[Array], Array]:
        """From directions, one in each row, to how far the set reaches along them."""
        if (vertices := self._vertices) is not None:
            return lambda rows: (rows @ vertices.T).max(axis=1)
        if self.is_box:
            lower, upper = self.bounding_box
            return lambda rows: np.maximum(rows * lower, rows * upper).sum(axis=1)
        program = self._program()
        return lambda rows: np.array([program.maximise(row) for row in rows])

    def farthest_point_function(self) -> Callable[[Array], Array]:
        """From a direction to a point of the set that is farthest along it. The set must be bounded there."""
        if (vertices := self._vertices) is not None:
            return lambda direction: vertices[np.argmax(vertices @ direction)]
        if self.is_box:
            lower, upper = self.bounding_box
            return lambda direction: np.where(direction > 0, upper, lower)
        program = self._program()

        def farthest(direction: Array) -> Array:
            program.maximise(direction)
            return program.point

        return farthest

    @property
    def dimension(self) -> int:
        return int((self.M if self._vertices is None else self._vertices).shape[1])

    @cached_property
    def is_box(self) -> bool:
        identity = np.eye(self.dimension)
        return self._vertices is None and np.array_equal(self.M, np.vstack([identity, -identity]))

    @property
    def stated(self) -> dict[str, Array]:
        """`M` and `m`, or `vertices`: the form in which it was given."""
        return {"M": self.M, "m": self.m} if self._vertices is None else {"vertices": self._vertices}

    def shrunk(self, factor: float, pivot: Array) -> "Polytope":
        """Toward `pivot`. Expressions stay so, since a problem may learn their parameters."""
        entries, shift = self.expressions, (1 - factor) * pivot
        if self._vertices is not None:
            return Polytope.from_vertices(entries.get("vertices", self._vertices) * factor + shift)
        return Polytope(entries.get("M", self.M), entries.get("m", self.m) * factor + self.M @ shift)

    def _program(self) -> "LinearProgram":
        from tubegen.sets.linear_program import LinearProgram  # HiGHS is slow to import

        return LinearProgram(self.M, self.m)

    def __repr__(self) -> str:
        if self._vertices is not None:
            return f"Polytope.from_vertices({self._vertices.tolist()})"
        return f"Polytope(M={self.M.tolist()}, m={self.m.tolist()})"


def polytope_of(stated: Mapping[str, Any]) -> Polytope:
    return Polytope.from_vertices(stated["vertices"]) if "vertices" in stated else Polytope(**stated)
