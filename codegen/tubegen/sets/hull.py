"""Vertices: of the convex hull of points, and of a bounded polytope."""

import math
from functools import cache
from itertools import combinations
from typing import Any

import cffi
import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_array, frozen
from tubegen.errors import ArgumentError
from tubegen.native.calls import open_sources, own_sources, owned, pointer
from tubegen.sets.polytope import Polytope

_MOST_CANDIDATES = 200_000

OUT_OF_MEMORY = -2
SOURCES = own_sources("tubegen.sets")
ffi = cffi.FFI()
ffi.cdef(SOURCES["hull_api.h"].decode())


@cache
def _library() -> Any:
    return open_sources(SOURCES, "hull.c", ffi)


class PointHull:
    """The fewest points whose convex hull holds all points. They may be flat, repeated or few."""

    def __init__(self, dimension: int, limit: int = 0) -> None:
        self._c = _library()
        self.handle = owned(self._c.hull_new(dimension, limit), self._c.hull_free)
        self._contents = self._c.hull_view(self.handle)

    @property
    def vertices(self) -> Array:
        return frozen(self._arrays()["points"].copy())

    @property
    def is_folded(self) -> bool:
        return bool(self._contents.facets)

    def add(self, point: ArrayLike) -> None:
        checked = as_array("w", point, (self._contents.dimension,))
        if self._c.hull_add(self.handle, pointer(checked)) == OUT_OF_MEMORY:
            raise MemoryError

    def state(self) -> dict[str, Array]:
        return {name: array.copy() for name, array in self._arrays().items()}

    def restore(self, state: dict[str, Array]) -> None:
        count, facets = len(state["points"]), len(state["reach"])
        if self._c.hull_reserve(self.handle, count, facets) == OUT_OF_MEMORY:
            raise MemoryError
        self._contents.count, self._contents.facets = count, facets
        for name, array in self._arrays().items():
            array[...] = state[name]

    def _arrays(self) -> dict[str, Array]:
        dimension, count, facets = self._contents.dimension, self._contents.count, self._contents.facets
        shapes = {
            **dict.fromkeys(("points", "witnesses"), (count, dimension)),
            **dict.fromkeys(("lower", "upper"), (dimension,)),
            **{"normals": (facets, dimension), "reach": (facets,)},
        }
        return {name: _view(getattr(self._contents, name), *shape) for name, shape in shapes.items()}


def extreme_points(points: Array) -> Array:
    hull = PointHull(points.shape[1])
    for point in points:
        hull.add(point)
    return hull.vertices


def _view(doubles: Any, *shape: int) -> Array:
    """The C array itself, which is valid until the C next changes."""
    count = int(np.prod(shape))
    return np.frombuffer(ffi.buffer(doubles, 8 * count)).reshape(shape) if count else np.empty(shape)


def vertices_of(polytope: Polytope) -> Array:
    """Tries every choice of facets. Qhull would be quicker, but needs a point strictly inside."""
    if polytope.vertices is not None:
        return polytope.vertices.copy()
    facets, dimension = polytope.M.shape
    if math.comb(facets, dimension) > _MOST_CANDIDATES:
        raise ArgumentError("prior has too many facets; give it as a box, or by Polytope.from_vertices")
    lower, upper = polytope.bounding_box
    units = np.maximum(np.abs(lower), np.abs(upper))
    rows = polytope.M * np.where(units > 0, units, 1.0)
    lengths = np.maximum(np.linalg.norm(rows, axis=1), np.finfo(float).tiny)
    rows, bounds = rows / lengths[:, None], polytope.m / lengths
    choices = np.array(list(combinations(range(facets), dimension)))
    choices = choices[np.linalg.svd(rows[choices], compute_uv=False)[:, -1] > 1e-10]
    points = np.linalg.solve(rows[choices], bounds[choices, None])[..., 0]
    return extreme_points(points[(points @ rows.T <= bounds + 1e-9).all(axis=1)] * units).copy()
