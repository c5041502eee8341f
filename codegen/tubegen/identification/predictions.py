"""A model's errors along a record, at any look-ahead, without a Python loop over the rows."""

from dataclasses import dataclass

import numpy as np

from tubegen.arrays import Array
from tubegen.identification.model import Model
from tubegen.identification.record import Record

_FADED = 1e-13
_START_ROWS = 500


def driven(A: Array, kicks: Array) -> Array:
    """Row `t` is the sum of `A^j kicks[t - j]`. Each pass doubles the lags that are summed."""
    sums, power, lag = kicks.copy(), A.T, 1
    while lag < len(sums) and np.abs(power).max() > _FADED:
        sums[lag:] += sums[:-lag] @ power
        power, lag = power @ power, 2 * lag
    return sums


def views(C: Array, A: Array, count: int) -> Array:
    """`C A^j`, for `j` below `count`."""
    rows, power = C, A
    while len(rows) < count * len(C):
        rows, power = np.vstack([rows, rows @ power]), power @ power
    return rows.reshape(-1, *C.shape)[:count]


def noise_response(model: Model, count: int) -> Array:
    """What an innovation adds to the outputs, from its own step on."""
    return np.concatenate([np.eye(len(model.C))[None], views(model.C, model.A, count - 1) @ model.L])


def recent(values: Array, count: int) -> Array:
    """Entry `[t, j]` is `values[t - j]`, or zero before the first. It is a view, and takes no memory."""
    padded = np.concatenate([np.zeros((count - 1, *values.shape[1:])), values])
    return np.moveaxis(np.lib.stride_tricks.sliding_window_view(padded, count, axis=0)[..., ::-1], -1, 1)


def errors_ahead(pasts: Array, response: Array) -> Array:
    """From `recent` innovations: entry `[k - 1, t]` is the error at `t` of a `k`-step prediction."""
    return np.asarray(np.cumsum(pasts.swapaxes(0, 1) @ response.swapaxes(1, 2), axis=0))


@dataclass(frozen=True)
class _Start:
    rows: slice
    shown: Array  # how the run's first state shows in those rows
    finder: Array  # its pseudo-inverse


class Replay:
    """The predictor along a record, with each run started from the state that fits its first rows best.

    The predictor first runs straight through the gaps. What it carries over one is a wrong first state, and
    comes out by least squares.
    """

    def __init__(self, model: Model, record: Record) -> None:
        self._model, self._record = model, record
        self._kicks = np.zeros((len(record), model.states))
        self._kicks[1:] = record.signals[:-1] @ model.weights[:, model.states : -1].T + model.b
        self.fading = self._fading_views()
        self._starts = self._run_starts()
        carried = record.readings - driven(model.predictor, self._kicks) @ model.C.T
        last, last_row = np.zeros(model.states), 0
        for start in self._starts:
            first = start.finder @ carried[start.rows].ravel()
            left = np.linalg.matrix_power(model.predictor, start.rows.start - last_row) @ last
            self._kicks[start.rows.start] += first - left
            last, last_row = first, start.rows.start
        self.states = driven(model.predictor, self._kicks)
        self.innovations: Array = record.readings - self.states @ model.C.T

    def remove_starts(self, columns: Array) -> None:
        """Take from `columns[t, output, :]` all that other first states would explain."""
        for start in self._starts:
            early = columns[start.rows]
            early -= (start.shown @ (start.finder @ early.reshape(len(start.shown), -1))).reshape(early.shape)

    def _fading_views(self) -> Array:
        longest = max(span.stop - span.start for span in self._record.spans)
        seen = views(self._model.C, self._model.predictor, min(longest, _START_ROWS))
        sizes = np.abs(seen).max(axis=(1, 2))
        return seen[: np.flatnonzero(sizes > 1e-9 * sizes[0])[-1] + 1]

    def _run_starts(self) -> list[_Start]:
        by_length: dict[int, tuple[Array, Array]] = {}
        starts = []
        for span in self._record.spans:
            if (length := min(span.stop - span.start, len(self.fading))) not in by_length:
                shown = self.fading[:length].reshape(-1, self._model.states)
                by_length[length] = shown, np.asarray(np.linalg.pinv(shown, rcond=1e-8))
            starts.append(_Start(slice(span.start, span.start + length), *by_length[length]))
        return starts
