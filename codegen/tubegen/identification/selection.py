"""The choice among models that a log cannot tell apart: a stable one, with the least back-off."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from tubegen.arrays import Array
from tubegen.identification.arx import Equation, fit_equation
from tubegen.identification.realisation import realise
from tubegen.identification.structures import EXACT, Scored

# By custom, a difference in BIC is very strong evidence only from about 10 on.
_CLOSE = 10.0
_LAG_LENGTHS = (1, 10, 100)  # time constants, in lengths of the log, that may stand in for an integrator
_WORTH_A_STATE = 0.02  # the share of the back-off that a further state must save


def choose_equations(runs: Sequence[Array], rankings: Sequence[Sequence[Scored]]) -> list[Equation]:
    choices = [list(_plausible(runs, ranking)) for ranking in rankings]
    chosen = [equations[0] for equations in choices]
    for output, equations in enumerate(choices):
        trials = ([*chosen[:output], equation, *chosen[output + 1 :]] for equation in equations)
        chosen = min(trials, key=_drawbacks)
    return chosen


def _plausible(runs: Sequence[Array], ranking: Sequence[Scored]) -> Iterator[Equation]:
    for score, structure in ranking:
        if (slack := ranking[0].score + _CLOSE - score) < 0:
            return
        yield (free := fit_equation(runs, structure))
        for length in _LAG_LENGTHS if _own_slowest_pole(free) >= 1 else ():
            held = fit_equation(runs, structure, pole=1 - 1 / (length * free.rows))
            if 2 * free.rows * math.log(_typical_error(held) / _typical_error(free)) <= slack:
                yield held
                break


def _own_slowest_pole(equation: Equation) -> float:
    return float(np.abs(np.roots([1, *-equation.weights[:, equation.structure.output]])).max())


def _typical_error(equation: Equation) -> float:
    return math.sqrt(equation.squared_error / equation.rows + EXACT**2)


def _drawbacks(equations: Sequence[Equation]) -> tuple[int, float]:
    model = realise(equations)
    if not model.is_stable:
        return 1 + sum(_own_slowest_pole(equation) >= 1 for equation in equations), len(model.A)
    errors = np.array([_typical_error(equation) for equation in equations])
    back_offs = model.back_offs(np.where(errors > 2 * EXACT, errors, 0.0))
    return 0, float(np.log(back_offs + EXACT).sum()) + _WORTH_A_STATE * len(model.A)
