"""What a solve returns."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tubegen.arrays import Array
from tubegen.errors import SolveError


class Status(StrEnum):
    """How a solve ended. Only `optimal` carries the safety guarantee."""

    OPTIMAL = "optimal"
    RELAXED = "relaxed"
    UNCERTIFIED = "uncertified"
    ITERATION_LIMIT = "iteration_limit"
    NUMERICAL_FAILURE = "numerical_failure"
    INVALID_INPUT = "invalid_input"
    BRIDGED = "bridged"  # of a loop's step: no slack, with a prediction in place of a reading
    CALIBRATED = "calibrated"  # in place of optimal, where the tube is measured from a log


# Indexed by the C enum `NAME_status`.
STATUSES = tuple(Status)
LAST_USABLE = STATUSES.index(Status.UNCERTIFIED)
WITHOUT_SLACK = (Status.OPTIMAL, Status.CALIBRATED)


def usable(code: int) -> Status:
    """The status that the C returned, unless it comes without an action."""
    if code > LAST_USABLE and STATUSES[code] is not Status.CALIBRATED:
        raise solve_error(code)
    return STATUSES[code]


def solve_error(code: int) -> SolveError:
    return SolveError(
        f"the solve ended with status {STATUSES[code].value!r}: its numbers are too far apart for the "
        "precision. Look for a huge state or reference, or an unstable plant that can no longer be held"
    )


class Relaxation(NamedTuple):
    """A row with slack. A step of the horizon or beyond is a row of the terminal set."""

    constraint: int
    name: str
    step: int
    amount: float


@dataclass(frozen=True, eq=False)
class Solution:
    """One solve. After a failed one, every real number in it is NaN."""

    action: Array
    value: float
    states: Array
    actions: Array
    slack: float
    iterations: int
    status: Status
    relaxations: tuple[Relaxation, ...]


@dataclass(frozen=True, eq=False)
class BatchSolution:
    """The fields of `Solution`, stacked along a first axis."""

    action: Array
    value: Array
    states: Array
    actions: Array
    slack: Array
    iterations: NDArray[np.int64]
    status: NDArray[np.object_]


class RecordLayout:
    """The flat record that the C binding writes for each solve: four numbers, the states, the actions."""

    def __init__(self, states: int, actions: int, horizon: int) -> None:
        self._states_shape, self._actions_shape = (horizon + 1, states), (horizon, actions)
        self._actions_start = 4 + (horizon + 1) * states
        self.size = self._actions_start + horizon * actions

    def solution(self, record: Array, relaxations: tuple[Relaxation, ...]) -> Solution:
        status, iterations, value, slack = record[:4].tolist()
        states = record[4 : self._actions_start].reshape(self._states_shape)
        actions = record[self._actions_start :].reshape(self._actions_shape)
        counted = int(iterations), STATUSES[int(status)]
        return Solution(actions[0].copy(), value, states, actions, slack, *counted, relaxations)

    def batch(self, records: Array) -> BatchSolution:
        status, iterations, value, slack = records[:, :4].T
        states = records[:, 4 : self._actions_start].reshape(len(records), *self._states_shape)
        actions = records[:, self._actions_start :].reshape(len(records), *self._actions_shape)
        statuses = np.array(STATUSES, dtype=object)[status.astype(int)]
        return BatchSolution(
            actions[:, 0].copy(), value, states, actions, slack, iterations.astype(np.int64), statuses
        )
