"""A problem's disturbance set, and if asked its model, from logged transitions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from tubegen import limits
from tubegen.arrays import Array, as_choice, as_positive
from tubegen.errors import ArgumentError, prefixed
from tubegen.identification.held_out import FOLDS
from tubegen.identification.record import Indices
from tubegen.identification.risk import as_confidence, risk_bound
from tubegen.identification.state_model import held_out_disturbances, least_squares_model
from tubegen.problem.disturbances import disturbances_of, require_sizes
from tubegen.problem.lasting_modes import default_blocks
from tubegen.problem.problem import Problem
from tubegen.problem.transitions import Transitions
from tubegen.sets.hull import PointHull
from tubegen.sets.polytope import Polytope


@dataclass(frozen=True)
class Fit:
    """The fitted problem. `support` of the `samples` decide its disturbance set.

    `risk` is their `risk_bound` at `confidence`, or `None` if the model was fitted to the same samples.
    `miss_rate` is the share of the samples that leave the set which the other four fifths of them give.
    """

    problem: Problem
    samples: int
    support: int
    confidence: float
    risk: float | None
    miss_rate: float | None = None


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
    `margin=0.2` then stretches it by 20% about the mean disturbance. With `model`, the set also holds each
    disturbance as it is under a model that was fitted without its fifth of the log.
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

    own, folds = (
        disturbances_of(problem, transitions),
        np.arange(len(transitions)) * FOLDS // len(transitions),
    )
    held_out = held_out_disturbances(problem, transitions, folds) if model else own
    disturbance, support = _set_around(np.vstack([own, held_out]) if model else own, normals, stretch)
    if normals is None and "vertices" not in problem.learn:  # the C would hold its facets
        limits.require_at_most("facets", len(disturbance.m))
    risk = None if model else risk_bound(len(own), support, confidence)
    miss_rate = _miss_rate(held_out, folds, normals, stretch)
    return Fit(problem.replace(disturbance=disturbance), len(own), support, confidence, risk, miss_rate)


def _set_around(samples: Array, normals: Array | None, stretch: float) -> tuple[Polytope, int]:
    """With the number of samples that decide it."""
    center = samples.mean(axis=0)
    if normals is None:
        vertices = _hull(samples).vertices
        return Polytope.from_vertices(vertices + stretch * (vertices - center)), len(vertices)
    # Sorted, so that ties fall the same way whatever the order of the log.
    distinct = np.unique(samples, axis=0)
    farthest = np.array([(distinct @ normal).argmax() for normal in normals])
    reach = np.einsum("ij,ij->i", normals, distinct[farthest])
    return Polytope(normals, reach + stretch * np.maximum(reach - normals @ center, 0.0)), len(set(farthest))


def _miss_rate(samples: Array, folds: Indices, normals: Array | None, stretch: float) -> float | None:
    if len(samples) < FOLDS:
        return None
    corners = [_hull(samples[folds == fold]).vertices for fold in range(FOLDS) if normals is None]
    misses, rounding = 0, 1e-9 * np.abs(samples).max(axis=0)
    for fold in range(FOLDS):
        tried, others = samples[folds == fold], samples[folds != fold]
        center = others.mean(axis=0)
        if normals is None:
            hull = _hull(np.vstack(corners[:fold] + corners[fold + 1 :]))
            misses += _count_outside(hull, center + (tried - center) / (1 + stretch))
        else:
            reach = (others @ normals.T).max(axis=0)
            reach += stretch * (reach - normals @ center) + np.abs(normals) @ rounding
            misses += int((tried @ normals.T > reach).any(axis=1).sum())
    return misses / len(samples)


def _count_outside(hull: PointHull, points: Array) -> int:
    """A point is outside if adding it changes the hull."""
    count, before = 0, hull.state()
    for point in points:
        hull.add(point)
        if not np.array_equal(hull.vertices, before["points"]):
            count += 1
            hull.restore(before)
    return count


def _normals(problem: Problem, shape: str | None) -> Array | None:
    """The facets' directions, or `None` for the hull."""
    if shape is None:
        return problem.blocks.W.M if problem.blocks.W.vertices is None else None
    identity = np.eye(problem.Bw.shape[1])
    return (
        np.vstack([identity, 0.0 - identity]) if as_choice("shape", shape, ("box", "hull")) == "box" else None
    )


def _hull(samples: Array) -> PointHull:
    hull = PointHull(samples.shape[1])
    # The farthest come first, so few points enter that a later one removes.
    distances = np.linalg.norm((samples - samples.mean(axis=0)) / (samples.std(axis=0) + 1e-300), axis=1)
    bar = tqdm(samples[np.argsort(-distances)], "hull", leave=False, delay=1, disable=None)
    for count, sample in enumerate(bar):
        hull.add(sample)
        if count % 1000 == 0:
            limits.require_at_most("vertices", len(hull.vertices))
    return hull


def _with_fitted_model(problem: Problem, transitions: Transitions) -> Problem:
    """`P` and `K` follow the new model if they were the regulator's, and otherwise stay."""
    changes: dict[str, Any] = least_squares_model(transitions, problem.state_names + problem.action_names)
    changes |= dict.fromkeys(default_blocks(problem, 1e-9))
    with prefixed("with the fitted model, "):
        return problem.replace(**changes)
