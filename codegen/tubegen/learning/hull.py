"""The convex hull of samples, kept as its vertices."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_array, frozen
from tubegen.learning import native
from tubegen.problem.polytope import Polytope
from tubegen.runtime.library import pointer


class PointHull:
    """The fewest points whose convex hull holds all points. They may be flat, repeated or few."""

    def __init__(self, dimension: int, limit: int = 0) -> None:
        self._c = native.library()
        self.handle = native.owned(self._c.hull_new(dimension, limit), self._c.hull_free)
        self._contents = self._c.hull_view(self.handle)

    @property
    def vertices(self) -> Array:
        return frozen(self._arrays()["points"].copy())

    @property
    def is_folded(self) -> bool:
        return bool(self._contents.facets)

    def add(self, point: ArrayLike) -> None:
        checked = as_array("w", point, (self._contents.dimension,))
        if self._c.hull_add(self.handle, pointer(checked)) == native.OUT_OF_MEMORY:
            raise MemoryError

    def state(self) -> dict[str, Array]:
        return {name: array.copy() for name, array in self._arrays().items()}

    def restore(self, state: dict[str, Array]) -> None:
        count, facets = len(state["points"]), len(state["reach"])
        if self._c.hull_reserve(self.handle, count, facets) == native.OUT_OF_MEMORY:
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
        return {name: native.view(getattr(self._contents, name), *shape) for name, shape in shapes.items()}


def extreme_points(points: Array) -> Array:
    hull = PointHull(points.shape[1])
    for point in points:
        hull.add(point)
    return hull.vertices


class SampleHull:
    """What a learner remembers of the disturbances that it has seen."""

    def __init__(self, points: PointHull, first_model: Array, model: Callable[[], Array]) -> None:
        # Each point is a disturbance under the first [A B b], followed by (s, a) if A or B can change.
        self._points, self._first_model, self._model = points, first_model, model
        self._states = len(first_model)
        self.samples = 0

    @property
    def vertices(self) -> Array:
        """The hull's vertices under the present model, one in each row."""
        points, change = self._points.vertices, self._model() - self._first_model
        disturbances = points[:, : self._states] - change[:, -1]
        if points.shape[1] == self._states:
            return frozen(disturbances)
        return extreme_points(disturbances - points[:, self._states :] @ change[:, :-1].T)

    @property
    def transitions(self) -> Array | None:
        """If A or B is learned, the vertices of the hull of the rows `(s, a, s_next)`."""
        w, stage = np.hsplit(self._points.vertices, [self._states])
        if stage.shape[1] == 0:
            return None
        return np.hstack([stage, stage @ self._first_model[:, :-1].T + self._first_model[:, -1] + w])

    @property
    def envelope(self) -> Polytope | None:
        """Once `max_vertices` is reached, the set around all samples that takes the vertices' place.

        It is a set of disturbances or, if A or B is learned, of rows `(s, a, s_next)`.
        """
        if not self._points.is_folded:
            return None
        state = self._points.state()
        box = Polytope.box(state["lower"], state["upper"])
        in_w, in_stage = np.hsplit(np.vstack([box.M, state["normals"]]), [self._states])
        bounds = np.concatenate([box.m, state["reach"]]) + in_w @ self._first_model[:, -1]
        if in_stage.shape[1] == 0:
            return Polytope(in_w, bounds - in_w @ self._model()[:, -1])
        return Polytope(np.hstack([in_stage - in_w @ self._first_model[:, :-1], in_w]), bounds)

    def _outermost(self, disturbance: Polytope) -> Array:
        """Points that `disturbance` holds only if it holds every sample."""
        if (envelope := self.envelope) is None:
            return self.vertices
        to_disturbance, drift = np.eye(self._states), np.zeros(self._states)
        if envelope.dimension > self._states:
            to_disturbance, drift = np.hstack([-self._model()[:, :-1], to_disturbance]), self._model()[:, -1]
        farthest = envelope.farthest_point_function()
        return np.array([to_disturbance @ farthest(row) - drift for row in disturbance.M @ to_disturbance])
