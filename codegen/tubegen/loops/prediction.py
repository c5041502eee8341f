"""The predictor along a log. `C` has the sensors' rows, and `drive` a row `B u + Bd d` for each step."""

import numpy as np

from tubegen.arrays import Array

_START_ROWS = 500


def ahead(A: Array, L: Array, C: Array, drive: Array, readings: Array, steps: int) -> Array:
    """Each step's state, from the readings up to `steps` before it."""
    states, _ = _filtered(A, L, C, drive, readings, np.zeros(len(A)))
    # Predictions that would start before the log run from its start, with no reading.
    blind = min(steps - 1, len(states))
    paths = np.vstack([np.zeros((blind, len(A))), states])[: len(states)]
    for age in range(blind, 0, -1):
        paths[age:] = paths[age:] @ A.T + drive[: len(drive) - age]
    return paths


def from_best_start(A: Array, L: Array, C: Array, drive: Array, readings: Array) -> tuple[Array, Array]:
    """The states and the innovations, from the first state that makes the early innovations least."""
    early = readings[:_START_ROWS]
    first = _filtered(A, L, C, drive[:_START_ROWS], early, np.zeros(len(A)))[1]
    views, effect = [], np.eye(len(A))
    for is_there in np.isfinite(early):
        views.append(is_there[:, None] * C @ effect)
        effect = A @ effect - L @ views[-1]
    spreads = np.array(
        [np.ptp(column[np.isfinite(column)]) if np.isfinite(column).any() else 0 for column in readings.T]
    )
    weights = np.tile(1 / np.where(spreads > 0, spreads, 1.0), len(first))
    shown = np.vstack(views) * weights[:, None]
    units = 1 / np.where(shown.any(axis=0), np.linalg.norm(shown, axis=0), 1.0)
    start = np.linalg.lstsq(shown * units, first.ravel() * weights, rcond=1e-8)[0] * units
    return _filtered(A, L, C, drive, readings, start)


def _filtered(
    A: Array, L: Array, C: Array, drive: Array, readings: Array, state: Array
) -> tuple[Array, Array]:
    states, innovations = np.empty_like(drive), np.empty_like(readings)
    for step, reading in enumerate(readings):
        states[step] = state
        innovations[step] = np.where(np.isfinite(reading), reading - C @ state, 0.0)
        state = A @ state + drive[step] + L @ innovations[step]
    return states, innovations
