"""Q-learning of a controller's parameters."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_choice
from tubegen.learning.exploration import Exploration
from tubegen.learning.learner import Learner
from tubegen.learning.safe_design import SafeDesign
from tubegen.learning.schedules import Schedule
from tubegen.learning.transitions import Transitions
from tubegen.runtime.controller import Controller
from tubegen.runtime.library import pointer

# How many updates the mean square of the gradient is taken over.
_MEMORY = 100


class QLearning(Learner):
    """Fits the controller's `Q` to observed costs, and keeps every disturbance seen inside its set.

    `mpc` is updated in place. `samples` are earlier disturbances, one in each row, or `Transitions`. With
    `step_size=0` the set is only ever enlarged. Every `update_every` steps, the last `batch_size` transitions
    are fitted: to convergence, or by one projected gradient step.
    """

    def __init__(
        self,
        mpc: Controller,
        step_size: Schedule = 0.1,
        samples: ArrayLike | Transitions | None = None,
        seed: int | None = None,
        *,
        exploration: Exploration | None = None,
        design: SafeDesign | None = None,
        batch_size: int = 1,
        update_every: int | None = None,
        method: Literal["converge", "gradient"] = "converge",
    ) -> None:
        self._method = as_choice("method", method, ("converge", "gradient"))
        self._mean_square, self._gradients_seen = 0.0, 0
        super().__init__(mpc, step_size, samples, seed, exploration, design, batch_size, update_every)

    def _aim(self, transitions: Array) -> None:
        stepper = self._stepper
        if self._method == "converge":
            stepper.c.learner_fit(stepper.handle, pointer(transitions), len(transitions))
            return
        slopes, errors = stepper.linearise(transitions)
        if not slopes.any():
            return
        # Dividing by this makes the step independent of the cost's unit.
        square = float(np.vdot(slopes, slopes)) / len(errors)
        self._gradients_seen += 1
        self._mean_square += (square - self._mean_square) / min(self._gradients_seen, _MEMORY)
        stepper.project(errors @ slopes / (len(errors) * max(self._mean_square, square)))
