"""The paper's two forms of safe exploration. Both change the cost of the first action, and no constraint."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, spread_positive
from tubegen.learning.schedules import Schedule, fraction_at, value_at
from tubegen.runtime.controller import Controller


@dataclass(frozen=True)
class Exploration:
    """With `probability`, moves the action by normal noise of deviation `spread`, as far as that is safe."""

    spread: Schedule
    probability: Schedule = 1.0

    def act(
        self, mpc: Controller, s: ArrayLike, reference: ArrayLike | None, rng: np.random.Generator, step: int
    ) -> Array:
        spread, probability = self.settings_at(mpc, step)
        if rng.random() >= probability:
            # Not `act`: exploring can lead where the penalty alone would not keep the plan free of slack.
            return mpc.explore(s, reference)
        return self._perturbed(mpc, s, reference, spread * rng.standard_normal(len(spread)), step)

    def settings_at(self, mpc: Controller, step: int) -> tuple[Array, float]:
        spread = spread_positive("spread", value_at(self.spread, step), (mpc.engine.actions,), or_zero=True)
        return spread, fraction_at("probability", self.probability, step)

    def _perturbed(
        self, mpc: Controller, s: ArrayLike, reference: ArrayLike | None, noise: Array, step: int
    ) -> Array:
        raise NotImplementedError


@dataclass(frozen=True)
class LinearExploration(Exploration):
    """Adds `q' u` to the cost, with the `q` that would move an unconstrained action by the noise."""

    def _perturbed(
        self, mpc: Controller, s: ArrayLike, reference: ArrayLike | None, noise: Array, step: int
    ) -> Array:
        return mpc.explore(s, reference, slope=-mpc.engine.action_curvature() @ noise)


@dataclass(frozen=True)
class DistanceExploration(Exploration):
    """Adds `weight * |u - q|^2`, where `q` is the policy's action plus the noise.

    Without a `weight`, the action is the safe one nearest to `q`.
    """

    weight: Schedule | None = None

    def _perturbed(
        self, mpc: Controller, s: ArrayLike, reference: ArrayLike | None, noise: Array, step: int
    ) -> Array:
        weight = None if self.weight is None else value_at(self.weight, step)
        return mpc.explore(s, reference, target=mpc.act(s, reference) + noise, weight=weight)
