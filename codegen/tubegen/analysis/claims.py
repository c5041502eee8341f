"""Checks of what a controller says of itself: its back-offs, its terminal set and its disturbance set."""

import numpy as np
import scipy.optimize
from numpy.typing import NDArray

from tubegen.analysis.exact_tube import ExactTube, Rows
from tubegen.analysis.report import Check
from tubegen.arrays import Array
from tubegen.problem.polytope import Polytope

# An error on the safe side is worth a warning beyond this relative size.
_WASTEFUL = 1e-3


def check_tightening(tube: ExactTube, claimed: Array, tolerance: float) -> Check:
    if not np.isfinite(claimed).all():
        return Check("tightening", "failed", "some back-offs are not finite")
    sizes = tube.tightening_sizes[: len(claimed)] + 1e-4 * tube.spans + np.finfo(float).tiny
    excess = (claimed - tube.tightening[: len(claimed)]) / np.maximum(sizes, np.abs(claimed))

    def compared(index: np.intp) -> str:
        step, row = divmod(int(index), claimed.shape[1])
        return (
            f"the back-off of {tube.name(row)} at step {step} is {claimed[step, row]:.9g}, "
            f"where W needs {tube.tightening[step, row]:.9g}"
        )

    if excess.min() < -tolerance:
        return Check("tightening", "failed", compared(excess.argmin()))
    if excess.max() > _WASTEFUL:
        return Check("tightening", "warning", f"safe, but {compared(excess.argmax())}")
    return Check("tightening", "passed", f"all {claimed[1:].size} back-offs cover W")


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
            f"not safe: from a state in it, the terminal law can break {tube.name(row)} after {step} steps",
        )
    # The last planned state moves on by the terminal law, and by a disturbance that is N steps old.
    aged = G @ np.linalg.matrix_power(tube.closed_loop, tube.problem.horizon)
    growth = (aged * tube.worst_disturbances(aged)).sum(axis=1)
    following = Rows(
        G @ tube.closed_loop,
        bounds - G @ tube.push - growth,
        np.abs(G),
        np.abs(bounds) + np.abs(G) @ tube.state_units,
    )
    leaks = tube.worst_misses(following, G, bounds)
    if leaks is not None and leaks.max(initial=0.0) > _WASTEFUL:
        return Check(
            "terminal_set",
            "warning",
            f"safe, but the terminal law can leave it through row {leaks.argmax()}; solves may need slack",
        )
    return Check("terminal_set", "passed", f"its {len(bounds)} rows are invariant, and keep every constraint")


def check_samples(disturbance: Polytope, samples: Array, rounding: Array, tolerance: float) -> Check:
    """`rounding` is the error that each entry of `samples` may have."""
    if not len(samples):
        return Check("samples", "skipped", "no samples were given")
    if disturbance.vertices is None:
        M, m = disturbance.M, disturbance.m
        allowed = (tolerance * np.abs(samples) + rounding) @ np.abs(M).T + tolerance * np.abs(m)
        outside = ~np.asarray((samples @ M.T - m <= allowed).all(axis=1))
    else:
        outside = _outside_hull(disturbance.vertices, samples, rounding, tolerance)
    if not outside.any():
        return Check("samples", "passed", f"W holds all {len(samples)} samples")
    first = int(outside.argmax())
    return Check(
        "samples",
        "failed",
        f"{outside.sum()} of {len(samples)} samples are outside W; the first is sample {first}, "
        f"w = {samples[first].tolist()}",
    )


def _outside_hull(vertices: Array, samples: Array, rounding: Array, tolerance: float) -> NDArray[np.bool_]:
    """By the distance to the hull, since its facets may be too many to list."""
    units = np.abs(vertices).max(axis=0) + rounding.max(axis=0) / tolerance
    units = np.where(units > 0, units, 1e-30)
    mixtures = np.vstack([(vertices / units).T, np.ones(len(vertices))])
    targets = np.column_stack([np.clip(samples, -2 * units, 2 * units) / units, np.ones(len(samples))])
    distances = np.array([scipy.optimize.nnls(mixtures, target)[1] for target in targets])
    return np.asarray(distances > tolerance * np.sqrt(len(units)))
