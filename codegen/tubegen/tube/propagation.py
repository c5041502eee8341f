"""The host's one statement of the tube: how far disturbances can push each constraint off its plan.

Under the feedback `u = plan - K e`, the error moves by `e+ = A_K e + Bw w`, and a constraint sees `C_K e`.
So a disturbance that is `k` steps old moves it by `C_K A_K^k Bw w`. Its back-off adds up the worst cases
or, in a replay tube, is the largest sum that the logged disturbances give.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np

from tubegen.arrays import Array
from tubegen.problem.control import spectral_radius
from tubegen.problem.lasting_modes import steady_stage
from tubegen.problem.problem import Problem
from tubegen.tube.replay import Windows, effects_of

Support: TypeAlias = Callable[[Array], Array]

MAX_STEPS = 20_000
TAIL_STEPS = 1_000


class Tube:
    """Under the problem's gain, or another. `closed_loop` is `A_K`, and `rows` is `C_K`.

    Both leave out the problem's lasting modes. No disturbance moves what a constraint sees of those.
    """

    def __init__(self, problem: Problem, K: Array | None = None) -> None:
        self._problem, self._gain = problem, problem.K if K is None else K
        self.closed_loop: Array = problem.A - problem.B @ self._gain
        self.rows: Array = problem.constraints.C - problem.constraints.D @ self._gain
        if problem.modes.lasting.any():
            decaying = np.eye(len(problem.A)) - problem.modes.lasting
            self.closed_loop, self.rows = (_product(part, decaying) for part in (self.closed_loop, self.rows))
        self._steps = [(self.rows, np.zeros(len(self.rows)))]

    @cached_property
    def radius(self) -> float:
        return spectral_radius(self.closed_loop)

    @cached_property
    def support(self) -> Support:
        """From rows over the states, to how far one step's disturbance can move each."""
        reach = self._problem.blocks.W.support_function()
        return lambda rows: reach(rows @ self._problem.Bw)

    @cached_property
    def replayed(self) -> Array:
        """A replay tube's `d_k`, up to the last that differs from the one before."""
        windows = Windows(self._problem.replay)
        return windows.back_offs(
            effects_of(self.rows, self.closed_loop, self._problem.Bw, windows.longest, 1e-12)
        )

    def step(self, k: int) -> tuple[Array, Array]:
        """The rows `C_K A_K^k`, and the back-offs `d_k`."""
        while len(self._steps) <= k:
            rows, back_offs = self._steps[-1]
            if self._problem.replay:
                back_offs = self.replayed[min(len(self._steps), len(self.replayed) - 1)]
            else:
                back_offs = back_offs + self.support(rows)
            self._steps.append((rows @ self.closed_loop, back_offs))
        return self._steps[k]

    def largest_back_offs(self) -> Array:
        """Their limit or, without a terminal set, those of the last stage."""
        if self._problem.replay:
            return np.asarray(self.replayed[-1])
        return (
            self.reach(self.support)
            if self._problem.terminal_set
            else self.step(self._problem.horizon - 1)[1]
        )

    def reach(self, support: Support, negligible: float = 1e-12, steps: int | None = None) -> Array:
        """The back-offs that other disturbances, with this support, need in the limit or after `steps`."""
        return total_reach(self.rows, self.closed_loop, support, negligible, steps)

    def resting_point(self) -> Array:
        """That of the terminal law or, where there is no one law, the centre."""
        state, action = self._problem.terminal_center
        if self._problem.terminal_set is not True:
            return np.concatenate([state, action])
        return steady_stage(self._problem, action + self._gain @ state)


def _product(left: Array, right: Array) -> Array:
    """With exact zeros where its terms cancel."""
    return np.where(np.abs(left @ right) > 1e-13 * np.abs(left) @ np.abs(right), left @ right, 0.0)


def total_reach(
    rows: Array, dynamics: Array, support: Support, negligible: float = 1e-12, steps: int | None = None
) -> Array:
    """The sum of `support(rows dynamics^k)`, over all k or the first `steps`."""
    total = earlier = np.zeros(len(rows))
    peaks = np.abs(rows)
    for step in range(MAX_STEPS):
        if step == steps or (np.abs(rows) <= negligible * peaks).all():
            return total
        if step == MAX_STEPS - TAIL_STEPS:
            earlier = total
        total, rows = total + support(rows), rows @ dynamics
        peaks = np.maximum(peaks, np.abs(rows))
    return total + rest_of_sum(total, earlier, dynamics)


def rest_of_sum(total: Array, earlier: Array, dynamics: Array) -> Array:
    """A sum that takes `MAX_STEPS` is geometric by then. `earlier` is the sum `TAIL_STEPS` before."""
    decay = spectral_radius(dynamics) ** TAIL_STEPS
    return (total - earlier) * decay / (1 - decay)
