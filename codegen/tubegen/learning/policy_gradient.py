"""Deterministic policy gradient, from the KKT Jacobian of the policy."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.learning.exploration import Exploration, LinearExploration
from tubegen.learning.learner import Learner
from tubegen.learning.safe_design import SafeDesign
from tubegen.learning.scaling import typical_sizes
from tubegen.learning.schedules import Schedule
from tubegen.problem.transitions import Transitions
from tubegen.runtime.controller import Controller, as_controller

_BATCH = 100
_RIDGE = 1e-4
_MOMENTUM = 0.5
# How far two solves of one query may differ, as a share of the batch's largest action.
_ROUNDING = {"double": 1e-9, "single": 1e-5}


class PolicyGradient(Learner):
    """Lowers the closed-loop cost itself, under the same safe-design constraints as `QLearning`.

    After each `batch_size` transitions (100, or what a large plant needs), a least-squares critic tells what
    the explored actions cost, and the parameters move by `step_size` in the scaled norm. By default it
    explores by a tenth of what the disturbances do to each action.
    """

    _KIND = "PolicyGradient"

    def __init__(
        self,
        mpc: Controller,
        step_size: Schedule = 0.1,
        samples: ArrayLike | Transitions | None = None,
        seed: int | None = None,
        *,
        exploration: Exploration | None = None,
        design: SafeDesign | None = None,
        batch_size: int | None = None,
    ) -> None:
        engine = as_controller(mpc).engine
        if exploration is None:
            exploration = LinearExploration(typical_sizes(mpc.current_problem())[engine.states :] / 10)
        least = 2 * (engine.states + engine.actions + 2)
        batch_size = max(_BATCH, least) if batch_size is None else batch_size
        settings: dict[str, Any] = {"exploration": exploration, "design": design, "batch_size": batch_size}
        super().__init__(mpc, samples, seed, step_size=step_size, update_every=None, **settings)
        if self._batch_size < least:
            raise ArgumentError(f"batch_size must be at least {least}, for the critic")

    def _aim(self, transitions: Array, step_size: float) -> float:
        states, actions, next_states, references, costs, discounts = self._columns(transitions)
        probe = self.mpc.engine.probe(2 * len(states))
        ahead = references[:, self._stepper.reference_shift :]
        for index, point in enumerate(zip([*states, *next_states], [*references, *ahead], strict=True)):
            probe.solve(index, *point, differentiate=index < len(states))
        here, there = slice(len(states)), slice(len(states), None)
        kept = probe.is_optimal[here] & probe.is_optimal[there]
        jacobians = np.array(
            [[self._stepper.scaled(row) for row in rows] for rows in probe.in_parameters[here]]
        )
        deviations = actions - probe.actions[here]
        # The step has a fixed length, so rounding that passed for exploration would steer a whole one.
        rounding = _ROUNDING[self.mpc.engine.manifest.precision] * np.abs(actions).max(axis=0)
        deviations[np.abs(deviations) <= rounding] = 0.0
        if kept.sum() < len(kept) / 2 or not jacobians[kept].any() or not deviations[kept].any():
            return 0.0

        # The advantage is linear in the deviation, along the policy's Jacobian: a compatible critic.
        advantage = np.einsum("nij,ni->nj", jacobians, deviations)
        errors = np.vstack([states, next_states]) - np.vstack(
            [rows[:, : states.shape[1]] for rows in (references, ahead)]
        )
        values = _value_features(errors, probe.values, np.tile(kept, 2), len(states))
        # The disturbance explains most of the next value, and no action causes it.
        model, drift = self._stepper.arrays["model"], self._stepper.arrays["drift"]
        noise = (next_states - np.hstack([states, actions]) @ model.T - drift) @ self._stepper.arrays[
            "entry_inverse"
        ].T
        noise -= noise[kept].mean(axis=0)
        # One unit for all of its columns, so that the ridge acts in the scaled norm.
        unit = np.linalg.norm(advantage[kept], 2) / np.sqrt(kept.sum()) or 1.0
        others = np.hstack([advantage / unit, noise / np.maximum(noise[kept].std(axis=0), 1e-300)])
        features = np.hstack([others, values[here]])[kept]
        differences = np.hstack([others, values[here] - np.minimum(discounts, 0.99) * values[there]])[kept]
        system = features.T @ differences / len(features)
        ridge = _RIDGE * np.eye(len(system))
        weights = np.linalg.lstsq(system + ridge, features.T @ costs[kept, 0] / len(features))[0]
        gradient = np.einsum("nij,ni->j", jacobians[kept], jacobians[kept] @ weights[: advantage.shape[1]])
        if not 0 < (length := np.linalg.norm(gradient)) < np.inf:
            return 0.0
        direction = self._averages["direction"] = (
            _MOMENTUM * self._averages.get("direction", 0.0) + (1 - _MOMENTUM) * gradient / length
        )
        self._stepper.project(-step_size * direction)
        return 1.0


def _value_features(errors: Array, values: Array, kept: Any, samples: int) -> Array:
    """A constant, the MPC's own value, the state's error and, if the batch can bear them, its products."""
    rows, columns = np.triu_indices(errors.shape[1])
    centred = errors - errors[kept].mean(axis=0)
    features = [
        values[:, None],
        centred,
        *[centred[:, rows] * centred[:, columns]] * (5 * len(rows) < samples),
    ]
    varying = np.hstack(features)
    varying = (varying - varying[kept].mean(axis=0)) / np.maximum(varying[kept].std(axis=0), 1e-300)
    return np.hstack([np.ones((len(errors), 1)), varying])
