"""Offline tuning from logged transitions."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_array, as_count, as_floats, as_reference
from tubegen.errors import ArgumentError, TubeError
from tubegen.learning.loop_forecast import LoopForecast
from tubegen.learning.q_learning import QLearning
from tubegen.learning.rollouts import Scenario, StageCost, roll_out
from tubegen.learning.safe_design import SafeDesign
from tubegen.native.calls import pointer
from tubegen.problem.problem import Problem
from tubegen.problem.transitions import Transitions
from tubegen.runtime.controller import Controller, as_controller
from tubegen.runtime.loop_controller import LoopController

_FIRST_STEP, _LAST_STEP = 0.3, 0.01
_ROLLOUTS, _JUDGING_ROLLOUTS, _JUDGING_INTERVAL = 2, 10, 10
_MOMENTUM = 0.7
_ROUNDING = 1e-11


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


class _Verdict(NamedTuple):
    """A mean cost, the change in it that is no more than rounding, and the number of plans with slack."""

    cost: float
    rounding: float
    relaxed: int


class _Descent(QLearning):
    """A learner that can also be moved along gradients from elsewhere, under the same safe design."""

    def first_model(self) -> Array:
        """`[A B]`. Raises unless the tube fits, or can be made to."""
        if not (self.mpc.engine.tube_fits or self._stepper.recertify()):
            raise TubeError(
                "the tube does not fit around the log's disturbances; look for an outlier in the log"
            )
        return self._stepper.arrays["model"]

    def descend(
        self, gradient: Array, direction: Array, size: float, state: Array, reference: Array
    ) -> Array:
        """A step that keeps the plan from `state` feasible. Returns its direction, which has momentum."""
        stepper, guard = self._stepper, np.zeros(self._stepper.row_size)
        _, _, guard_state, guard_reference, _, _ = self._columns(guard)
        guard_state[:], guard_reference[:] = state, reference
        if stepper.c.learner_begin(stepper.handle, pointer(guard)) and np.isfinite(gradient).all():
            direction = direction + (1 - _MOMENTUM) * (stepper.scaled(gradient) - direction)
            stepper.project(-size * direction / (np.linalg.norm(direction) or 1.0))
            self.updates += stepper.c.learner_advance(stepper.handle, 1.0)
        return direction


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
) -> Tuning:
    """Lower the cost of the model in closed loop, under residuals drawn from the log. Updates `mpc` in place.

    Rollouts of `length` steps start at logged states. `references` is one, or one for each transition.
    The parameters change only for a gain that is more than rounding.
    `cost` is a CasADi function of the state, the action and the reference, or a problem whose stage cost
    counts; by default the stated one.
    For a loop, `references` are setpoints, and the cost is always the loop's own.
    """
    if not isinstance(transitions, Transitions) or len(transitions) == 0:
        raise ArgumentError("transitions must be a tubegen.Transitions with at least one step")
    steps, count = as_count("length", length, least=2), as_count("iterations", iterations, least=0)
    stated = as_controller(mpc).problem if cost is None else cost
    stage_cost = (
        _stated_cost(stated)
        if isinstance(stated, Problem) and stated.H.shape == mpc.problem.H.shape
        else _casadi_cost(cost, mpc)
    )
    samples, forecast = transitions, None
    if isinstance(mpc, LoopController):
        forecast = LoopForecast(mpc)
        targets, transitions = forecast.setpoints(references, len(samples)), forecast.lifted(samples)
    else:
        targets = _as_references(references, mpc, len(transitions))
    learner = _Descent(mpc, samples=samples, seed=seed, design=design)
    model, rng = learner.first_model(), learner.rng
    offsets = transitions.next_states - np.hstack([transitions.states, transitions.actions]) @ model.T

    def draw() -> Scenario:
        first = rng.integers(max(len(offsets) - steps, 0) + 1)
        window = np.minimum(first + np.arange(steps), len(offsets) - 1)
        start, drawn = transitions.states[first], rng.choice(offsets, steps)
        if forecast is None:
            return Scenario(start, targets[window], targets[window], drawn)
        return forecast.scenario(start, targets[window], drawn)

    judges = [draw() for _ in range(_JUDGING_ROLLOUTS)]

    def judge() -> _Verdict:
        return _judge(mpc, model, stage_cost, judges if forecast is None else map(forecast.renewed, judges))

    # Updates keep the plan from the last logged state feasible, since the plant may go on from there.
    guard = transitions.next_states[-1], targets[-1] if forecast is None else judges[0].references[0]
    with mpc.engine.exclusive(len(guard[1]) // len(model.T)):
        before, direction = judge(), np.zeros(mpc.engine.manifest.parameters.size)
        lowest, best, judged = before, mpc.parameters, {0: before.cost}
        try:
            for iteration, size in enumerate(np.geomspace(_FIRST_STEP, _LAST_STEP, count), start=1):
                gradient = np.sum(
                    [roll_out(mpc, model, stage_cost, draw(), True)[2] for _ in range(_ROLLOUTS)], 0
                )
                direction = learner.descend(gradient, direction, size, *guard)
                if iteration % _JUDGING_INTERVAL == 0 or iteration == count:
                    found = judge()
                    judged[iteration] = found.cost
                    if found.cost < lowest.cost - lowest.rounding and found.relaxed <= before.relaxed:
                        lowest, best = found, mpc.parameters
                if callback is not None:
                    callback(iteration)
        finally:
            mpc.update(**best)
    return Tuning(before.cost, lowest.cost, learner, judged)


def _judge(mpc: Controller, model: Array, cost: StageCost, scenarios: Iterable[Scenario]) -> _Verdict:
    sizes, gain = [], np.abs(mpc.problem.K)

    def measured(stages: Array, references: Array) -> tuple[Array, Array]:
        costs, slopes = cost(stages, references)
        # The stages are rounded too, at the size of their terms. That is all there is to a cost near zero.
        terms = np.abs(stages)
        terms[:, len(model) :] += terms[:, : len(model)] @ gain.T
        terms[:, : len(model)] = terms @ np.abs(model).T
        moved = (np.abs(np.where(np.isfinite(slopes), slopes, 0.0)) * terms).sum(axis=1)
        sizes.append(np.mean(np.abs(costs) + moved))
        return costs, slopes

    costs, relaxed, _ = zip(*(roll_out(mpc, model, measured, one, False) for one in scenarios), strict=True)
    return _Verdict(float(np.mean(costs)), _ROUNDING * float(np.mean(sizes)), sum(relaxed))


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


def _stated_cost(problem: Problem) -> StageCost:
    def cost(stages: Array, references: Array) -> tuple[Array, Array]:
        errors = stages - references
        halfway = errors @ problem.H + problem.h
        return (errors * halfway).sum(axis=1), 2 * halfway - problem.h

    return cost


def _casadi_cost(function: Any, mpc: Controller) -> StageCost:
    import casadi as ca  # slow to import

    if isinstance(mpc, LoopController):
        raise ArgumentError("a loop is tuned for the cost that its weights state; leave cost out")
    nx, nz = mpc.engine.states, mpc.engine.states + mpc.engine.actions
    sizes = [(nx, 1), (nz - nx, 1), (nz, 1), (1, 1)]
    if not isinstance(function, ca.Function) or sizes != [
        *map(function.size_in, range(function.n_in())),
        *map(function.size_out, range(function.n_out())),
    ]:
        raise ArgumentError(
            f"cost must be a casadi.Function from columns of {nx}, {nz - nx} and {nz} entries to one number"
        )
    z, reference = ca.MX.sym("z", nz), ca.MX.sym("reference", nz)
    value = function(z[:nx], z[nx:], reference)
    both = ca.Function("cost", [z, reference], [value, ca.gradient(value, z)])

    def cost(stages: Array, references: Array) -> tuple[Array, Array]:
        costs, slopes = both(stages.T, references.T)
        return costs.full()[0], slopes.full().T

    return cost
