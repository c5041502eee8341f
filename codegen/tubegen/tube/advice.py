"""Why a tube does not fit. Each cure that can be tried is tried before it is named."""

from tubegen.errors import MisfitError, TubeError
from tubegen.problem.problem import Problem
from tubegen.tube.tightening import refusal_of


def with_advice(problem: Problem, misfit: MisfitError) -> TubeError:
    nominal = problem.replace(disturbance=None, learn=())
    is_fixed = problem.terminal_set is True
    moves = (
        ['let it rest anywhere with terminal_set="tracking"']
        if is_fixed and _fits(problem, "tracking")
        else []
    )
    if problem.disturbance is not None and not refusal_of(nominal):
        cures = ["Shrink the disturbance set", "widen those constraints", *moves]
        cures += ["move terminal_center away from them"] * bool(moves)
        search = "let tubegen.fit_gain(problem) search for another K"
        return TubeError(
            f"the tube does not fit: it exceeds {misfit.misses}. {', '.join(cures)}, or {search}"
        )
    if is_fixed and _fits(nominal, "tracking"):
        cure = " or ".join(["Move terminal_center to a steady state inside the limits", *moves])
        return TubeError(
            f"the terminal set is empty: the terminal law rests where it exceeds {misfit.misses}. {cure}"
        )
    if problem.terminal_set and _fits(nominal, False):
        cause, cure = "no steady state keeps the limits", "Widen the limits, or check A, B and b"
    else:
        cause, cure = "the constraints contradict each other", "Check their signs and their limits"
    return TubeError(
        f"the tube does not fit, even with no disturbance: {cause}. It exceeds {misfit.misses}. {cure}"
    )


def _fits(problem: Problem, terminal_set: bool | str) -> bool:
    return not refusal_of(problem.replace(terminal_set=terminal_set))
