"""One output as a weighted sum of past signals and an offset. The outputs come first among the signals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from tubegen.arrays import Array
from tubegen.identification.regression import Term, lagged


class Window(NamedTuple):
    """The lags `delay + 1` to `delay + taps` of a signal."""

    delay: int
    taps: int


@dataclass(frozen=True)
class Structure:
    output: int
    windows: tuple[Window, ...]  # one for each signal

    @property
    def order(self) -> int:
        return self.windows[self.output].taps

    @property
    def terms(self) -> list[Term]:
        return [
            (signal, delay + tap + 1)
            for signal, (delay, taps) in enumerate(self.windows)
            for tap in range(taps)
        ]

    @property
    def memory(self) -> int:
        """The furthest lag, which is also the number of states."""
        return max(delay + taps for delay, taps in self.windows)

    def with_window(self, signal: int, window: Window) -> "Structure":
        return Structure(self.output, (*self.windows[:signal], window, *self.windows[signal + 1 :]))


@dataclass(frozen=True)
class Equation:
    structure: Structure
    weights: Array  # a row for each lag from 1 on, and a column for each signal
    offset: float
    squared_error: float
    rows: int


def fit_equation(runs: Sequence[Array], structure: Structure, pole: float | None = None) -> Equation:
    """Least squares over every row that has its whole past. If a `pole` is given, the output has it."""
    terms, memory = structure.terms, structure.memory
    table = np.vstack(
        [
            lagged(run, [*terms, (structure.output, 0)], range(memory, len(run)))
            for run in runs
            if len(run) > memory
        ]
    )
    means = table.mean(axis=0)
    past, present = table[:, :-1] - means[:-1], table[:, -1] - means[-1]
    fixed, free = np.zeros(len(terms)), np.eye(len(terms))
    if pole is not None:
        condition = np.array([pole**-lag if signal == structure.output else 0.0 for signal, lag in terms])
        fixed, free = condition / (condition @ condition), null_space(condition[None])
    solution = fixed + free @ np.linalg.lstsq(past @ free, present - past @ fixed, rcond=1e-12)[0]
    weights = np.zeros((memory, len(structure.windows)))
    for (signal, lag), weight in zip(terms, solution, strict=True):
        weights[lag - 1, signal] = weight
    squared_error = float(np.sum((present - past @ solution) ** 2))
    return Equation(structure, weights, float(means[-1] - means[:-1] @ solution), squared_error, len(table))
