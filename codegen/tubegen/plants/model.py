"""A linear model under a given noise, as a plant for the commands."""

from collections.abc import Callable
from typing import Any, TypeAlias

import gymnasium
import numpy as np

from tubegen.arrays import Array
from tubegen.problem.polytope import Polytope
from tubegen.problem.problem import Problem

Noise: TypeAlias = Callable[[np.random.Generator], Array]

_VERTICES_FOR_EACH_STATE = 32
# A linear program may put a vertex outside its set by rounding.
_PULL_INWARD = 1e-9


class ModelPlant(gymnasium.Env[Array, Array]):
    """Moves as `model` does, and charges the stage cost of `costs`. It never ends an episode."""

    def __init__(self, model: Problem, noise: Noise, costs: Problem, start: Array, reference: Array) -> None:
        self.model, self.noise, self.reference = model, noise, reference
        self._costs, self._start, self._state = costs, start, start
        self.observation_space, self.action_space = (
            gymnasium.spaces.Box(-np.inf, np.inf, (size,), np.float64) for size in model.B.shape
        )

    def cost_function(self) -> Any:
        """The stage cost, as `tune` takes it."""
        import casadi as ca

        nx, nu = self.model.B.shape
        state, action, reference = (ca.SX.sym("z", size) for size in (nx, nu, nx + nu))
        error = ca.vertcat(state, action) - reference
        return ca.Function(
            "cost", [state, action, reference], [ca.dot(ca.DM(self._costs.H) @ error + self._costs.h, error)]
        )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = self._start
        return self._state.copy(), {"reference": self.reference}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        model, error = self.model, np.concatenate([self._state, action]) - self.reference
        cost = float((error @ self._costs.H + self._costs.h) @ error)
        self._state = model.A @ self._state + model.B @ action + model.b + self.noise(self.np_random)
        return self._state.copy(), -cost, False, False, {"reference": self.reference}


def resampled(samples: Array) -> Noise:
    return lambda rng: samples[rng.integers(len(samples))]


def on_vertices(bounded: Polytope) -> Noise:
    if bounded.is_box:
        lower, upper = bounded.bounding_box
        return lambda rng: np.where(rng.random(len(lower)) < 0.5, lower, upper)
    return resampled(_some_vertices(bounded))


def inside(bounded: Polytope) -> Noise:
    """Uniform in a box. Any other set may be flat or fill little of its box, so its vertices are mixed."""
    if bounded.is_box:
        return lambda rng: rng.uniform(*bounded.bounding_box)
    vertices = _some_vertices(bounded)
    count = bounded.dimension + 1
    return lambda rng: rng.dirichlet(np.full(count, 0.5)) @ rng.choice(vertices, count)


def _some_vertices(bounded: Polytope) -> Array:
    lower, upper = bounded.bounding_box
    directions = np.random.default_rng(0).normal(size=(_VERTICES_FOR_EACH_STATE * len(lower), len(lower)))
    farthest = bounded.farthest_point_function()
    points = np.array([farthest(row) for row in directions / np.where(upper > lower, upper - lower, 1.0)])
    return np.asarray(points + _PULL_INWARD * (points.mean(axis=0) - points))
