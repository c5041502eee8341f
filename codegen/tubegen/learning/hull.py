"""A learner's samples, as the hull that its disturbance set must hold."""

from collections.abc import Callable

import numpy as np

from tubegen.arrays import Array, frozen
from tubegen.sets.hull import PointHull, extreme_points
from tubegen.sets.polytope import Polytope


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

    def outermost(self, disturbance: Polytope) -> Array:
        """Points that `disturbance` holds only if it holds every sample."""
        if (envelope := self.envelope) is None:
            return self.vertices
        to_disturbance, drift = np.eye(self._states), np.zeros(self._states)
        if envelope.dimension > self._states:
            to_disturbance, drift = np.hstack([-self._model()[:, :-1], to_disturbance]), self._model()[:, -1]
        farthest = envelope.farthest_point_function()
        return np.array([to_disturbance @ farthest(row) - drift for row in disturbance.M @ to_disturbance])
