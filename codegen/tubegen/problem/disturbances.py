"""How a problem's disturbance enters its states, and what a step of the plant says of it."""

from collections.abc import Sequence

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.problem.statement import Statement
from tubegen.problem.transitions import Transitions

# Of a state's terms. As in the C.
_UNEXPLAINED = 1.6e-10


def enters_directly(Bw: Array) -> bool:
    return np.array_equal(Bw, np.eye(len(Bw)))


def disturbance_names(Bw: Array, states: Sequence[str]) -> tuple[str, ...]:
    """An entry that drives one state alone goes by that state's name."""
    driven = [np.flatnonzero(column) for column in Bw.T]
    names = [
        states[rows[0]] if len(rows) == 1 and Bw[rows[0], index] == 1 else f"w[{index}]"
        for index, rows in enumerate(driven)
    ]
    return tuple(name if names.count(name) == 1 else f"w[{index}]" for index, name in enumerate(names))


def left_inverse(Bw: Array) -> Array:
    """From `Bw w` to `w`, or to a short `w` with the same effect."""
    if enters_directly(Bw):
        return Bw
    rows = 1 / np.where(Bw.any(axis=1), np.abs(Bw).max(axis=1), 1.0)[:, None]
    columns = 1 / np.where(Bw.any(axis=0), np.abs(Bw * rows).max(axis=0), 1.0)
    inverse = np.linalg.pinv(Bw * rows * columns, rcond=1e-12)
    return np.asarray(np.where(np.abs(inverse) > 1e-15, inverse, 0.0) * columns[:, None] * rows.T)


def require_sizes(model: Statement, steps: Transitions) -> None:
    found, (states, actions) = (steps.states.shape[1], steps.actions.shape[1]), model.B.shape
    if len(steps) and found != (states, actions):
        raise ArgumentError(
            f"the transitions have {found[0]} states and {found[1]} actions, but the problem has "
            f"{states} and {actions}"
        )


def disturbances_of(model: Statement, steps: Transitions) -> Array:
    """The `w` of each step. Raises if no `w` explains one."""
    A, B, Bw = model.A, model.B, model.Bw
    states, actions, next_states = steps.states, steps.actions, steps.next_states
    residuals: Array = next_states - states @ A.T - actions @ B.T - model.b
    if enters_directly(Bw):
        return residuals
    sizes = (
        np.abs(next_states) + np.abs(states) @ np.abs(A.T) + np.abs(actions) @ np.abs(B.T) + np.abs(model.b)
    )
    inverse = left_inverse(Bw)
    w, allowed = residuals @ inverse.T, _UNEXPLAINED * (sizes + sizes @ np.abs(inverse.T) @ np.abs(Bw.T))
    left = residuals - w @ Bw.T
    for step, state in np.argwhere(np.abs(left) > allowed).tolist():
        raise ArgumentError(
            f"transition {step} is off by {left[step, state]:.3g} in {model.state_names[state]}, "
            "which no disturbance can do through Bw; give Bw a column for that state"
        )
    return np.asarray(w)
