"""Q-learning of a controller's parameters."""

import math
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_choice
from tubegen.errors import ArgumentError
from tubegen.learning.exploration import Exploration
from tubegen.learning.learner import Learner
from tubegen.learning.safe_design import SafeDesign
from tubegen.learning.schedules import Schedule
from tubegen.native.calls import pointer
from tubegen.problem.transitions import Transitions
from tubegen.runtime.controller import Controller

# How many updates the mean square of the gradient is taken over.
_MEMORY = 100
# And the mean temporal difference, in steps. A slower mean would lag behind a start from afar, and so drift.
_ERROR_MEMORY = 20


class QLearning(Learner):
    """Fits the controller's `Q` to observed costs, and keeps every disturbance seen inside its set.

    `mpc` is updated in place. `samples` are earlier disturbances, one in each row, or `Transitions`. With
    `step_size=0` the set is only ever enlarged. Every `update_every` steps, the last `batch_size` transitions
    are fitted: to convergence, by one projected gradient step, or by one second-order least-squares step.
    Directions that a batch barely excites are damped, and so fitted only in part.

    The `guard` lets only those changes reach `mpc` that replays show to lower the `cost`. If `centred`, which
    it is with the guard, the mean temporal difference is taken off. `guard=False` is the paper's algorithm.
    """

    _KIND = "QLearning"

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
        method: Literal["converge", "gradient", "lstd"] = "converge",
        guard: bool = True,
        centred: bool | None = None,
        cost: Any = None,
    ) -> None:
        settings: dict[str, Any] = {"exploration": exploration, "design": design, "batch_size": batch_size}
        settings["method"] = as_choice("method", method, ("converge", "gradient", "lstd"))
        settings |= {"guard": guard, "centred": guard if centred is None else centred}
        super().__init__(mpc, samples, seed, cost, step_size=step_size, update_every=update_every, **settings)

    def _configure(self, *, centred: bool = False, **settings: Any) -> None:  # type: ignore[override]
        super()._configure(**settings)
        if not isinstance(centred, bool | np.bool_):
            raise ArgumentError(f"centred must be True, False or None; got {centred!r:.80}")
        self._is_centred = bool(centred)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"centred": self._is_centred}

    def _note(self, error: float) -> None:
        if self._is_centred and math.isfinite(error):
            averages, mean = self._averages, self._averages.get("error", error)
            # Errors that stay on one side of their mean, as after a start from afar, are a drift too.
            if (error - mean) * averages.get("last", 0.0) < 0:
                averages["has_turned"] = 1
            averages["error"], averages["last"] = mean + (error - mean) / _ERROR_MEMORY, error - mean

    def _aim(self, transitions: Array, step_size: float) -> float:
        if not self._is_centred:
            self._fit(transitions)
            return step_size
        centred = transitions.copy()
        centred[:, -2] -= self._averages.get("error", 0.0)
        if self._is_guarded:
            self._fit(centred)
        elif self._averages.pop("has_turned", 0):
            self._fit(centred)
            # A wider set raises Q by making the controller worse. A guard gives each proposal the least one.
            self._stepper.c.learner_keep_set_from_growing(self._stepper.handle)
        return step_size

    def _fit(self, transitions: Array) -> None:
        stepper = self._stepper
        if self._method == "converge":
            stepper.c.learner_fit(stepper.handle, pointer(transitions), len(transitions))
            return
        slopes, errors = stepper.linearise(transitions)
        if slopes.any() and self._method == "lstd":
            stepper.solve(slopes, errors)
        elif slopes.any():
            stepper.project(errors @ slopes / len(errors) / self._mean_square(slopes))

    def _mean_square(self, slopes: Array) -> float:
        """Dividing by this makes the step independent of the cost's unit."""
        square, averages = float(np.vdot(slopes, slopes)) / len(slopes), self._averages
        count = averages["count"] = min(averages.get("count", 0) + 1, _MEMORY)
        averages["square"] = averages.get("square", 0.0) * (1 - 1 / count) + square / count
        return max(float(averages["square"]), square)
