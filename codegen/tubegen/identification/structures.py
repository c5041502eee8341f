"""The search for each output's order and delays, by the Bayesian information criterion (BIC)."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tubegen.arrays import Array
from tubegen.identification.arx import Structure, Window
from tubegen.identification.regression import Regression

MOST_ORDER = 8
MOST_STATES = 100
ROWS_PER_WEIGHT = 3
# In units of a signal's spread. A smaller error is rounding, and no reason for a larger model.
EXACT = 1e-10
_USUAL_DELAY = 6
# Among many delays one fits by chance, and each step of it is a state. A step costs less than a weight.
_DELAY_PRICES = np.array([2 * math.log1p(d) + 1.5 * max(d - _USUAL_DELAY, 0) for d in range(MOST_STATES)])
_COMMON_SHARE = 0.6  # of the rows, on which all candidates are compared
_MOST_SWEEPS = 6


class Scored(NamedTuple):
    score: float
    structure: Structure


class Ranking(NamedTuple):
    candidates: list[Scored]  # the best first
    is_cut_short: bool  # the log points to a longer dead time than it can confirm


def rank_structures(runs: Sequence[Array], outputs: int) -> list[Ranking]:
    """For each output, the best structure of each order, with and without the other outputs' pasts."""
    drivers = runs[0].shape[1] - outputs
    spare = _spare_rows(runs, outputs)
    usual = min(MOST_ORDER + _USUAL_DELAY, spare)
    order = min(MOST_ORDER, usual, max(MOST_STATES // outputs, 1))
    # A far look must not cost rows, so it takes the inputs to have rested before each run.
    far = max(usual, min(MOST_STATES, max(map(len, runs)) // 3))
    survey = Regression(runs, [order] * outputs + [far] * drivers, usual)
    rankings = []
    for output in range(outputs):
        candidates = _Search(survey, output, outputs).ranked()
        wanted = candidates[0].structure.memory
        reach = usual if wanted <= usual else min(wanted + MOST_ORDER, far, spare)
        if any(candidate.structure.memory > usual for candidate in candidates):
            regression = Regression(runs, [order] * outputs + [reach] * drivers, reach)
            candidates = _Search(regression, output, outputs).ranked()
        rankings.append(Ranking(candidates, is_cut_short=wanted > reach))
    return rankings


def _spare_rows(runs: Sequence[Array], outputs: int) -> int:
    """How many rows at the start of each run may serve as a past only."""
    lengths = np.array([len(run) for run in runs])
    least = max(_COMMON_SHARE * np.sum(lengths - 1), ROWS_PER_WEIGHT * (runs[0].shape[1] - outputs + 2))
    spare = sum(np.maximum(lengths - skipped, 0).sum() >= least for skipped in range(1, MOST_STATES + 1))
    # A step test may have its only move in the first rows, and the fit must see it.
    for signal in range(outputs, runs[0].shape[1]):
        moves = np.concatenate([np.flatnonzero(np.diff(run[:-1, signal])) + 1 for run in runs])
        spare = min(spare, moves.max()) if len(moves) else spare
    return max(int(spare), 1)


class _Search:
    def __init__(self, regression: Regression, output: int, outputs: int) -> None:
        self._regression, self._output, self._outputs = regression, output, outputs
        self._drivers = range(outputs, len(regression.reaches))

    def ranked(self) -> list[Scored]:
        found = [
            *self._each_order(coupled=False),
            *(self._each_order(coupled=True) if self._outputs > 1 else ()),
        ]
        return sorted((one for one in found if math.isfinite(one.score)), key=lambda one: one.score)

    def _each_order(self, coupled: bool) -> Iterator[Scored]:
        last: list[tuple[Window, ...]] = []
        for order in range(1, self._regression.reaches[self._output] + 1):
            pasts = [Window(0, order if coupled or i == self._output else 0) for i in range(self._outputs)]
            # A descent can get stuck, so start from no taps, from prompt ones, and from the last order's.
            starts = [(Window(0, taps),) * len(self._drivers) for taps in (0, order)] + last
            descents = (self._descend(Structure(self._output, (*pasts, *start))) for start in starts)
            best = min(descents, key=lambda one: one.score)
            last = [best.structure.windows[self._outputs :]]
            yield best

    def _descend(self, structure: Structure) -> Scored:
        score, settled = math.inf, 0
        for signal in list(self._drivers) * _MOST_SWEEPS:
            score, better = self._best_window(structure, signal)
            settled = settled + 1 if better == structure else 1
            structure = better
            if settled == len(self._drivers):
                break
        return Scored(score, structure)

    def _best_window(self, structure: Structure, signal: int) -> Scored:
        others, rows = structure.with_window(signal, Window(0, 0)), self._regression.rows
        errors = self._regression.window_errors(self._output, others.terms, signal, MOST_ORDER)
        weights = len(others.terms) + 2 + np.arange(errors.shape[1])
        # The factor on the usual price keeps a short log from fitting its own noise.
        price = weights * math.log(rows) * rows / np.maximum(rows - weights - 1, 1)
        scores = (
            rows * np.log(errors / rows + EXACT**2)
            + np.where(ROWS_PER_WEIGHT * weights <= rows, price, np.inf)
            + _DELAY_PRICES[: len(errors), None]
            + sum(_DELAY_PRICES[window.delay] for window in others.windows)
        )
        delay, extra_taps = divmod(int(scores.argmin()), scores.shape[1])
        return Scored(float(scores.min()), others.with_window(signal, Window(delay, extra_taps + 1)))
