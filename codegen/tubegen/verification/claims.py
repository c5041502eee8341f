"""Checks of what a controller says of itself: its back-offs, and its terminal set around a centre."""

import numpy as np

from tubegen.arrays import Array
from tubegen.sets.polytope import Polytope
from tubegen.verification.exact_tube import WASTEFUL, ExactTube, Rows
from tubegen.verification.report import Check


def check_tightening(tube: ExactTube, claimed: Array, rounding: Array | float, tolerance: float) -> Check:
    """`rounding` is the error that reading each claimed back-off may have left in it."""
    if not np.isfinite(claimed).all():
        return Check("tightening", "failed", "some back-offs are not finite")
    sizes = tube.tightening_sizes[: len(claimed)] + 1e-4 * tube.spans + np.finfo(float).tiny
    gaps = claimed - tube.tightening[: len(claimed)]
    excess = (gaps - np.clip(gaps, -rounding, rounding)) / np.maximum(sizes, np.abs(claimed))

    def compared(index: np.intp) -> str:
        step, row = divmod(int(index), claimed.shape[1])
        return (
            f"the back-off of {tube.words.constraint(row)} at step {step} is {claimed[step, row]:.9g}, "
            f"where {tube.words.noise} needs {tube.tightening[step, row]:.9g}"
        )

    if excess.min() < -tolerance:
        return Check("tightening", "failed", compared(excess.argmin()))
    if excess.max() > WASTEFUL:
        return Check(
            "tightening",
            "warning",
            f"{'wide enough' if tube.problem.replay else 'safe'}, but {compared(excess.argmax())}",
        )
    return Check("tightening", "passed", f"all {claimed[1:].size} back-offs cover {tube.words.noise}")


def check_terminal_set(tube: ExactTube, claimed: Polytope, tolerance: float) -> Check:
    """A part of the largest invariant set is safe even if it is not invariant itself."""
    exact, origins = tube.terminal_rows
    G, bounds = claimed.M, claimed.m
    unsafe = tube.worst_misses(exact, G, bounds)
    if unsafe is None:
        return Check("terminal_set", "failed", "the terminal set is empty")
    if unsafe.max() > tolerance:
        row, step = origins[unsafe.argmax()]
        return Check(
            "terminal_set",
            "failed",
            f"not safe: {tube.words.terminal_law} can break {tube.words.constraint(row)} after {step} steps",
        )
    # The last planned state moves on by the terminal law, and by a disturbance that is N steps old.
    aged = G @ np.linalg.matrix_power(tube.closed_loop, tube.problem.horizon)
    following = Rows(
        G @ tube.whole_loop,
        bounds - G @ tube.push - tube.support(aged),
        np.abs(G),
        np.abs(bounds) + np.abs(G) @ tube.state_units,
    )
    leaks = tube.worst_misses(following, G, bounds)
    if leaks is not None and leaks.max(initial=0.0) > WASTEFUL:
        return Check(
            "terminal_set",
            "warning",
            f"safe, but the terminal law can leave it through row {leaks.argmax()}; solves may need slack",
        )
    return Check("terminal_set", "passed", f"its {len(bounds)} rows are invariant, and keep every constraint")
