"""The safe action nearest to one that another agent proposes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, spread_positive
from tubegen.errors import ArgumentError
from tubegen.runtime.controller import Controller, as_controller
from tubegen.runtime.loop_controller import LoopController
from tubegen.runtime.solution import Status

_FAR, _MAX_RETRIES = 100.0, 10


@dataclass(frozen=True, eq=False)
class FilteredAction:
    """With any status but `optimal`, `action` is the controller's own best effort, and is not safe."""

    action: Array
    status: Status

    @property
    def safe(self) -> bool:
        return self.status is Status.OPTIMAL


class SafetyFilter:
    """Minimises `sum(weight * (a - proposed)^2)` over the actions from which a plan without slack exists.

    It uses `mpc` itself, and so follows its updates.
    """

    def __init__(self, mpc: Controller, weight: ArrayLike = 1.0) -> None:
        if isinstance(mpc, LoopController):
            raise ArgumentError(
                "a safety filter needs the plant's state, and a loop has only its readings. State the plant "
                "as a tubegen.Problem, or let the agent choose the loop's setpoint"
            )
        self.mpc = as_controller(mpc)
        self._weight = spread_positive("weight", weight, (mpc.engine.actions,))

    def __call__(self, s: ArrayLike, proposed: ArrayLike) -> FilteredAction:
        """Raises `SolveError` if there is no usable action at all."""
        state, target = self.mpc.engine.as_state(s), self.mpc.engine.as_action(proposed, "proposed")
        with self.mpc.engine.exclusive():
            own = self.mpc.solve(state)
            size = np.abs(own.actions).max()
            filtered = self._nearest(state, target)
            # A target millions of times too large drowns the rows in rounding, and the solver falls back on
            # its own action. A nearer target in the same direction leads to all but the same safe action.
            for _ in range(_MAX_RETRIES):
                distance = np.abs(target - own.action).max()
                moved = np.abs(filtered.action - own.action).max()
                if not (distance > _FAR * size and moved <= 1e-6 * distance):
                    break
                target = own.action + (target - own.action) / distance * min(
                    distance / 30, 1e12 * max(size, 1)
                )
                filtered = self._nearest(state, target)
        return filtered

    def _nearest(self, state: Array, target: Array) -> FilteredAction:
        engine = self.mpc.engine
        return FilteredAction(*engine.explore(state, None, None, engine.overriding(self._weight), target))
