"""The linear example of Zanon and Gros: a double integrator with noise on an octagon."""

from collections.abc import Iterable
from typing import Literal

import gymnasium
import numpy as np

from tubegen.arrays import Array, as_count
from tubegen.errors import ArgumentError
from tubegen.problem.constraints import Constraints
from tubegen.problem.problem import Problem
from tubegen.sets.polytope import Polytope
from tubegen.simulation.model_plant import ModelPlant

_A = np.array([[1.0, 0.1], [0.0, 1.0]])
_B = np.array([[0.05], [0.1]])
_H = np.diag([1.0, 0.01, 0.01])
_MAX_ACTION = 10.0
_INRADIUS = 0.02
_PERIOD = 200


def linear_problem(learn: Iterable[str] = ("M", "m")) -> Problem:
    """The problem for `LinearPlant`. Its disturbance set starts as a box twice as wide as the noise."""
    return Problem(
        name="linear",
        A=_A,
        B=_B,
        H=_H,
        horizon=20,
        discount=0.9,
        constraints=Constraints.bounds(state=(-1, 1), action=(-_MAX_ACTION, _MAX_ACTION)),
        disturbance=Polytope.box([-0.04, -0.04], [0.04, 0.04]),
        learn=learn,
    )


class LinearPlant(ModelPlant):
    """Position and speed under one force, starting at rest at the origin. It never ends an episode.

    The position's reference is `"printed"` (1 from step 25 to 120, else -1, repeated every 200 steps)
    or `"held"` at 1. It is reported as `info["reference"]`.
    """

    def __init__(self, reference: Literal["printed", "held"] = "printed") -> None:
        if reference not in ("printed", "held"):
            raise ArgumentError(f'reference must be "printed" or "held"; got {reference!r}')
        self._held = reference == "held"
        angles = np.arange(8) * np.pi / 4
        self.noise_set = Polytope(np.column_stack([np.cos(angles), np.sin(angles)]), np.full(8, _INRADIUS))
        super().__init__(
            model := linear_problem(()), self._noise, model, np.zeros(2), np.array([1.0, 0.0, 0.0])
        )
        self.action_space = gymnasium.spaces.Box(-_MAX_ACTION, _MAX_ACTION, (1,), np.float64)

    def disturbances(self, count: int, seed: int | None = None) -> Array:
        """Samples of the noise, as an earlier run would give. They are independent of any episode's."""
        # A child stream, so that one seed for both does not show the learner its future.
        rng = np.random.default_rng(seed).spawn(1)[0]
        return np.array([self._noise(rng) for _ in range(as_count("count", count, least=0))]).reshape(-1, 2)

    def _reference(self) -> Array:
        return self.reference * (1 if self._held or 25 <= self._time % _PERIOD <= 120 else -1) + 0.0

    def _noise(self, rng: np.random.Generator) -> Array:
        while True:  # five draws in six land in the octagon
            w = rng.uniform(-_INRADIUS, _INRADIUS, 2)
            if (self.noise_set.M @ w <= self.noise_set.m).all():
                return w
