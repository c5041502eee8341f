"""Predictor-based subspace identification, which also holds for a log taken under feedback.

A long ARX fit says what the past adds to the coming outputs. The main directions of that are the states.
"""

from collections.abc import Sequence

import numpy as np

from tubegen.arrays import Array
from tubegen.identification.model import Model, behind_delays
from tubegen.identification.record import Mask, Record
from tubegen.identification.refinement import SLOWEST_PREDICTOR
from tubegen.problem import control

_RIDGES = 10.0 ** np.arange(-10, 0.1, 0.5)


class Subspace:
    """The states that the `fitted` rows show, over a past of `window` steps behind each driver's delay."""

    def __init__(self, record: Record, fitted: Mask, delays: Sequence[int], window: int) -> None:
        self._delays, self._outputs = delays, record.outputs
        width, shifts = record.signals.shape[1], np.array([*[0] * record.outputs, *delays])
        signals = np.tile(np.arange(width), window + 1)
        lags = np.repeat(np.arange(window + 1), width) + shifts[signals]
        # A window may reach before a run's start, so that a move in the first rows is not lost.
        rows = np.flatnonzero(fitted & (record.ages >= max(window // 3, 1)))
        table = record.past(rows, signals, lags)
        if len(rows) <= width:
            raise np.linalg.LinAlgError("too few rows")
        self._now, past, next_past = table[:, :width], table[:, width:], table[:, :-width]
        means = past.mean(axis=0)
        weights = _ridge(past - means, self._now[:, : self._outputs])
        coming = np.hstack([np.pad(weights[k * width :], [(0, k * width), (0, 0)]) for k in range(window)])
        _, sizes, axes = np.linalg.svd((past - means) @ coming, full_matrices=False)
        clear = sizes > 1e-9 * sizes[0]
        to_states = coming @ axes[clear].T * (np.sqrt(len(rows)) / sizes[clear])
        self._states, self._next_states = (past - means) @ to_states, (next_past - means) @ to_states

    def model(self, order: int) -> Model:
        states, after = self._states[:, :order], self._next_states[:, :order]
        if states.shape[1] < order:
            raise np.linalg.LinAlgError("the rows show fewer states")
        readings, drivers = np.hsplit(self._now, [self._outputs])
        C = _least_squares(states, readings - readings.mean(axis=0)).T
        origin = _least_squares(C, readings.mean(axis=0))
        states, after = states + origin, after + origin
        causes = np.column_stack([states, readings - states @ C.T, drivers, np.ones(len(states))])
        weights = _least_squares(causes, after).T
        model = Model(weights, C, np.ones(weights.shape, dtype=bool), -(-order // self._outputs))
        return behind_delays(_with_quick_predictor(model), self._delays)


def _with_quick_predictor(model: Model) -> Model:
    """Nothing in the fit makes `A - L C` stable. Where it is too slow, a Kalman gain replaces `L`."""
    if control.spectral_radius(model.predictor) <= SLOWEST_PREDICTOR:
        return model
    weights = np.eye(model.states + len(model.C))
    return model.with_gain(
        control.lqr(model.A.T / SLOWEST_PREDICTOR, model.C.T / SLOWEST_PREDICTOR, weights)[1].T
    )


def _least_squares(causes: Array, effects: Array) -> Array:
    return np.asarray(np.linalg.lstsq(causes, effects, rcond=1e-10)[0])


def _ridge(causes: Array, effects: Array) -> Array:
    """Ridge regression on centred causes, by generalised cross-validation for each effect."""
    squares, axes = np.linalg.eigh(causes.T @ causes)
    squares, centred = np.maximum(squares, 0.0), effects - effects.mean(axis=0)
    inverses = 1 / (squares + len(causes) * _RIDGES[:, None])
    shares, spare = axes.T @ (causes.T @ centred), np.maximum(len(causes) - 1.4 * inverses @ squares, 1e-3)
    left = np.sum(centred**2, axis=0) - (inverses * (2 - inverses * squares)) @ shares**2
    return np.asarray(axes @ (inverses[np.argmin(left / spare[:, None] ** 2, axis=0)].T * shares))
