"""The kinds of model that are tried, each as a series from small to large."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy.signal import lfilter

from tubegen.identification.arx import Structure, fit_arx
from tubegen.identification.model import Model
from tubegen.identification.record import Mask, Record
from tubegen.identification.refinement import refine
from tubegen.identification.structures import ROWS_PER_WEIGHT, Ranking, rank_structures, spare_rows
from tubegen.identification.subspace import Subspace
from tubegen.problem import control

_MOST_ARMAX_ORDER = 6
_MOST_WINDOW = 20
_LAG_LENGTHS = (1, 10, 100)  # time constants, in lengths of the log, that may stand in for an integrator


@dataclass(frozen=True, eq=False)
class Candidate:
    kind: str
    orders: list[int]  # for each output
    recipe: Callable[[Mask], Model]  # fits the rows that it is given
    model: Model  # of all rows


def arx_series(record: Record, rankings: Sequence[Ranking]) -> Iterator[Candidate]:
    """The best by BIC. If that is unstable, also the same with a slow lag in place of such a pole."""
    structures = [ranking.candidates[0].structure for ranking in rankings]
    for length in (None, *_LAG_LENGTHS):
        pole = length and 1 - 1 / (length * len(record))
        recipe = partial(fit_arx, record, structures=structures, pole=pole)
        yield (found := _candidate("ARX", [each.order for each in structures], recipe, record))
        if length is None and found.model.is_stable:
            return


def armax_series(record: Record, rankings: Sequence[Ranking]) -> Iterator[Candidate]:
    """Each order's ARX fit, refined with `L` set free. The dead times are then searched for again."""
    by_order = [{each.order: each for _, each in ranking.candidates} for ranking in rankings]
    for order in range(1, _MOST_ARMAX_ORDER + 1):
        if not all(order in each for each in by_order):
            return
        structures, orders = [each[order] for each in by_order], [order] * record.outputs
        yield (first := _candidate("ARMAX", orders, partial(_armax, record, structures), record))
        if record.outputs > 1:
            continue
        whitened, settled = _whitened(record, first.model)
        for _, structure in rank_structures(whitened.part(settled), [order])[0].candidates:
            if structure != structures[0] and structure.memory <= spare_rows(record):
                yield _candidate(
                    "ARMAX", orders, partial(_rewhitened, record, structure, first.model), record
                )


def subspace_series(record: Record, delays: Sequence[int]) -> Iterator[Candidate]:
    width, outputs = record.signals.shape[1], record.outputs
    window = min(_MOST_WINDOW, max(len(record) // (5 * width), 3), 3 * spare_rows(record))

    @cache
    def shown(fitted: bytes) -> Subspace:
        return Subspace(record, np.frombuffer(fitted, dtype=bool), delays, window)

    def recipe(order: int, fitted: Mask) -> Model:
        return refine(shown(fitted.tobytes()).model(order), record, fitted, [1])

    for order in range(max(outputs, 2), min(4 + 3 * outputs, window * outputs) + 1):
        if ROWS_PER_WEIGHT * order * (width + 1) <= record.readings.size:
            yield _candidate("subspace", [order] * outputs, partial(recipe, order), record)


def _candidate(kind: str, orders: list[int], recipe: Callable[[Mask], Model], record: Record) -> Candidate:
    return Candidate(kind, orders, recipe, recipe(np.ones(len(record), dtype=bool)))


def _armax(record: Record, structures: Sequence[Structure], fitted: Mask) -> Model:
    return refine(fit_arx(record, fitted, structures), record, fitted, [1])


def _rewhitened(record: Record, structure: Structure, first: Model, fitted: Mask) -> Model:
    """Starts from an ARX fit to the whitened signals, with the predictor's poles of `first`."""
    whitened, settled = _whitened(record, first)
    guess = fit_arx(whitened, fitted & settled, [structure])
    L = guess.L.copy()
    L[: structure.order] -= first.predictor[: structure.order, :1]
    return refine(guess.with_gain(L), record, fitted, [1])


def _whitened(record: Record, model: Model) -> tuple[Record, Mask]:
    """Sensor noise misleads least squares about lags and dead times, unless the signals are filtered so.

    The mask has the rows at which the filter has settled.
    """
    denominator = np.array([1.0, *-model.predictor[:, 0]])
    runs = [run[0] + lfilter([denominator.sum()], denominator, run - run[0], axis=0) for run in record.runs]
    settling = min(math.ceil(2 / (1 - control.spectral_radius(model.predictor))), spare_rows(record) // 4)
    return replace(record, signals=np.vstack(runs)), record.ages >= settling
