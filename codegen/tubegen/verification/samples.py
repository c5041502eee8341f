"""The check that the disturbance set holds what was seen."""

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy.typing import NDArray

from tubegen.arrays import Array
from tubegen.problem.disturbances import require_sizes
from tubegen.problem.problem import Problem
from tubegen.problem.transitions import Transitions
from tubegen.sets.polytope import Polytope
from tubegen.verification.report import Check
from tubegen.verification.scipy_lp import lengths, minimise
from tubegen.verification.wording import Wording


def check_samples(
    disturbance: Polytope, samples: Array, rounding: Array, tolerance: float, words: Wording
) -> Check:
    """`rounding` is the error that each entry of `samples` may have."""
    if not len(samples):
        return Check("samples", "skipped", "no samples were given")
    outside = _outside(disturbance, samples, rounding, tolerance)
    if not outside.any():
        return Check("samples", "passed", f"{words.noise} holds all {len(samples)} samples")
    first = int(outside.argmax())
    return Check(
        "samples",
        "failed",
        f"{outside.sum()} of {len(samples)} samples are outside {words.noise}; the first is sample {first}, "
        f"{words.sample(samples[first])}",
    )


def check_transitions(
    problem: Problem, disturbance: Polytope, steps: Transitions, tolerance: float, words: Wording
) -> Check:
    """Each step must miss the model by some `Bw w`, with `w` in the set."""
    (nx, nu), Bw = problem.B.shape, problem.Bw
    require_sizes(problem, steps)
    given = np.hstack([steps.states.reshape(-1, nx), steps.actions.reshape(-1, nu)])
    after, model = steps.next_states.reshape(-1, nx), np.hstack([problem.A, problem.B])
    residuals = after - given @ model.T - problem.b
    terms = np.abs(after) + np.abs(given) @ np.abs(model.T) + np.abs(problem.b)

    inverse, idle = _inverse_and_null_space(Bw)
    w, sizes = residuals @ inverse.T, terms @ np.abs(inverse.T)
    left = residuals - w @ Bw.T
    unexplained = np.abs(left) > tolerance * (terms + sizes @ np.abs(Bw.T))
    for step, state in np.argwhere(unexplained)[:1]:
        return Check(
            "samples",
            "failed",
            f"no disturbance explains {unexplained.any(axis=1).sum()} of {len(w)} samples; the first is "
            f"sample {step}, which misses the model by {left[step, state]:.3g} in "
            f"{problem.state_names[state]}, where Bw cannot",
        )
    rounding = 4 * np.finfo(float).eps * sizes
    if idle.size and len(w):
        for step in np.flatnonzero(_outside(disturbance, w, rounding, tolerance)):
            w[step] = _deepest_alike(disturbance, w[step], idle)
    return check_samples(disturbance, w, rounding, tolerance, words)


def _inverse_and_null_space(Bw: Array) -> tuple[Array, Array]:
    """A map from `Bw w` to some `w` with that effect, and columns that span the `w` with none."""
    rows = lengths(Bw)[:, None]
    columns = lengths((Bw / rows).T)
    scaled = Bw / rows / columns
    inverse = np.linalg.pinv(scaled, rcond=1e-12) * scaled.any(axis=1)
    return inverse / columns[:, None] / rows.T, scipy.linalg.null_space(scaled, 1e-12) / columns[:, None]


def _deepest_alike(disturbance: Polytope, w: Array, idle: Array) -> Array:
    """Of the points with the effect of `w`, the one that is farthest inside the set."""
    M, m = disturbance.M, disturbance.m
    size = np.abs(disturbance.bounding_box).max() or 1.0
    moves = idle / np.abs(idle).max(axis=0) * size
    scales = lengths(M) * size
    rows = np.column_stack([M @ moves / scales[:, None], -np.ones(len(m))])
    bounds = np.clip((m - M @ w) / scales, -1e9, 1e9)
    found = minimise(np.eye(rows.shape[1])[-1], A_ub=rows, b_ub=bounds, bounds=(None, None))
    return w if found is None else w + moves @ found[:-1]


def _outside(disturbance: Polytope, samples: Array, rounding: Array, tolerance: float) -> NDArray[np.bool_]:
    if disturbance.vertices is not None:
        return _outside_hull(disturbance.vertices, samples, rounding, tolerance)
    M, m = disturbance.M, disturbance.m
    allowed = (tolerance * np.abs(samples) + rounding) @ np.abs(M).T + tolerance * np.abs(m)
    return ~np.asarray((samples @ M.T - m <= allowed).all(axis=1))


def _outside_hull(vertices: Array, samples: Array, rounding: Array, tolerance: float) -> NDArray[np.bool_]:
    """By the distance to the hull, since its facets may be too many to list."""
    units = np.abs(vertices).max(axis=0) + rounding.max(axis=0) / tolerance
    units = np.where(units > 0, units, 1e-30)
    mixtures = np.vstack([(vertices / units).T, np.ones(len(vertices))])
    targets = np.column_stack([np.clip(samples, -2 * units, 2 * units) / units, np.ones(len(samples))])
    distances = np.array([scipy.optimize.nnls(mixtures, target)[1] for target in targets])
    return np.asarray(distances > tolerance * np.sqrt(len(units)))
