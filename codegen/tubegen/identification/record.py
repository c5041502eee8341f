"""A log as the fit sees it: scaled signals, with the runs one after another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from tubegen.arrays import Array

Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.int64]

# In units of a signal's spread. A smaller error is rounding, and no reason for a larger model.
EXACT = 1e-10


@dataclass(frozen=True, eq=False)
class Record:
    """The outputs come first among the signals. The drivers are the inputs and the measured disturbances."""

    signals: Array
    ages: Indices  # how many rows of its run come before each row
    outputs: int

    @classmethod
    def of_runs(cls, runs: Sequence[Array], outputs: int) -> "Record":
        return cls(np.vstack(runs), np.concatenate([np.arange(len(run)) for run in runs]), outputs)

    def __len__(self) -> int:
        return len(self.signals)

    @property
    def readings(self) -> Array:
        return self.signals[:, : self.outputs]

    @property
    def drivers(self) -> Array:
        return self.signals[:, self.outputs :]

    @cached_property
    def spans(self) -> list[slice]:
        starts = np.flatnonzero(self.ages == 0).tolist()
        return [slice(start, stop) for start, stop in zip(starts, [*starts[1:], len(self)], strict=True)]

    @property
    def runs(self) -> list[Array]:
        return [self.signals[span] for span in self.spans]

    @property
    def moves(self) -> Array:
        """Each driver's change from the row before, within a run."""
        return np.diff(self.drivers, axis=0, prepend=0.0) * (self.ages > 0)[:, None]

    def of_output(self, output: int) -> "Record":
        return replace(self, signals=np.column_stack([self.readings[:, output], self.drivers]), outputs=1)

    def between(self, rows: slice) -> "Record":
        ages = self.ages[rows]
        return Record(self.signals[rows], np.minimum(ages, np.arange(len(ages))), self.outputs)

    def part(self, kept: Mask) -> "Record":
        """A run ends wherever a row is dropped."""
        rows = np.flatnonzero(kept)
        is_first = (self.ages[rows] == 0) | (np.diff(rows, prepend=-2) > 1)
        return Record.of_runs(np.split(self.signals[rows], np.flatnonzero(is_first)[1:]), self.outputs)

    def past(self, rows: Indices, signals: Indices, lags: Indices) -> Array:
        """A column for each pair of a signal and a lag. Before a run, its first row is taken to have held."""
        return np.asarray(self.signals[rows[:, None] - np.minimum(lags, self.ages[rows, None]), signals])
