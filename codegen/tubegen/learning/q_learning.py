"""Q-learning of a controller's parameters, one transition at a time."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_array, as_count, as_number
from tubegen.errors import ArgumentError, Error
from tubegen.learning.hull import SampleHull
from tubegen.learning.safe_design import Blocks, SafeDesign
from tubegen.runtime.controller import Controller

_MAX_FIT_STEPS = 20
_MAX_HALVINGS = 6
# The fit ends when the error, or one step's gain, is below this fraction of the first error.
_FIT_TOLERANCE = 1e-3


@dataclass(frozen=True)
class _Sample:
    """`Q(state, action)` should equal `target`."""

    state: Array
    action: Array
    reference: Array | None
    target: float


class QLearning:
    """Fits the controller's `Q` to observed costs, and keeps every disturbance seen inside its set.

    `mpc` is updated in place. `samples` are earlier disturbances, one in each row. With `step_size=0`
    the set is only ever enlarged. `seed` seeds `rng`, the source of any random choice a learner makes.
    """

    def __init__(
        self,
        mpc: Controller,
        step_size: float = 0.1,
        samples: ArrayLike | None = None,
        seed: int | None = None,
    ) -> None:
        if not isinstance(mpc, Controller):
            raise ArgumentError("mpc must be a Controller; make one with tubegen.compile(problem)")
        self.step_size = as_number("step_size", step_size)
        if not 0 <= self.step_size <= 1:
            raise ArgumentError(f"step_size must be between 0 and 1; got {self.step_size:g}")
        if self.step_size > 0 and not mpc.parameters:
            raise ArgumentError('mpc has nothing to learn; state its problem with learn=("M", "m")')
        states = len(mpc.problem.A)
        earlier = as_array("samples", [] if samples is None else samples, (None, states), "one w in each row")
        self.rng = np.random.default_rng(None if seed is None else as_count("seed", seed, least=0))
        self.mpc = mpc
        self.hull = SampleHull(states)
        self._design = SafeDesign(mpc, self.hull)
        for sample in earlier:
            self.hull.add(sample)
        self._design.cover_hull()

    def act(self, s: ArrayLike, reference: ArrayLike | None = None) -> Array:
        """The action to apply at state `s`."""
        return self.mpc.act(s, reference)

    def observe(
        self,
        s: ArrayLike,
        a: ArrayLike,
        cost: float,
        s_next: ArrayLike,
        reference: ArrayLike | None = None,
        *,
        terminated: bool = False,
    ) -> float:
        """Learn from one transition. If it `terminated` the episode, no cost follows `s_next`.

        Returns the temporal-difference error before the step, or NaN if it could not be evaluated.
        """
        mpc, problem = self.mpc, self.mpc.problem
        state, next_state = mpc._as_state(s), mpc._as_state(s_next, "s_next")
        action, paid = mpc._as_action(a, "a"), as_number("cost", cost)
        setpoint = mpc._as_reference(reference)

        w = next_state - (problem.A @ state + problem.B @ action + problem.b)
        mpc.cover(w)
        self.hull.add(w)
        self._design.cover_hull()
        if not (mpc.certified or self._recertify()):
            return math.nan

        ahead = mpc.solve(next_state, setpoint)
        target = paid + (0.0 if terminated else problem.discount * ahead.value)
        sample = _Sample(state, action, setpoint, target)
        error = self._error(sample)
        if self.step_size > 0 and math.isfinite(error + ahead.slack):
            old, accepted = mpc.parameters, False
            try:
                best = self._fit(sample, old, error)
                accepted = best is not old and self._advance(old, best, next_state, setpoint, ahead.slack)
            finally:  # not even Ctrl-C may leave a trial point in the controller
                if not accepted and not _same(mpc.parameters, old):
                    mpc.update(**old)
        return error

    def _error(self, sample: _Sample) -> float:
        return sample.target - self.mpc.solve(sample.state, sample.reference, sample.action).value

    def _recertify(self) -> bool:
        """After an outlier, the set may still fit if it gives up its room in other directions."""
        return self.step_size > 0 and "m" in self.mpc.parameters and self._set({"m": self._design.tightest()})

    def _set(self, blocks: Blocks) -> bool:
        """Update the controller if the blocks hold every sample and their tube fits."""
        if self._design.holds_samples(blocks):
            with contextlib.suppress(Error):
                self.mpc.update(**blocks)
                return True
        return False

    def _trials(self, start: Blocks, end: Blocks, fraction: float) -> Iterator[Blocks]:
        """Ever shorter steps from `start` toward `end`. Each is in the controller when it is yielded."""
        for _ in range(_MAX_HALVINGS + 1):
            between = {block: start[block] + fraction * (end[block] - start[block]) for block in start}
            blocks = self._design.rescaled(between, like=start)
            if self._set(blocks):
                yield blocks
            fraction /= 2

    def _fit(self, sample: _Sample, blocks: Blocks, error: float) -> Blocks:
        """Minimise the sample's squared error, by proximal Gauss-Newton steps with a line search."""
        negligible = max(_FIT_TOLERANCE * abs(error), 1e-12 * abs(sample.target))
        for _ in range(_MAX_FIT_STEPS):
            if abs(error) <= negligible:
                break
            try:
                gradient = self.mpc.value_gradient(sample.state, sample.reference, sample.action)
            except Error:
                break
            aim = self._design.step(blocks, gradient, error)
            if aim is None:
                break
            outcomes = ((trial, self._error(sample)) for trial in self._trials(blocks, aim, 1.0))
            before = abs(error)
            blocks, error = next(
                (outcome for outcome in outcomes if abs(outcome[1]) < before), (blocks, error)
            )
            if before - abs(error) <= negligible:
                break
        return blocks

    def _advance(
        self, old: Blocks, best: Blocks, state: Array, reference: Array | None, slack: float
    ) -> bool:
        """Move toward `best`, as far as the plan from `state` needs no more than `slack`."""
        trials = self._trials(old, best, self.step_size)
        return any(self.mpc.solve(state, reference).slack <= slack for _ in trials)


def _same(first: Blocks, second: Blocks) -> bool:
    return all(np.array_equal(first[block], second[block]) for block in first)
