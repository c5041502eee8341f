"""How far a stable linear system can be pushed, over all time, by disturbances from a set."""

from collections.abc import Callable

import numpy as np

from tubegen.arrays import Array
from tubegen.problem.control import spectral_radius
from tubegen.problem.problem import Problem

MAX_STEPS = 20_000
_TAIL_STEPS = 1_000


def total_reach(
    rows: Array, dynamics: Array, support: Callable[[Array], Array], negligible: float = 1e-12
) -> Array:
    """The sum of `support(rows dynamics^k)` over all k."""
    total = earlier = np.zeros(len(rows))
    peaks = np.abs(rows)
    for step in range(MAX_STEPS):
        if (np.abs(rows) <= negligible * peaks).all():
            return total
        if step == MAX_STEPS - _TAIL_STEPS:
            earlier = total
        total, rows = total + support(rows), rows @ dynamics
        peaks = np.maximum(peaks, np.abs(rows))
    decay = spectral_radius(dynamics) ** _TAIL_STEPS  # the rest of a sum this slow is geometric
    return total + (total - earlier) * decay / (1 - decay)


def state_support(problem: Problem) -> Callable[[Array], Array]:
    """From rows over the states, to how far one step's disturbance can move each."""
    if problem.disturbance is None:
        return lambda rows: np.zeros(len(rows))
    support = problem.disturbance.support_function()
    return lambda rows: support(rows @ problem.Bw)


def largest_back_offs(problem: Problem) -> Array:
    """The limit of each constraint's back-offs or, without a terminal set, that of the last stage."""
    rows, support = problem.constraints.C - problem.constraints.D @ problem.K, state_support(problem)
    closed_loop = problem.A - problem.B @ problem.K
    if problem.terminal_set:
        return total_reach(rows, closed_loop, support)
    total = np.zeros(len(rows))
    for _ in range(problem.horizon - 1):
        total, rows = total + support(rows), rows @ closed_loop
    return total
