"""A problem's disturbance set, and if asked its model, from logged transitions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from tubegen import limits
from tubegen.arrays import Array, as_choice, as_positive
from tubegen.errors import ArgumentError, prefixed
from tubegen.identification.risk import as_confidence, risk_bound
from tubegen.problem.disturbances import disturbances_of, require_sizes
from tubegen.problem.lasting_modes import default_blocks
from tubegen.problem.problem import Problem
from tubegen.problem.transitions import Transitions
from tubegen.sets.hull import PointHull
from tubegen.sets.polytope import Polytope

# In units of each column's spread: the least independent motion, and the most doubt about a coefficient.
_LEAST_EXCITATION = 1e-4
_MOST_STANDARD_ERROR = 0.5
_FIX = "log again with an independent random signal added to each action, or fit only the disturbance set"


@dataclass(frozen=True)
class Fit:
    """The fitted problem. `support` of the `samples` decide its disturbance set.

    `risk` is their `risk_bound` at `confidence`, or `None` if the model was fitted to the same samples.
    """

    problem: Problem
    samples: int
    support: int
    confidence: float
    risk: float | None


def fit(
    problem: Problem,
    transitions: Transitions,
    *,
    model: bool = False,
    shape: str | None = None,
    margin: float = 0.0,
    confidence: float = 0.99,
) -> Fit:
    """Put the smallest set of a shape around the disturbances; with `model`, first fit `A`, `B` and `b`.

    `shape` is "box" or "hull"; by default the set keeps the form that it has, or else is a box.
    `margin=0.2` then stretches it by 20% about the mean disturbance.
    """
    if not isinstance(problem, Problem) or not isinstance(transitions, Transitions):
        raise ArgumentError(
            "fit takes a tubegen.Problem and then tubegen.Transitions, such as read_log gives"
        )
    require_sizes(problem, transitions)
    if not len(transitions):
        raise ArgumentError("there are no transitions; give at least one")
    stretch, confidence = as_positive("margin", margin, or_zero=True), as_confidence(confidence)
    normals = _normals(problem, shape)
    if np.abs(np.hstack([transitions.states, transitions.actions, transitions.next_states])).max() > 1e100:
        raise ArgumentError("the transitions hold a number beyond 1e100; remove the rows of a failed sensor")
    if model:
        problem = _with_fitted_model(problem, transitions)

    samples = disturbances_of(problem, transitions)
    center = samples.mean(axis=0)
    if normals is None:
        vertices = _hull(samples)
        disturbance, support = Polytope.from_vertices(vertices + stretch * (vertices - center)), len(vertices)
        if "vertices" not in problem.learn:  # the C would hold its facets
            limits.require_at_most("facets", len(disturbance.m))
    else:
        # Sorted, so that ties fall the same way whatever the order of the log.
        distinct = np.unique(samples, axis=0)
        farthest = np.array([(distinct @ normal).argmax() for normal in normals])
        reach = np.einsum("ij,ij->i", normals, distinct[farthest])
        disturbance = Polytope(normals, reach + stretch * np.maximum(reach - normals @ center, 0.0))
        support = len(set(farthest))
    risk = None if model else risk_bound(len(samples), support, confidence)
    return Fit(problem.replace(disturbance=disturbance), len(samples), support, confidence, risk)


def _normals(problem: Problem, shape: str | None) -> Array | None:
    """The facets' directions, or `None` for the hull."""
    if shape is None:
        return problem.blocks.W.M if problem.blocks.W.vertices is None else None
    identity = np.eye(problem.Bw.shape[1])
    return (
        np.vstack([identity, 0.0 - identity]) if as_choice("shape", shape, ("box", "hull")) == "box" else None
    )


def _hull(samples: Array) -> Array:
    hull = PointHull(samples.shape[1])
    # The farthest come first, so few points enter that a later one removes.
    distances = np.linalg.norm((samples - samples.mean(axis=0)) / (samples.std(axis=0) + 1e-300), axis=1)
    bar = tqdm(samples[np.argsort(-distances)], "hull", leave=False, delay=1, disable=None)
    for count, sample in enumerate(bar):
        hull.add(sample)
        if count % 1000 == 0:
            limits.require_at_most("vertices", len(hull.vertices))
    return hull.vertices


def _with_fitted_model(problem: Problem, transitions: Transitions) -> Problem:
    """`P` and `K` follow the new model if they were the regulator's, and otherwise stay."""
    changes: dict[str, Any] = least_squares_model(transitions, problem.state_names + problem.action_names)
    changes |= dict.fromkeys(default_blocks(problem, 1e-9))
    with prefixed("with the fitted model, "):
        return problem.replace(**changes)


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
