"""The search for each output's order and delays, by the Bayesian information criterion (BIC)."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tubegen.identification.arx import Structure, Window
from tubegen.identification.record import EXACT, Record
from tubegen.identification.regression import Regression

MOST_ORDER = 8
MOST_STATES = 100
ROWS_PER_WEIGHT = 3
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


def rank_structures(record: Record, orders: Sequence[int] = range(1, MOST_ORDER + 1)) -> list[Ranking]:
    """For each output, the best structure of each order. It takes the pasts of all the record's outputs."""
    outputs, drivers = record.outputs, record.drivers.shape[1]
    spare = spare_rows(record)
    usual = min(MOST_ORDER + _USUAL_DELAY, spare)
    order = min(max(orders), usual, max(MOST_STATES // outputs, 1))
    orders = [each for each in orders if each <= order]
    # A far look must not cost rows, so it takes the inputs to have rested before each run.
    far = max(usual, min(MOST_STATES, (int(record.ages.max()) + 1) // 3))
    survey = Regression(record, [order] * outputs + [far] * drivers, usual)
    rankings = []
    for output in range(outputs):
        candidates = _Search(survey, output, outputs).ranked(orders)
        wanted = candidates[0].structure.memory if candidates else 0
        reach = usual if wanted <= usual else min(wanted + MOST_ORDER, far, spare)
        if any(candidate.structure.memory > usual for candidate in candidates):
            regression = Regression(record, [order] * outputs + [reach] * drivers, reach)
            candidates = _Search(regression, output, outputs).ranked(orders)
        rankings.append(Ranking(candidates, is_cut_short=wanted > reach))
    return rankings


def spare_rows(record: Record) -> int:
    """How many rows at the start of each run may serve as a past only."""
    ages, drivers = record.ages, record.drivers.shape[1]
    least = max(_COMMON_SHARE * np.count_nonzero(ages), ROWS_PER_WEIGHT * (drivers + 2))
    spare = sum(np.count_nonzero(ages >= skipped) >= least for skipped in range(1, MOST_STATES + 1))
    # A step test may have its only move in the first rows, and the fit must see it.
    for has_moved in (record.moves[:-1] != 0).T & (ages[1:] > 0):
        spare = min(spare, ages[:-1][has_moved].max()) if has_moved.any() else spare
    return max(int(spare), 1)


class _Search:
    def __init__(self, regression: Regression, output: int, outputs: int) -> None:
        self._regression, self._output, self._outputs = regression, output, outputs
        self._drivers = range(outputs, len(regression.reaches))

    def ranked(self, orders: Sequence[int]) -> list[Scored]:
        found = (one for one in self._each_order(orders) if math.isfinite(one.score))
        return sorted(found, key=lambda one: one.score)

    def _each_order(self, orders: Sequence[int]) -> Iterator[Scored]:
        last: list[tuple[Window, ...]] = []
        for order in orders:
            pasts = [Window(0, order)] * self._outputs
            # A descent can get stuck, so start from no taps, from prompt ones, and from the last order's.
            starts = [(Window(0, taps),) * len(self._drivers) for taps in (0, order)] + last
            starts = starts[:1] if len(self._drivers) == 1 else starts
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
