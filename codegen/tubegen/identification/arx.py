"""One output as a weighted sum of past signals and an offset. The outputs come first among the signals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, null_space

from tubegen.arrays import Array
from tubegen.identification.model import Model
from tubegen.identification.record import Mask, Record
from tubegen.identification.regression import Term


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


def fit_arx(
    record: Record, fitted: Mask, structures: Sequence[Structure], pole: float | None = None
) -> Model:
    """Least squares over the `fitted` rows that have their whole past, with a structure for each output.

    An output whose own past would make it unstable gets `pole` instead, if that is given. Each output has a
    chain of states, where the `k`-th holds what the past adds to it `k` steps on. `A - L C` only shifts the
    chains, so the predictor forgets its start within the longest of them.
    """
    equations = []
    for structure in structures:
        equation = _equation(record, fitted, structure, None)
        if pole is not None and np.abs(np.roots([1, *-equation[:, structure.output]])).max() >= pole:
            equation = _equation(record, fitted, structure, pole)
        equations.append(equation)
    weights, used = np.vstack(equations), np.vstack([_table(each, 1.0, 1.0) for each in structures])
    shift = block_diag(*(np.eye(each.memory, k=1) for each in structures))
    C = block_diag(*(np.eye(1, each.memory) for each in structures))
    return Model(
        np.hstack([shift + weights[:, : len(C)] @ C, weights]),
        C,
        np.hstack([used[:, : len(C)] @ C, used]) > 0,
        max(each.memory for each in structures),
    )


def _equation(record: Record, fitted: Mask, structure: Structure, pole: float | None) -> Array:
    terms = structure.terms
    rows = np.flatnonzero(fitted & (record.ages >= structure.memory))
    table = record.past(rows, *np.array([*terms, (structure.output, 0)]).T)
    means = table.sum(axis=0) / max(len(rows), 1)
    past, present = table[:, :-1] - means[:-1], table[:, -1] - means[-1]
    fixed, free = np.zeros(len(terms)), np.eye(len(terms))
    if pole is not None:
        condition = np.array([pole**-lag if signal == structure.output else 0.0 for signal, lag in terms])
        fixed, free = condition / (condition @ condition), null_space(condition[None])
    solution = fixed + free @ np.linalg.lstsq(past @ free, present - past @ fixed, rcond=1e-12)[0]
    return _table(structure, solution, means[-1] - means[:-1] @ solution)


def _table(structure: Structure, weights: Array | float, offset: float) -> Array:
    """A row for each lag from 1 on, and a column for each signal and for the offset."""
    table = np.zeros((structure.memory, len(structure.windows) + 1))
    signals, lags = np.array(structure.terms).T
    table[lags - 1, signals], table[0, -1] = weights, offset
    return table
