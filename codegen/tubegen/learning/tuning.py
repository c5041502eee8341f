"""Offline tuning from logged transitions."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_array, as_count, as_floats, as_reference
from tubegen.errors import ArgumentError, TubeError
from tubegen.learning.account import LearningReport
from tubegen.learning.candidates import Candidates
from tubegen.learning.costs import CostSignals, smooth_cost
from tubegen.learning.experience import Stretch
from tubegen.learning.q_learning import QLearning
from tubegen.learning.review import Proposal
from tubegen.learning.rollouts import Rollouts
from tubegen.learning.safe_design import SafeDesign
from tubegen.loops.plant import Plant
from tubegen.loops.samples import lifted_steps
from tubegen.native.calls import pointer
from tubegen.problem.disturbances import require_sizes
from tubegen.problem.signals import Signals, as_finite, as_rows
from tubegen.problem.transitions import Transitions
from tubegen.runtime.controller import Controller, as_controller
from tubegen.runtime.loop_controller import LoopController
from tubegen.simulation.replay import play

_FIRST_STEP, _LAST_STEP = 0.3, 0.01
_ROLLOUTS, _JUDGING_ROLLOUTS, _JUDGING_INTERVAL = 2, 10, 10
_MOMENTUM = 0.7


@dataclass(frozen=True, eq=False)
class Tuning:
    """The model's mean cost before and after, on rollouts that no gradient came from.

    `learner` holds the log's hull, and can be saved or go on learning. `costs` maps each iteration that was
    judged to its cost.
    """

    cost_before: float
    cost_after: float
    learner: QLearning
    costs: dict[int, float]

    @property
    def report(self) -> LearningReport:
        return self.learner.report


class _Descent(QLearning):
    """A learner that can also be moved along gradients from elsewhere, under the same safe design."""

    def first_model(self) -> Array:
        """`[A B]`. Raises unless the tube fits, or can be made to."""
        if not (self.mpc.engine.tube_fits or self._running.recertify()):
            raise TubeError(
                "the tube does not fit around the log's disturbances; look for an outlier in the log"
            )
        self._restart_shadow()
        return self._running.arrays["model"]

    @property
    def trial(self) -> Controller:
        """What `descend` moves."""
        return self._stepper.mpc

    def descend(self, gradient: Array, direction: Array, size: float, query: tuple[Array, Array]) -> Array:
        """A step that keeps the plan for `query` feasible. Returns its direction, which has momentum."""
        stepper, row, before = self._stepper, np.zeros(self._stepper.row_size), self.trial.parameters
        _, _, state, reference, _, _ = self._memory.columns(row)
        state[:], reference[:] = query[0], query[1].ravel()
        with self.trial.engine.exclusive(self._memory.reference_rows):
            if not (stepper.c.learner_begin(stepper.handle, pointer(row)) and np.isfinite(gradient).all()):
                return direction
            direction = direction + (1 - _MOMENTUM) * (stepper.scaled(gradient) - direction)
            stepper.project(-size * direction / (np.linalg.norm(direction) or 1.0))
            has_moved = stepper.c.learner_advance(stepper.handle, 1.0)
        if (
            has_moved
            and self._guard
            and not Candidates(self._running, self.first_parameters).has_room(self.trial)
        ):
            self.trial.update(**before)
        else:
            self.updates += has_moved
        return direction

    def finish(
        self, best: dict[str, Array], log: Stretch, rollouts: Rollouts, query: tuple[Array, Array]
    ) -> None:
        """With a guard, the newer half of the log decides whether the controller gets the `best`."""
        self.trial.update(**best)
        self._solves += rollouts.solves
        if self._guard is None:
            return
        found = self._stepper.parameters()
        proposal = None if np.array_equal(found, self._running.parameters()) else Proposal(found)
        review = self._guard.review_log(self._running, log, rollouts.cost, rollouts.length)
        self._guard.conclude(review.verdict(lambda *_: proposal))
        if self._guard.ledger.waiting is not None:
            self._guard.hand_over(self._running, *query, log)
        self._restart_shadow()


def tune(
    mpc: Controller,
    transitions: Transitions,
    *,
    references: ArrayLike | None = None,
    cost: Any = None,
    iterations: int = 100,
    length: int = 200,
    seed: int | None = None,
    design: SafeDesign | None = None,
    callback: Callable[[int], object] | None = None,
    guard: bool = True,
    threads: int = 1,
) -> Tuning:
    """Lower the cost of the model in closed loop, under residuals drawn from the log. Updates `mpc` in place.

    Rollouts of `length` steps start at logged states. `references` is one, or one for each transition.
    With the `guard`, it starts from the plain rule and descends on the older half of the log. The result is
    kept only if a replay of the newer half shows a gain.
    `cost` is a CasADi function of the state, the action and the reference, or a problem whose stage cost
    counts; by default the stated one. For a loop, `references` are setpoints, and `cost` is a `Loop`.
    """
    if not isinstance(transitions, Transitions) or len(transitions) == 0:
        raise ArgumentError("transitions must be a tubegen.Transitions with at least one step")
    steps, count = as_count("length", length, least=2), as_count("iterations", iterations, least=0)
    signals, given = CostSignals(as_controller(mpc)), copy.copy(mpc)
    cost, plant = signals.stated if cost is None else cost, signals.loop.plant if signals.loop else None
    stage_cost, workers = smooth_cost(signals, cost), as_count("threads", threads)
    log = _as_log(mpc, plant, transitions, references)
    with mpc.engine.exclusive():
        learner = _Descent(mpc, samples=transitions, seed=seed, design=design, guard=guard)
        rollouts = Rollouts(learner.first_model(), plant, stage_cost, steps, workers)
        older = log[: max(len(log) // 2, 1)] if guard else log
        judges = [rollouts.draw(older, learner.rng) for _ in range(_JUDGING_ROLLOUTS)]
        query = _last_query(mpc, log, plant, learner.first_model())
        before, lowest = (rollouts.judge(each, judges) for each in (_covered(given, learner), learner.trial))
        best, judged, allowed = learner.trial.parameters, {0: before.cost}, lowest.relaxed
        direction = np.zeros(mpc.engine.manifest.parameters.size)
        try:
            for iteration, size in enumerate(np.geomspace(_FIRST_STEP, _LAST_STEP, count), start=1):
                scripts = [rollouts.draw(older, learner.rng) for _ in range(_ROLLOUTS)]
                direction = learner.descend(rollouts.gradient(learner.trial, scripts), direction, size, query)
                if iteration % _JUDGING_INTERVAL == 0 or iteration == count:
                    found = rollouts.judge(learner.trial, judges)
                    judged[iteration] = found.cost
                    if found.cost < lowest.cost - lowest.rounding and found.relaxed <= allowed:
                        lowest, best = found, learner.trial.parameters
                if callback is not None:
                    callback(iteration)
        finally:
            learner.finish(best, log, rollouts, query)
        return Tuning(before.cost, rollouts.judge(mpc, judges).cost, learner, judged)


def _covered(given: Controller, learner: _Descent) -> Controller:
    """The controller as it came, with the log's disturbances in its set."""
    for w in learner.hull.outermost(given.disturbance):
        given.cover(w)
    return given


def _as_log(
    mpc: Controller, plant: Plant | None, steps: Transitions, references: ArrayLike | None
) -> Stretch:
    follows = np.append(False, (steps.states[1:] == steps.next_states[:-1]).all(axis=1))
    if plant is None:
        require_sizes(mpc.problem, steps)
        parts, targets = (
            (steps.states, steps.actions, steps.next_states),
            _as_references(references, mpc, len(steps)),
        )
    else:
        parts, targets = lifted_steps(plant, steps), _as_setpoints(references, plant, len(steps))
    rows = np.column_stack([*parts, targets, np.zeros(len(steps)), follows])
    return Stretch(rows, mpc.engine.states, mpc.engine.actions)


def _last_query(mpc: Controller, log: Stretch, plant: Plant | None, model: Array) -> tuple[Array, Array]:
    """The plant may go on from where the log ends, so updates keep the plan from there feasible."""
    if plant is None:
        return log.next_states[-1], log.references[-1]
    play(twin := copy.copy(mpc), log[-1:].script(model, plant))
    assert isinstance(twin, LoopController)
    return twin.last_query()


def _as_setpoints(given: Signals | None, plant: Plant, count: int) -> Array:
    rows = as_rows("references", plant.operating_point[1] if given is None else given, plant.outputs)
    as_finite("references", rows.sum(axis=0), plant.outputs)
    if len(rows) not in (1, count):
        raise ArgumentError(
            f"references has {len(rows)} setpoints; give one, or one for each of {count} steps"
        )
    return np.broadcast_to(rows, (count, rows.shape[1]))


def _as_references(references: ArrayLike | None, mpc: Controller, count: int) -> Array:
    size = mpc.engine.states + mpc.engine.actions
    is_pair = isinstance(references, tuple) and len(references) == 2
    if references is not None and not is_pair and _has_rows(as_floats("references", references)):
        return as_array("references", references, (count, size), "one reference for each transition")
    single = None if references is None else as_reference(references, *mpc.problem.B.shape)
    return np.tile(mpc.problem.reference if single is None else single, (count, 1))


def _has_rows(references: Array) -> bool:
    """One row, or one column, is a single reference."""
    return references.ndim > 1 and references.size not in references.shape
