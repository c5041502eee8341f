"""A quadratic stage cost that is fitted to the observed ones."""

import numpy as np
from numpy.typing import NDArray

from tubegen.arrays import Array
from tubegen.learning.costs import CostSignals, StatedCost
from tubegen.learning.experience import Stretch

_MOST_ROWS, _BLOCK, _ROWS_FOR_EACH_TERM, _MOST_TERMS = 1500, 10, 4, 250
# A richer form has to cut the error to this share. Below `_EXACT` of the costs' spread, none is tried.
_CLEARLY_BETTER, _EXACT = 0.8, 1e-10
# Of the strongest combination of terms: how weak one may be and still be fitted.
_WEAKEST, _WEAKEST_IF_EXACT = 1e-3, 1e-7
_STATED, _DIAGONAL, _FULL, _WITH_AIMS = range(4)


class FittedCost:
    """The simplest form that explains the costs: the stated one, rescaled; that with a square and a slope in
    each signal; with all their products; or with the references as signals too.

    A closed loop ties the action to the state, so only a simple form says what another action would cost.
    """

    def __init__(self, signals: CostSignals, seen: Stretch) -> None:
        self._signals, self._stated = signals, StatedCost(signals, signals.stated)
        seen = seen[:: -(-len(seen) // _MOST_ROWS)]
        variables = self._variables(seen.stages, seen.references)
        self._middle, self._varies = np.median(variables, axis=0), np.ptp(variables, axis=0) > 0
        distances = np.abs(variables - self._middle)
        self._units = np.where(self._varies, distances.mean(axis=0), 1.0)
        # A start from afar would otherwise decide the fit alone.
        weights = 1 / (1 + ((distances / self._units) ** 2).mean(axis=1))
        is_odd, costs = np.arange(len(seen)) // _BLOCK % 2 == 1, seen.costs * weights
        spread = np.sum((costs - weights * np.average(seen.costs, weights=weights**2)) ** 2)
        least = np.inf
        for form in (_STATED, _DIAGONAL, _FULL, _WITH_AIMS):
            most = min(len(seen) / 2 / _ROWS_FOR_EACH_TERM, _MOST_TERMS)
            if least <= _EXACT * spread or (form > _DIAGONAL and self._term_count(form) > most):
                break
            terms = self._terms(form, seen.stages, seen.references) * weights[:, None]
            for weakest in (_WEAKEST_IF_EXACT, _WEAKEST):
                halves = [_fit(terms[part], costs[part], weakest)[0] for part in (is_odd, ~is_odd)]
                error = np.sum((costs - np.where(is_odd, terms @ halves[1], terms @ halves[0])) ** 2)
                if error <= _EXACT * spread:
                    break
            if form == _STATED or error < _CLEARLY_BETTER * least:
                least, self._form, (self._coefficients, unseen) = error, form, _fit(terms, costs, weakest)
                unknown = np.sqrt(spread) * unseen * (error > _EXACT * spread or form > _DIAGONAL)
                self._doubts = np.column_stack([(halves[0] - halves[1]) / 2, unknown])
        # Of the costs' variance, in steps that the fit has not seen.
        self.explained = max(1 - float(least / spread), 0.0) if np.ptp(seen.costs) > 0 else 0.0

    def __call__(self, stages: Array, references: Array) -> Array:
        return self._terms(self._form, stages, references) @ self._coefficients

    def doubt(self, stages: Array, references: Array) -> Array:
        """The distance between two runs' results is the standard error that the fit adds to their difference.

        It comes from two fits to alternate blocks of steps, and from the terms that the steps left open.
        """
        return np.asarray(self._terms(self._form, stages, references).mean(axis=0) @ self._doubts)

    def _variables(self, stages: Array, references: Array) -> Array:
        return np.hstack([self._signals.errors(stages, references), self._signals.aims(stages, references)])

    def _used(self, form: int) -> NDArray[np.intp]:
        return np.flatnonzero(self._varies[: None if form == _WITH_AIMS else len(self._signals.rows)])

    def _term_count(self, form: int) -> int:
        return len(self._used(form)) * (len(self._used(form)) + 3) // 2

    def _terms(self, form: int, stages: Array, references: Array) -> Array:
        terms = [np.ones(len(stages)), self._stated(stages, references)]
        if form > _STATED:
            x = ((self._variables(stages, references) - self._middle) / self._units)[:, self._used(form)]
            rows, columns = (np.diag_indices if form == _DIAGONAL else np.triu_indices)(x.shape[1])
            terms += [x, x[:, rows] * x[:, columns]]
        return np.column_stack(terms)


def _fit(terms: Array, costs: Array, weakest: float) -> tuple[Array, Array]:
    """The coefficients, and a column for each change of them that these steps hardly feel.

    The first two terms explain what they can, and the others take the least part that does the rest.
    """
    coefficients, lengths = np.zeros(terms.shape[1]), np.linalg.norm(terms, axis=0)
    lengths[lengths == 0] = 1.0
    for count in sorted({2, terms.shape[1]}):
        left, widths, axes = np.linalg.svd(terms[:, :count] / lengths[:count], full_matrices=False)
        is_seen, axes = (
            widths > (weakest if count > 2 else _WEAKEST_IF_EXACT) * widths[0],
            axes / lengths[:count],
        )
        coefficients[:count] += (
            (costs - terms @ coefficients) @ left[:, is_seen] / widths[is_seen] @ axes[is_seen]
        )
    return coefficients, axes[~is_seen].T
