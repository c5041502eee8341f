"""Transitions as the rows that the learners' C reads."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import FLOAT, Array, as_array, as_number
from tubegen.learning.stepper import Stepper
from tubegen.native.calls import pointer
from tubegen.problem.disturbances import disturbances_of, enters_directly, require_sizes
from tubegen.problem.transitions import Transitions
from tubegen.runtime.controller import Controller


class Memory:
    """`batch` has the latest transitions, and `newest` the one that is being taken in.

    `parts` are views of the newest one's state, action, next state and `reference_rows` references.
    """

    def __init__(self, mpc: Controller, batch_size: int, row_size: int, reference_rows: int) -> None:
        self._mpc, self.reference_rows, self._discount = mpc, reference_rows, mpc.problem.discount
        self.batch, self.newest = np.zeros((batch_size, row_size)), np.zeros(row_size)
        self.newest_pointer, self.parts = pointer(self.newest), self.columns(self.newest)[:4]

    def columns(self, rows: Array) -> list[Array]:
        """Views of the states, actions, next states, references, costs and discounts."""
        nx, nu = self._mpc.engine.states, self._mpc.engine.actions
        return np.split(rows, np.cumsum([nx, nu, nx, self.reference_rows * (nx + nu), 1]), axis=-1)

    def set_newest(self, parts: tuple[Any, ...], cost: float, terminated: bool) -> None:
        """C looks for NaN, so an array of the right kind needs no check here."""
        for index, (part, value) in enumerate(zip(self.parts, parts, strict=True)):
            is_ready = type(value) is np.ndarray and value.dtype is FLOAT and value.shape == part.shape
            part[...] = value if is_ready else self._checked(index, value)
        self.newest[-2] = cost if isinstance(cost, float) else as_number("cost", cost)
        self.newest[-1] = 0.0 if terminated else self._discount

    def checked(self, *parts: Any) -> list[Array]:
        """The state, the action, the next state and maybe the reference. Raises, naming a bad one."""
        return [self._checked(index, value) for index, value in enumerate(parts)]

    def _checked(self, index: int, value: Any) -> Any:
        engine = self._mpc.engine
        if index == 3:
            return engine.as_reference(value)
        return (
            engine.as_action(value, "a")
            if index == 1
            else engine.as_state(value, ("s", "s_next")[index // 2])
        )


def earlier_rows(stepper: Stepper, samples: ArrayLike | Transitions | None) -> Array:
    """Disturbances become steps from the origin."""
    problem = stepper.mpc.problem
    (nx, nu), Bw, has_entry = problem.B.shape, problem.Bw, not enters_directly(problem.Bw)
    if not isinstance(samples, Transitions):
        w = as_array("samples", [] if samples is None else samples, (None, len(Bw.T)), "one w in each row")
        after = (w @ Bw.T if has_entry else w) + stepper.arrays["drift"]
        samples = Transitions(np.zeros_like(after), np.zeros((len(w), nu)), after)
    require_sizes(problem, samples)
    if has_entry and len(samples):
        disturbances_of(problem, samples)
    rows = np.zeros((len(samples), stepper.row_size))
    if len(samples):
        rows[:, : 2 * nx + nu] = np.hstack([samples.states, samples.actions, samples.next_states])
    return rows
