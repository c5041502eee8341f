"""A gain under which the tube fits, or the reason that none was found."""

import math

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError, TubeError
from tubegen.problem.problem import Problem
from tubegen.tube.gain_search import Design, GainSearch
from tubegen.tube.tightening import refusal_of

# A tube that takes all the room leaves a terminal set that no number of rows determines.
_FULLEST = 0.99


def fit_gain(problem: Problem, *, move_center: bool = False) -> Problem:
    """`problem` with a `K` under which the tube fits; `move_center` frees `terminal_center` too.

    A problem that fits is returned as it is. If the search finds no such `K`, the `TubeError` has the
    `factor` by which `W` must shrink, the `constraint` that decides it, and the shrunk `problem`.
    """
    if not isinstance(problem, Problem):
        raise ArgumentError("problem must be a tubegen.Problem; read a file with Problem.from_file(path)")
    if not isinstance(move_center, bool | np.bool_):
        raise ArgumentError(f"move_center must be True or False; got {move_center!r:.80}")
    if _fits_already(problem):
        return problem
    if problem.replay:
        raise ArgumentError(
            "fit_gain searches for a worst-case tube; a Loop chooses the gain of its replay tube"
        )
    if "K" in problem.blocks.expressions:
        raise ArgumentError("K is an expression, which fit_gain cannot search; give K as numbers, or None")

    search, designs = GainSearch(problem, move_center or problem.terminal_set == "tracking"), []
    for start in search.starts():
        designs.append(search.improve(start))
        if designs[-1].share <= _FULLEST and not refusal_of(fit := _apply(problem, designs[-1], move_center)):
            return fit
    if not designs:
        raise ArgumentError("no K stabilises the plant (A, B); add an input that drives its unstable modes")
    designs.sort(key=lambda design: design.share)
    for design in designs:
        if _FULLEST < design.share <= 1 and not refusal_of(fit := _apply(problem, design, move_center)):
            return fit
    raise _nothing_fits(problem, designs[0], search.corners.inner_point, move_center)


def _fits_already(problem: Problem) -> bool:
    # The compiler lets a near miss through to the C, which then refuses it.
    if (
        problem.terminal_set is True
        and GainSearch(problem, move_center=False).assess(problem.K).share > 1 + 1e-11
    ):
        return False
    return not refusal_of(problem)


def _apply(problem: Problem, design: Design, move_center: bool) -> Problem:
    """The search does not see the gain on lasting modes, which stays as it was."""
    K = design.K + (problem.K - design.K) @ problem.modes.lasting
    if move_center and problem.terminal_set is True:
        return problem.replace(K=K, terminal_center=tuple(np.split(design.center, [len(problem.A)])))
    return problem.replace(K=K)


def _nothing_fits(problem: Problem, best: Design, pivot: Array, move_center: bool) -> TubeError:
    row = int(best.shares.argmax())
    named = f"constraint {row} ({problem.constraints.names[row]})"
    advice = "widen that constraint"
    if problem.terminal_set is True and not move_center:
        advice += ", or pass move_center=True"
    if best.share == np.inf:
        return TubeError(
            f"no K was found under which the tube fits, however far W shrinks: {named} leaves no room "
            f"even for a single point of W. To make room, {advice}",
            constraint=row,
        )
    closest = _apply(problem, best, move_center)
    for fullness in (_FULLEST, 0.9, 0.5):
        factor = _rounded_down(fullness / max(best.share, _FULLEST))
        shrunk = closest.replace(disturbance=problem.blocks.W.shrunk(factor, pivot))
        if not (refusal := refusal_of(shrunk)):
            toward = f" toward its point {pivot.tolist()}" if pivot.any() else ""
            return TubeError(
                f"no K was found under which the tube fits: W must shrink{toward} by the factor {factor:g}, "
                f"and {named} decides that. Shrink W, {advice}",
                factor=factor,
                constraint=row,
                problem=shrunk,
            )
    assert refusal is not None
    return refusal


def _rounded_down(factor: float) -> float:
    """To three digits, so that the printed factor is the true one."""
    digits = 2 - math.floor(math.log10(factor))
    return round(math.floor(factor * 10.0**digits) / 10.0**digits, digits)
