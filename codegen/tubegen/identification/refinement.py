"""Levenberg-Marquardt steps on a model's errors at several look-aheads.

The loss is the mean logarithm of the mean squared errors, so no output and no look-ahead drowns the others.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from tubegen.arrays import Array
from tubegen.identification.model import Model
from tubegen.identification.predictions import Replay, errors_ahead, noise_response, recent, views
from tubegen.identification.record import EXACT, Indices, Mask, Record
from tubegen.problem import control

# A slower predictor takes too long to forget a wrong start, or a load that has come and gone.
SLOWEST_PREDICTOR = 0.9
_MOST_WEIGHTS = 200
_MOST_STEPS = 15
_WORTH_A_STEP = 2e-3
_DAMPINGS = 10.0 ** np.arange(-9, 2)


def refine(model: Model, record: Record, fitted: Mask, look_aheads: Sequence[int]) -> Model:
    """Only the errors at the `fitted` rows count. A stable model stays stable."""
    counted = {k: rows for k in look_aheads if (rows := fitted & (record.ages >= k)).any()}
    if not counted or np.count_nonzero(model.free) > _MOST_WEIGHTS:
        return model
    best, last = _Trial(model, record, counted), 1e-6
    for _ in range(_MOST_STEPS):
        curvature, slope = best.normal_equations()
        units = 1 / np.sqrt(np.diag(curvature) + 1e-12 * np.trace(curvature) + 1e-300)
        sizes, axes = np.linalg.eigh(curvature * units * units[:, None])
        for damping in _DAMPINGS[0.05 * last < _DAMPINGS]:
            change = -units * (axes @ (axes.T @ (units * slope) / (np.abs(sizes) + damping)))
            moved = best.model.moved(change)
            if _is_allowed(moved, best.model) and (trial := _Trial(moved, record, counted)).loss < best.loss:
                break
        else:
            break
        best, saved, last = trial, best.loss - trial.loss, damping
        if saved < _WORTH_A_STEP:
            break
    return best.model


def _is_allowed(moved: Model, before: Model) -> bool:
    if before.is_stable and not moved.is_stable:
        return False
    radius = control.spectral_radius(moved.predictor)
    return radius <= SLOWEST_PREDICTOR or radius <= control.spectral_radius(before.predictor)


class _Trial:
    def __init__(self, model: Model, record: Record, counted: dict[int, Mask]) -> None:
        self.model, self._record, self._counted = model, record, counted
        self._replay, self._response = Replay(model, record), noise_response(model, max(counted))
        errors = errors_ahead(recent(self._replay.innovations, max(counted)), self._response)
        self._errors = {k: errors[k - 1, rows] for k, rows in counted.items()}
        self._squares = {k: np.mean(kept**2, axis=0) + EXACT**2 for k, kept in self._errors.items()}
        self.loss = float(np.mean(np.log(list(self._squares.values()))))

    def normal_equations(self) -> tuple[Array, Array]:
        """An error ahead is the innovations through the noise response, and both depend on the weights."""
        of_innovations, of_response = self._innovation_slopes(), self._response_slopes()
        rows, outputs, weights = of_innovations.shape
        lagged = recent(self._replay.innovations, len(self._response)).reshape(rows, -1)
        by_output = np.ascontiguousarray(of_innovations.swapaxes(0, 1))
        passed, curvature, slope = by_output.copy(), np.zeros((weights, weights)), np.zeros(weights)
        for lag, gain in enumerate(self._response):
            if lag:
                passed[:, lag:] += np.dot(gain, by_output.reshape(outputs, -1)).reshape(passed.shape)[
                    :, :-lag
                ]
            if (k := lag + 1) not in self._counted:
                continue
            kept = self._counted[k]
            slopes = passed[:, kept] + lagged[kept, : k * outputs] @ of_response[:, : k * outputs]
            for table, errors, square in zip(slopes, self._errors[k].T, self._squares[k], strict=True):
                curvature += table.T @ table / (square * len(table))
                slope += errors @ table / (square * len(table))
        return curvature, slope

    def _innovation_slopes(self) -> Array:
        """By row, output and free weight: the weight's signal, seen through the predictor."""
        replay, rows = self._replay, len(self._record)
        signals = np.vstack([replay.states.T, replay.innovations.T, self._record.drivers.T, np.ones(rows)])
        states, columns = np.nonzero(self.model.free)
        slopes = np.zeros((rows, len(self.model.C), len(states)))
        seen = _convolved(replay.fading.transpose(2, 1, 0), states, signals[:, None], columns, rows - 1)
        slopes[1:] = -seen.transpose(2, 1, 0)
        replay.remove_starts(slopes)
        return slopes

    def _response_slopes(self) -> Array:
        """By output, by lag and innovation, and by free weight."""
        model, count, outputs = self.model, len(self._response), len(self.model.C)
        if count == 1:
            return np.zeros((outputs, outputs, np.count_nonzero(model.free)))
        signals = np.zeros((model.weights.shape[1], outputs, count))
        signals[: model.states, :, 1:] = views(model.L.T, model.A.T, count - 1).transpose(2, 1, 0)
        signals[model.states : model.states + outputs, :, 0] = np.eye(outputs)
        states, columns = np.nonzero(model.free)
        seen = views(model.C, model.A, count).transpose(2, 1, 0)[:, :, None]
        slopes = np.zeros((outputs, count, outputs, len(states)))
        slopes[:, 1:] = _convolved(seen, states, signals[:, None], columns, count - 1).transpose(1, 3, 2, 0)
        return slopes.reshape(outputs, count * outputs, -1)


def _convolved(filters: Array, which: Indices, signals: Array, columns: Indices, count: int) -> Array:
    """The start of each `filters[which[i]]` convolved with `signals[columns[i]]`, along the last axis."""
    size = fft.next_fast_len(filters.shape[-1] + signals.shape[-1], real=True)

    def spectra(table: Array, chosen: Indices) -> Array:
        distinct, places = np.unique(chosen, return_inverse=True)
        return np.asarray(fft.rfft(table[distinct], size)[places])

    return np.asarray(fft.irfft(spectra(filters, which) * spectra(signals, columns), size)[..., :count])
