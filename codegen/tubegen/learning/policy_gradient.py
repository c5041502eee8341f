"""Deterministic policy gradient, from the KKT Jacobian of the policy."""

import warnings
from typing import Any

import numpy as np
import scipy.linalg
import scipy.special
from numpy.typing import ArrayLike

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.learning.checkpoint import Checkpoint
from tubegen.learning.exploration import Exploration
from tubegen.learning.learner import Learner
from tubegen.learning.safe_design import SafeDesign
from tubegen.learning.scaling import typical_sizes
from tubegen.learning.schedules import Schedule
from tubegen.problem.transitions import Transitions
from tubegen.runtime.controller import Controller, as_controller

_BATCH = 100
_RIDGE = 1e-4
_MOMENTUM = 0.5
# The default exploration, as a share of what the disturbances do to each action.
_SPREAD = 0.05
# A batch in which a smaller share of the actions moved is worth a warning.
_FEW = 0.05
# In standard deviations: what a step needs, and the most that one batch counts for. Older ones fade.
_LEAST_EVIDENCE, _MOST_EVIDENCE, _FADING = 2.6, 6.0, 0.8
# Of the strongest direction of the advantage: how weak another may be and still count.
_WEAKEST = 1e-3
# How far two solves of one query may differ, as a share of the batch's largest action.
_ROUNDING = {"double": 1e-9, "single": 1e-5}


class PolicyGradient(Learner):
    """Lowers the closed-loop cost itself, under the same safe-design constraints as `QLearning`.

    After each `batch_size` transitions (100, or what a large plant needs), a least-squares critic tells what
    the explored actions cost, and the parameters move by `step_size` in the scaled norm. A batch in which
    exploring made no clear difference gives no step. `guard` and `cost` are as for `QLearning`.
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
        guard: bool = True,
        cost: Any = None,
    ) -> None:
        engine = as_controller(mpc).engine
        least = 2 * (engine.states + engine.actions + 2)
        batch_size = max(_BATCH, least) if batch_size is None else batch_size
        settings: dict[str, Any] = {"exploration": exploration, "design": design, "batch_size": batch_size}
        super().__init__(
            mpc, samples, seed, cost, step_size=step_size, update_every=None, guard=guard, **settings
        )
        if self._batch_size < least:
            raise ArgumentError(f"batch_size must be at least {least}, for the critic")

    def settings_beside(self, checkpoint: Checkpoint) -> dict[str, Any]:
        """The default exploration was once a setting like any other."""
        ours = super().settings_beside(checkpoint)
        if checkpoint.is_older_than_guard and self.exploration is None:
            ours["exploration"] = checkpoint.settings.get("exploration")
        return ours

    @property
    def _explores(self) -> bool:
        return True

    def _explore(self, s: ArrayLike, reference: ArrayLike | None) -> Array:
        """A tilted cost would not lift the action off a limit that it presses on, so this names a target."""
        self._solves += 1
        if self.exploration is not None:
            return super()._explore(s, reference)
        engine = self.mpc.engine
        if "spread" not in self._averages:
            self._averages["spread"] = _SPREAD * typical_sizes(self.mpc.current_problem())[engine.states :]
        spread = self._averages["spread"]
        target = self.mpc.act(s, reference) + spread * self.rng.standard_normal(len(spread))
        return self.mpc.explore(s, reference, target=target, weight=engine.overriding(spread**-2))

    def _before_covering(self) -> None:
        """Keeps the policy's action, since a later change of the controller would pass for exploration."""
        state, _, _, reference = self._memory.parts
        chosen = self._averages.setdefault("policy", self._memory.columns(self._memory.batch)[1].copy())
        with self.mpc.engine.exclusive(self._memory.reference_rows):
            action = self.mpc.engine.probe(1).solve(0, state, reference, False)
        chosen[self.steps % self._batch_size], self._solves = np.nan_to_num(action), self._solves + 1

    def _aim(self, transitions: Array, step_size: float) -> float:
        states, actions, next_states, references, costs, discounts = self._memory.columns(transitions)
        self._averages.pop("spread", None)  # it follows the set
        self._solves += 2 * len(states)
        probe = self.mpc.engine.probe(2 * len(states))
        ahead = references[:, self._stepper.reference_shift :]
        for index, point in enumerate(zip([*states, *next_states], [*references, *ahead], strict=True)):
            probe.solve(index, *point, differentiate=index < len(states))
        here, there = slice(len(states)), slice(len(states), None)
        kept = probe.is_optimal[here] & probe.is_optimal[there]
        jacobians = np.array(
            [[self._stepper.scaled(row) for row in rows] for rows in probe.in_parameters[here]]
        )
        deviations = actions - self._averages["policy"]
        # The step has a fixed length, so rounding that passed for exploration would steer a whole one.
        rounding = _ROUNDING[self.mpc.engine.manifest.precision] * np.abs(actions).max(axis=0)
        deviations[np.abs(deviations) <= rounding] = 0.0
        self._warn_if_still(deviations)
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
        chance = _chance_of(differences, advantage.shape[1], costs[kept, 0])
        direction = self._averages["direction"] = (
            _MOMENTUM * self._averages.get("direction", 0.0) + (1 - _MOMENTUM) * gradient / length
        )
        if not self._has_signal(gradient / length, chance):
            return 0.0
        self._stepper.project(-step_size * direction)
        return 1.0

    def _has_signal(self, direction: Array, chance: float) -> bool:
        """Batches that each show little add up, if they point the same way."""
        deviations = min(-scipy.special.ndtri(chance / 2), _MOST_EVIDENCE)
        evidence = _FADING * self._averages.get("evidence", 0.0) + deviations * direction
        self._averages["evidence"] = evidence
        return bool(np.sqrt(1 - _FADING**2) * np.linalg.norm(evidence) > _LEAST_EVIDENCE)

    def _warn_if_still(self, deviations: Array) -> None:
        moved = int(deviations.any(axis=1).sum())
        if self.exploration is not None and moved < _FEW * len(deviations) and "warned" not in self._averages:
            self._averages["warned"] = 1
            warnings.warn(
                f"the exploration moved only {moved} of the last {len(deviations)} actions, so there is "
                "little to learn from; it may be too weak to leave a limit. Raise its spread, or omit it",
                stacklevel=2,
            )


def _chance_of(differences: Array, count: int, costs: Array) -> float:
    """How often the first `count` columns, the advantage, would explain this much of the costs by chance."""
    advantage, others = np.hsplit(differences, [count])
    basis, widths, _ = np.linalg.svd(advantage, full_matrices=False)
    basis = basis[:, widths > _WEAKEST * widths[0]][:, : len(costs) // 5]
    known = scipy.linalg.orth(others / np.maximum(np.linalg.norm(others, axis=0), 1e-300), _WEAKEST**2)
    left, basis = (each - known @ (known.T @ each) for each in (costs, basis))
    rest = left - basis @ np.linalg.lstsq(basis, left)[0]
    spare = len(costs) - known.shape[1] - basis.shape[1]
    if spare < 1 or not np.linalg.norm(left) > _ROUNDING["double"] * np.linalg.norm(costs):
        return 1.0
    # Fisher's test, by the share of the squares that is left.
    return float(scipy.special.betainc(spare / 2, basis.shape[1] / 2, min(rest @ rest / (left @ left), 1)))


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
