"""A controller's sets in the plane, each as its corners in order."""

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.problem.polytope import Polytope
from tubegen.problem.problem import Problem

_MAX_INVARIANT_STEPS = 1000


def rectangle(lower: Array, upper: Array) -> Array:
    return np.array([lower, [upper[0], lower[1]], upper, [lower[0], upper[1]]])


def extent(lower: Array, upper: Array, points: Array) -> tuple[Array, Array]:
    """Around the limits and the points. A side without a limit ends as far again beyond the points."""
    low, high = points.min(axis=0), points.max(axis=0)
    spread = np.where(high > low, high - low, 1.0)
    return (
        np.where(np.isfinite(lower), np.minimum(lower, low), low - spread),
        np.where(np.isfinite(upper), np.maximum(upper, high), high + spread),
    )


def clip(polygon: Array, rows: Array, bounds: Array) -> Array:
    """The part of a convex polygon where `rows x <= bounds`."""
    for row, bound in zip(rows, bounds, strict=True):
        # The allowance keeps a flat set from vanishing.
        room = bound - polygon @ row + 1e-12 * (np.abs(polygon) @ np.abs(row)).max(initial=0.0)
        if (room >= 0).all():
            continue
        kept = []
        for here in range(len(polygon)):
            if (room[here - 1] < 0) != (room[here] < 0):
                fraction = room[here] / (room[here] - room[here - 1])
                kept.append(polygon[here] + fraction * (polygon[here - 1] - polygon[here]))
            if room[here] >= 0:
                kept.append(polygon[here])
        polygon = np.reshape(kept, (-1, 2))
    return polygon


def corners(bounded: Polytope) -> Array:
    return clip(rectangle(*bounded.bounding_box), bounded.M, bounded.m)


def effect_of(Bw: Array, bounded: Polytope) -> Array:
    """The corners of `Bw w` over the set."""
    if bounded.dimension > 2:
        raise ArgumentError("the tube cannot be drawn for more than two disturbances; use write_html_report")
    return np.asarray((corners(bounded) if bounded.dimension == 2 else np.array(bounded.bounding_box)) @ Bw.T)


def around_centre(points: Array) -> Array:
    """The vertices of a convex polygon, put in order."""
    offsets = points - points.sum(axis=0) / max(len(points), 1)
    return points[np.argsort(np.arctan2(offsets[:, 1], offsets[:, 0]))]


def minkowski_sum(first: Array, second: Array) -> Array:
    """A sum of convex polygons has the edges of both, in the order of their angles."""
    pair = [around_centre(first), around_centre(second)]
    edges = np.vstack([np.roll(polygon, -1, axis=0) - polygon for polygon in pair])
    outline = np.cumsum(edges[np.argsort(np.arctan2(edges[:, 1], edges[:, 0]))], axis=0)
    return np.asarray(outline - outline.min(axis=0) + first.min(axis=0) + second.min(axis=0))


def tube_sections(problem: Problem, disturbance: Array) -> list[Array]:
    """The sets of the error at steps 0 to N."""
    closed_loop = problem.A - problem.B @ problem.K
    sections = [np.zeros((1, 2))]
    for _ in range(problem.horizon):
        sections.append(minkowski_sum(sections[-1] @ closed_loop.T, disturbance))
    return sections


def admissible(
    problem: Problem, disturbance: Array, window: Array, steps: int = _MAX_INVARIANT_STEPS
) -> Array:
    """Where in `window` the terminal law robustly keeps the constraints for `steps` steps."""
    state, action = problem.terminal_center
    feedforward = action + problem.K @ state
    closed_loop, drift = problem.A - problem.B @ problem.K, problem.B @ feedforward + problem.b
    rows = problem.constraints.C - problem.constraints.D @ problem.K
    bounds = -problem.constraints.c - problem.constraints.D @ feedforward
    for _ in range(steps):
        window = clip(window, rows, bounds)
        rows, bounds = rows @ closed_loop, bounds - (rows @ (disturbance + drift).T).max(axis=1)
    return window
