"""The choice among candidates, by their errors on rows that were left out of the fit.

A score is the mean logarithm of the root mean square errors, over the outputs and the look-aheads. So a
difference of 0.02 is 2% of the error.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from tqdm import tqdm

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.identification.candidates import Candidate, armax_series, arx_series, subspace_series
from tubegen.identification.held_out import FOLDS, held_out_errors, own_errors
from tubegen.identification.model import Model, side_by_side
from tubegen.identification.predictions import noise_response
from tubegen.identification.record import EXACT, Indices, Mask, Record
from tubegen.identification.refinement import refine
from tubegen.identification.structures import rank_structures
from tubegen.problem import control

_LOOK_AHEADS = (1, 3, 10, 20)
_PATIENCE = 2  # further orders that are tried after the last one that helped
_HELPS = 0.02
# What each costs, in units of the score.
_A_STATE, _AN_ORDER, _A_FREE_GAIN, _INSTABILITY = 0.002, 0.01, 0.01, 0.1
_A_FULL_RANGE = 0.3  # taken by the worst-case tube, with no feedback
_SET_WIDTH = 8  # of a noise set, in root mean square errors


@dataclass(frozen=True, eq=False)
class Tried:
    kinds: list[str]  # for each output
    orders: list[int]
    model: Model
    without: list[Model]  # each fold
    errors: Array  # held out


def choose_model(record: Record, labels: Indices, inputs: int) -> tuple[Tried, list[bool]]:
    """Also says of each output whether the log points to a longer dead time than it can confirm.

    Each output first gets a model of its own. A model of them all must be clearly better than those.
    """
    contests = [_Contest(record.of_output(output), labels, inputs) for output in range(record.outputs)]
    singles = [each.winner() for each in tqdm(contests, "models", leave=False, delay=2, disable=None)]
    cut_short = [each.is_cut_short for each in contests]
    if record.outputs == 1:
        return singles[0], cut_short
    apart = Tried(
        [each.kinds[0] for each in singles],
        [each.orders[0] for each in singles],
        side_by_side([each.model for each in singles]),
        [side_by_side(models) for models in zip(*(each.without for each in singles), strict=True)],
        np.concatenate([each.errors for each in singles], axis=2),
    )
    return _Contest(record, labels, inputs).winner(apart), cut_short


class _Contest:
    def __init__(self, record: Record, labels: Indices, inputs: int) -> None:
        self._record, self._labels, self._inputs = record, labels, inputs
        self._look_aheads = [k for k in _LOOK_AHEADS if k == 1 or np.mean(record.ages >= 2 * k) > 0.2]
        self._rankings = rank_structures(record)
        self.is_cut_short = any(ranking.is_cut_short for ranking in self._rankings)
        self._found: list[Tried] = []

    def winner(self, holder: Tried | None = None) -> Tried:
        self._found = [holder] if holder else []
        if all(ranking.candidates for ranking in self._rankings):
            self._enter(arx_series(self._record, self._rankings))
        if not self._is_exact(self._ranked()[0]):
            self._enter(armax_series(self._record, self._rankings))
            self._enter(subspace_series(self._record, self._ranked()[0].model.delays.min(axis=0).tolist()))
        best, *others = self._ranked()
        stable = next((each for each in others if each.model.is_stable), None)
        if stable and not best.model.is_stable and not self._clearly_beats(best, stable):
            best = stable
        if holder and self._is_usable(holder.model) and not self._clearly_beats(best, holder):
            return holder
        if best is holder or self._is_exact(best):
            return best
        # On a short log this mostly fits the noise, so it too has to prove itself.
        rivals = [each for each in self._ranked() if each is not best and each is not holder]
        refined = map(self._refined, [best, *rivals[:1]])
        return self._ranked([best, *(each for each in refined if self._clearly_beats(each, best))])[0]

    def _enter(self, series: Iterable[Candidate]) -> None:
        """A series ends where larger models no longer help, or where the log is too poor for them."""
        order, errors, ages = 0, None, self._record.ages
        with suppress(np.linalg.LinAlgError, ArgumentError):
            for candidate in series:
                if errors is not None and candidate.orders[0] > order + _PATIENCE:
                    return
                if self._found and 2 * np.sum(ages >= candidate.model.lead) <= np.count_nonzero(ages):
                    return
                own = own_errors(candidate.model, self._record, self._look_aheads)
                if errors is None or np.diff(_scores([own, errors]))[0] > _HELPS:
                    order, errors = candidate.orders[0], own
                # Held-out errors are hardly ever smaller than a model's own, so most need no further fits.
                at_best = Tried(
                    [candidate.kind] * self._record.outputs, candidate.orders, candidate.model, [], own
                )
                if candidate.kind == "ARX" or self._ranked([*self._found, at_best])[0] is at_best:
                    without = [candidate.recipe(self._labels != fold) for fold in range(FOLDS)]
                    self._found.append(replace(at_best, without=without, errors=self._held_out(without)))

    def _refined(self, tried: Tried) -> Tried:
        def on_many_steps(model: Model, fitted: Mask) -> Model:
            return refine(model, self._record, fitted, self._look_aheads)

        without = [on_many_steps(model, self._labels != fold) for fold, model in enumerate(tried.without)]
        model = on_many_steps(tried.model, self._labels >= 0)
        kinds = [f"many-step {kind}" for kind in tried.kinds]
        return replace(tried, kinds=kinds, model=model, without=without, errors=self._held_out(without))

    def _held_out(self, without: Sequence[Model]) -> Array:
        return held_out_errors(without, self._record, self._labels, self._look_aheads)

    def _ranked(self, field: Sequence[Tried] | None = None) -> list[Tried]:
        field = field or self._found
        costs = _scores([each.errors for each in field]) + [self._drawbacks(each) for each in field]
        return [field[place] for place in np.argsort(costs, kind="stable")]

    def _drawbacks(self, tried: Tried) -> float:
        model = tried.model
        size = _A_STATE * model.states / len(model.C) + _AN_ORDER * float(np.mean(tried.orders))
        size += _A_FREE_GAIN * float(np.mean([kind != "ARX" for kind in tried.kinds]))
        cost = size + _A_FULL_RANGE * self._tube_share(tried) + _INSTABILITY * (not model.is_stable)
        return cost if self._is_usable(model) else cost + 1e3

    def _tube_share(self, tried: Tried) -> float:
        """A model that follows a slow drift predicts a little better, and may leave a controller no room."""
        noise = _SET_WIDTH * np.sqrt(np.nanmean(tried.errors[0] ** 2, axis=0))
        steps = 500 if tried.model.slowest_pole < 1.01 else 20  # lest it overflow
        widths = np.abs(noise_response(tried.model, steps)).sum(axis=0) @ noise
        return float(np.minimum(widths / np.ptp(self._record.readings, axis=0), 1.0).mean())

    def _is_usable(self, model: Model) -> bool:
        return model.is_stable or not control.unreached_mode(model.A, model.B[:, : self._inputs])

    def _is_exact(self, tried: Tried) -> bool:
        return bool(_scores([tried.errors[:1]])[0] < np.log(100 * EXACT)) and self._is_usable(tried.model)

    def _clearly_beats(self, one: Tried, other: Tried) -> bool:
        """By more than the standard error of the difference from fold to fold."""
        pair = [one.errors, other.errors]
        leads = [
            np.diff(_scores([errors[:, self._labels == fold] for errors in pair]))[0] for fold in range(FOLDS)
        ]
        lead = min(np.diff(_scores(pair))[0], np.mean(leads)) + self._drawbacks(other) - self._drawbacks(one)
        return bool(lead > _HELPS + np.std(leads, ddof=1) / np.sqrt(FOLDS))


def _scores(errors: Sequence[Array]) -> Array:
    """Over the rows that all of them predict."""
    common = ~np.asarray(np.isnan(errors).any(axis=0))
    squares = np.where(common, np.square(errors), 0.0).sum(axis=2) / np.maximum(common.sum(axis=1), 1)
    is_judged = common.any(axis=1)
    return np.asarray(np.log(squares + EXACT**2)[:, is_judged].sum(axis=1) / max(2 * is_judged.sum(), 1))
