"""The replay tube: the largest errors that logged disturbances really produce, in place of the worst case.

`k` disturbances in a row, the last of them `w[t]`, move a constraint by the sum of `effects[j] w[t - j]` over
`j < k`, where `effects[j] = C_K A_K^j Bw`. Such a stretch of a run is a window, and `t` is its end.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tubegen.arrays import Array

# The ends that can still set a record are sorted out this often.
_PRUNING_STEPS = 8


class Windows:
    """Runs of disturbances, a row for each step. No window crosses the end of a run."""

    def __init__(self, runs: Sequence[Array]) -> None:
        self._runs, self._w = runs, np.vstack(runs)
        self._room_before = np.concatenate([np.arange(len(run)) for run in runs])
        self.longest = max(map(len, runs))
        self.sizes: Array = np.abs(self._w).max(axis=0)

    def back_offs(self, effects: Array) -> Array:
        """Row `k` has the largest error of any window of at most `k` steps. The last row holds for ever."""
        effects = effects[: self.longest]
        lower, upper = np.minimum(self._w.min(axis=0), 0), np.maximum(self._w.max(axis=0), 0)
        to_come = np.maximum(effects * lower, effects * upper).sum(axis=2)[::-1].cumsum(axis=0)[::-1]
        ends, errors = np.arange(len(self._w)), np.zeros((effects.shape[1], len(self._w)))
        table = [np.zeros(len(errors))]
        for age, effect in enumerate(effects):
            if age % _PRUNING_STEPS == 0:
                hopeful = (errors > (table[-1] - to_come[age])[:, None]).any(axis=0)
                hopeful &= self._room_before[ends] >= age
                ends, errors = ends[hopeful], errors[:, hopeful]
            if not len(ends):
                break
            errors += effect @ self._aged(ends, age).T
            table.append(np.maximum(table[-1], errors.max(axis=1)))
        changes = np.flatnonzero(np.diff(table, axis=0).any(axis=1))
        return np.array(table[: 2 + changes.max(initial=-1)])

    def miss_rates(self, effects: Array, back_offs: Array) -> Array:
        """For each length from 1, the share of windows that pass some back-off; NaN if there are none."""
        ends, errors = np.arange(len(self._w)), np.zeros((len(self._w), effects.shape[1]))
        rates, rounding = np.full(len(effects), np.nan), 1e-12 * (np.abs(effects) @ self.sizes).sum(axis=0)
        for age, effect in enumerate(effects[: self.longest]):
            errors += self._aged(ends, age) @ effect.T
            allowed = back_offs[min(age + 1, len(back_offs) - 1)] + rounding
            rates[age] = (errors[self._room_before >= age] > allowed).any(axis=1).mean()
        return rates

    def likely_ends(self, effects: Array) -> NDArray[np.intp]:
        """For each constraint, the ends of the worst windows of 1, 2, 4, ... steps."""
        ends, rows = [], effects[: self.longest]
        for doubling in range((len(rows) - 1).bit_length() + 1):
            errors = np.hstack([_convolved(rows[: 2**doubling], run) for run in self._runs])
            ends.append(errors.argmax(axis=1))
        return np.unique(ends)

    def worst(self, effects: Array, ends: NDArray[np.intp]) -> Array:
        """By age and constraint, the disturbances of the worst window among those with these ends."""
        ages, worst = np.arange(min(len(effects), self.longest)), np.zeros_like(effects)
        pasts = self._aged(ends, ages[:, None])
        errors = (effects[ages] @ pasts.transpose(0, 2, 1)).cumsum(axis=0)
        for row in np.flatnonzero(errors.max(axis=(0, 2)) > 0):
            age, end = np.unravel_index(errors[:, row].argmax(), errors[:, row].shape)
            worst[: age + 1, row] = pasts[: age + 1, end]
        return worst

    def _aged(self, ends: NDArray[np.intp], age: int | NDArray[np.intp]) -> Array:
        """The disturbances that long before these ends, or zero before the start of a run."""
        is_inside = self._room_before[ends] >= age
        return np.asarray(self._w[(ends - age) * is_inside] * is_inside[..., None])


class KnownWindows:
    """For the gain search, as `Corners` is for a set: the worst among the windows that were met so far."""

    def __init__(self, runs: Sequence[Array], Bw: Array) -> None:
        self._windows, self._entry, self._ends = Windows(runs), Bw, np.zeros(1, dtype=np.intp)
        self._explored: set[int] = set()
        self.widths: Array = 2 * np.abs(Bw) @ self._windows.sizes
        self.inner_point, self.pivot = np.zeros(Bw.shape[1]), np.zeros(len(Bw))

    def worst(self, directions: Array) -> Array:
        return self._windows.worst(directions @ self._entry, self._ends) @ self._entry.T

    def explore(self, directions: Array) -> None:
        """Make `worst` all but exact along these directions."""
        if (key := hash(directions.tobytes())) not in self._explored:
            self._explored.add(key)
            self._ends = np.union1d(self._ends, self._windows.likely_ends(directions @ self._entry))


def _convolved(effects: Array, run: Array) -> Array:
    """By constraint and end, the error of the longest window that `effects` reach. It goes block by block."""
    effects = effects[: len(run)]
    size = max(256, 4 << (len(effects) - 1).bit_length())
    stride = size - len(effects) + 1
    padded = np.pad(run.T, [(0, 0), (len(effects) - 1, -len(run) % stride)])
    blocks = np.fft.rfft(np.lib.stride_tricks.sliding_window_view(padded, size, axis=1)[:, ::stride])
    spectra = np.einsum("rwf,wbf->rbf", np.fft.rfft(effects.transpose(1, 2, 0), size), blocks)
    errors = np.fft.irfft(spectra, size)[..., len(effects) - 1 :]
    return errors.reshape(len(errors), errors.shape[1] * stride)[:, : len(run)]


def effects_of(rows: Array, dynamics: Array, Bw: Array, steps: int, negligible: float = 0.0) -> Array:
    """`rows dynamics^j Bw` for `j < steps`, or until the rows have fallen to this share of their peaks."""
    effects, peaks = [rows @ Bw], np.abs(rows)
    while len(effects) < steps:
        rows = rows @ dynamics
        peaks = np.maximum(peaks, np.abs(rows))
        if negligible and (np.abs(rows) <= negligible * peaks).all():
            break
        effects.append(rows @ Bw)
    return np.array(effects)
