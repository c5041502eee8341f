"""`A`, `B` and `b` from logged states, by least squares."""

from collections.abc import Sequence

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.identification.held_out import FOLDS
from tubegen.identification.record import Indices
from tubegen.problem.disturbances import left_inverse
from tubegen.problem.problem import Problem
from tubegen.problem.transitions import Transitions

# In units of each column's spread: the least independent motion, and the most doubt about a coefficient.
_LEAST_EXCITATION = 1e-4
_MOST_STANDARD_ERROR = 0.5
_FIX = "log again with an independent random signal added to each action, or fit only the disturbance set"


def least_squares_model(transitions: Transitions, names: Sequence[str]) -> dict[str, Array]:
    """`A`, `B` and `b`, unless the log leaves them open. `names` are the states' and the actions'."""
    stages, after = np.hstack([transitions.states, transitions.actions]), transitions.next_states
    count, unknowns = len(stages), len(names) + 1
    if count < 2 * unknowns:
        raise ArgumentError(f"{count} transitions are too few to fit the model; give at least {2 * unknowns}")
    mean, spread = stages.mean(axis=0), stages.std(axis=0)
    for column in np.flatnonzero(np.ptp(stages, axis=0) <= 1e-12 * np.abs(mean)).tolist():
        raise ArgumentError(f"the log does not excite the model: {names[column]} never changes; {_FIX}")
    left, widths, axes = np.linalg.svd((stages - mean) / spread, full_matrices=False)
    centred = after - after.mean(axis=0)
    explained = left.T @ centred
    noise = np.linalg.norm(centred - left @ explained, axis=0) / np.sqrt(count - unknowns)
    # The second test sees through rounding, which makes a pure feedback look a little independent.
    doubtful = noise > _MOST_STANDARD_ERROR * widths[-1] * after.std(axis=0) + 1e-12 * np.abs(after).max(
        axis=0
    )
    if widths[-1] < _LEAST_EXCITATION * widths[0] or doubtful.any():
        together = [name for name, part in zip(names, np.abs(axes[-1]), strict=True) if part > 0.05]
        raise ArgumentError(
            f"the log does not excite the model: {', '.join(together)} move together, as under pure "
            f"feedback, so their effects cannot be told apart; {_FIX}"
        )
    model = (axes.T @ (explained / widths[:, None])).T / spread
    states = after.shape[1]
    return {"A": model[:, :states], "B": model[:, states:], "b": after.mean(axis=0) - model @ mean}


def held_out_disturbances(problem: Problem, transitions: Transitions, folds: Indices) -> Array:
    """Each disturbance under the model of the other folds. What those leave open stays as it was fitted."""
    stages = np.hstack([transitions.states, transitions.actions])
    residuals = transitions.next_states - stages @ np.hstack([problem.A, problem.B]).T - problem.b
    causes = np.column_stack([(stages - stages.mean(axis=0)) / stages.std(axis=0), np.ones(len(stages))])
    errors = residuals.copy()
    for fold in range(FOLDS):
        kept = folds != fold
        errors[~kept] -= (
            causes[~kept] @ np.linalg.lstsq(causes[kept], residuals[kept], rcond=_LEAST_EXCITATION)[0]
        )
    return np.asarray(errors @ left_inverse(problem.Bw).T)
