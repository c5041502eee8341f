"""The record of a closed loop."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tubegen.arrays import Array
from tubegen.problem.transitions import Transitions
from tubegen.runtime.controller import Controller


@dataclass(frozen=True, eq=False)
class History:
    """One row for each step. `certified` and `parameters` are as the step left them.

    `violations` is the most by which the action, or the state that it led to, broke a constraint. `relaxed`
    says whether the action's plan had slack, and `seconds` is the time spent acting and learning.
    """

    states: Array
    actions: Array
    costs: Array
    next_states: Array
    references: Array
    violations: Array
    td_errors: Array
    seconds: Array
    relaxed: NDArray[np.bool_]
    certified: NDArray[np.bool_]
    parameters: dict[str, Array]

    @property
    def transitions(self) -> Transitions:
        return Transitions(self.states, self.actions, self.next_states)


@dataclass(frozen=True, eq=False)
class LoopHistory(History):
    """A loop's run. `states` are its outputs and measured disturbances, and `references` its setpoints.

    `excesses` has a column for each limit, which is positive where it is broken. `missing` marks the steps
    that lacked a reading, and `outliers` those whose innovation or measured disturbances were outside their
    sets.
    """

    moves: Array
    innovations: Array
    excesses: Array
    missing: NDArray[np.bool_]
    outliers: NDArray[np.bool_]


def blank_history(mpc: Controller, steps: int, states: int, references: int) -> History:
    def blank(*shape: int) -> Array:
        return np.full((steps, *shape), np.nan)

    widths = {
        "states": states,
        "actions": mpc.engine.actions,
        "next_states": states,
        "references": references,
    }
    rows: dict[str, Any] = {name: blank(width) for name, width in widths.items()}
    rows |= {name: blank() for name in ("costs", "violations", "td_errors", "seconds")}
    rows |= {name: np.zeros(steps, dtype=bool) for name in ("relaxed", "certified")}
    return History(**rows, parameters={block: blank(*value.shape) for block, value in mpc.parameters.items()})
