"""Modes that never decay and yet do no harm: those that nothing sees, and constants that nothing moves."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.problem import control
from tubegen.problem.constraints import Constraints
from tubegen.problem.statement import Split, Statement
from tubegen.sets.scaling import equilibrated

# Rounding splits a repeated mode on the unit circle into a ring, and all of that must be examined.
_NEARLY_LASTING = 1 - 1e-4
_UNSEEN, _CONSTANT = 1e-9, 1e-12


def split_modes(A: Array, B: Array, K: Array, seen: Array) -> Split:
    """Raises unless every other mode of `A - B K` decays. `seen` has rows over the state and the action."""
    closed_loop, identity = A - B @ K, np.eye(len(A))
    if control.is_stable(closed_loop):
        return Split(0 * identity, 0 * identity)
    reduce, lift = _seen_part(closed_loop, seen @ np.vstack([identity, -K]))
    reduced = reduce @ closed_loop @ lift
    left, on_constants = _constants(reduced, reduce @ B), 0 * reduced
    if len(left):  # each constant holds the other states at a steady value, unless it makes them ramp
        right = np.linalg.lstsq(
            np.vstack([reduced - np.eye(len(reduced)), left]),
            np.eye(len(reduced) + len(left))[:, len(reduced) :],
        )[0]
        if np.abs(reduced @ right - right).max() <= _UNSEEN * np.abs(right).max():
            on_constants = _cleaned(right) @ left
    if len(reduced) and not control.is_stable(reduced - reduced @ on_constants):
        raise control.unstable_feedback(A, B, K)
    constant = lift @ on_constants @ reduce
    return Split(identity - lift @ reduce + constant, constant)


def default_design(
    A: Array, B: Array, H: Array, constraints: Constraints, must_decay: bool
) -> tuple[Array, Array]:
    """The regulator's `P` and `K`. Harmless modes are left as they are, unless all `must_decay`."""
    on_cost = H[:, : len(A)]
    seen = np.vstack([on_cost, constraints.C])
    try:
        return control.lqr(A, B, H) if must_decay else _regulator(A, B, H, seen)
    except ArgumentError:
        # A mode on the unit circle may cost nothing, and yet have limits that the feedback has to keep.
        limited = constraints.rows / np.where(constraints.c != 0, np.abs(constraints.c), np.inf)[:, None]
        weights = np.diag(limited.T @ limited)
        share = 0.1 * np.max(np.diag(H)[weights > 0] / weights[weights > 0], initial=0.0)
        with suppress(ArgumentError):
            K = _regulator(A, B, H + share * limited.T @ limited, np.eye(len(A)) if must_decay else seen)[1]
            return _regulator(A, B, H, on_cost)[0], K
        raise


def default_blocks(problem: Statement, tolerance: float) -> list[str]:
    """Which of `P` and `K` are the default, to a relative tolerance."""
    try:
        design = default_design(
            problem.A, problem.B, problem.H, problem.constraints, problem.blocks.vary(*"ABK")
        )
    except ArgumentError:
        return []
    pairs = zip("PK", (problem.P, problem.K), design, strict=True)
    return [key for key, ours, best in pairs if np.abs(ours - best).max() <= tolerance * np.abs(best).max()]


def constant_rows(problem: Statement) -> Array:
    """What each constraint sees of the constants, once the feedback has settled."""
    rows, constant = problem.constraints.C - problem.constraints.D @ problem.K, problem.modes.constant
    return np.where(np.abs(rows @ constant) > 1e-12 * np.abs(rows) @ np.abs(constant), rows @ constant, 0.0)


def steady_stage(problem: Statement, correction: Array) -> Array:
    """Where `u = correction - K x` rests, with the lasting modes as at the terminal centre."""
    decaying = np.eye(len(problem.A)) - problem.modes.lasting
    dynamics = np.eye(len(problem.A)) - (problem.A - problem.B @ problem.K) @ decaying
    state = decaying @ np.linalg.solve(dynamics, problem.B @ correction + problem.b)
    state += problem.modes.lasting @ problem.terminal_center[0]
    return np.concatenate([state, correction - problem.K @ state])


def needs_tracking(problem: Statement) -> bool:
    """Whether the terminal law rests on a limit or beyond it. Equal bounds leave no room anywhere.

    A problem that asks to hold a disturbed state on its limit is mistaken, and is left to be refused.
    """
    (state, action), rows, c = problem.terminal_center, problem.constraints.rows, problem.constraints.c
    rest = steady_stage(problem, action + problem.K @ state)
    lengths = np.abs(rows).max(axis=1)
    is_tight = (lengths > 0) & (rows @ rest + c >= -1e-12 * (np.abs(rows) @ np.abs(rest) + np.abs(c)))
    is_on_state = ~problem.constraints.D.any(axis=1)
    if problem.disturbance is not None and not problem.reference.any() and (is_tight & is_on_state).any():
        return False
    tight = rows[is_tight] / lengths[is_tight, None]
    return not all(np.isclose(tight, -row, rtol=1e-12, atol=0).all(axis=1).any() for row in tight)


def _regulator(A: Array, B: Array, H: Array, seen: Array) -> tuple[Array, Array]:
    if control.is_stable(A):
        return control.lqr(A, B, H)
    reduce, lift = _seen_part(A, seen)
    constants = _constants(reduce @ A @ lift, reduce @ B)
    if not len(constants) and control.is_stable(A - A @ lift @ reduce):
        return control.lqr(A, B, H)

    # In the coordinates (moving states, constants, actions).
    moving = scipy.linalg.null_space(constants) if len(constants) else np.eye(len(reduce))
    reduce, lift = np.vstack([moving.T, constants]) @ reduce, lift @ np.hstack([moving, constants.T])
    count, actions, stage = moving.shape[1], B.shape[1], scipy.linalg.block_diag(lift, np.eye(B.shape[1]))
    free, held = np.r_[:count, len(reduce) : len(stage.T)], np.r_[count : len(reduce)]
    H, B = np.asarray(stage.T @ H @ stage), np.asarray(reduce[:count] @ B)
    A, drive = np.hsplit(np.asarray(reduce[:count] @ A @ lift, float), [count])
    P, K = control.lqr(A, B, H[np.ix_(free, free)]) if count else (np.empty((0, 0)), np.empty((actions, 0)))
    # The constants' own cost grows for ever, but no action changes it. Their cross term converges.
    closed_loop, cross = A - B @ K, H[np.ix_(free, held)]
    mixed = np.linalg.solve(
        np.eye(count) - closed_loop.T, cross[:count] - K.T @ cross[count:] + closed_loop.T @ P @ drive
    )
    feedforward = np.linalg.lstsq(
        H[-actions:, -actions:] + B.T @ P @ B, cross[count:] + B.T @ (P @ drive + mixed)
    )[0]
    shift = np.hstack([np.eye(count), np.linalg.lstsq(P, mixed)[0]]) @ reduce
    return shift.T @ P @ shift, np.hstack([K, feedforward]) @ reduce


def _seen_part(A: Array, rows: Array) -> tuple[Array, Array]:
    """Maps to coordinates without the lasting modes that `rows` never see, and back."""
    views, tamed = np.abs(rows), np.abs(A) / max(control.spectral_radius(np.abs(A)), 1.0)
    for _ in A:
        views = np.maximum(views, views @ tamed)
    shown = views.any(axis=0)
    row_units, units = equilibrated(views[:, shown])
    units = np.asarray(2 ** np.round(np.log2(units)), float)  # so that scaling back is exact
    reduce, lift = np.eye(len(A))[shown] / units[:, None], np.eye(len(A))[:, shown] * units
    if not shown.any():
        return reduce, lift
    form, basis, count = scipy.linalg.schur(
        reduce @ A @ lift, sort=lambda x, y: math.hypot(x, y) >= _NEARLY_LASTING
    )
    modes, ahead = form[:count, :count], [rows * row_units[:, None] @ lift @ basis[:, :count]]
    for _ in range(count - 1):
        ahead.append(ahead[-1] @ modes / max(np.abs(modes).max(), 1.0))
    unseen = _cleaned(_null_rows(np.vstack(ahead), _UNSEEN) @ basis[:, :count].T)
    kept = _cleaned(scipy.linalg.null_space(unseen)) if len(unseen) else np.eye(len(reduce))
    return kept.T @ reduce, lift @ kept


def _constants(A: Array, B: Array) -> Array:
    """Orthonormal rows for the combinations of states that stay as they are, whatever the action."""
    moves = np.hstack([A - np.eye(len(A)), B / (np.abs(B).max(axis=0, initial=0.0) + np.finfo(float).tiny)])
    return _cleaned(_null_rows(moves.T, _CONSTANT * np.abs(moves).max(initial=1.0)))


def _null_rows(matrix: Array, tolerance: float) -> Array:
    if not matrix.size:
        return np.eye(matrix.shape[1])
    _, widths, axes = np.linalg.svd(np.linalg.qr(matrix, mode="r"))
    return np.asarray(axes[(widths > tolerance).sum() :])


def _cleaned(directions: NDArray[Any]) -> Array:
    """A trace of noise on a constant would add up without end, so zeros must be exact."""
    return np.where(np.abs(directions) > 1e-13 * np.abs(directions).max(initial=0.0), directions, 0.0)
