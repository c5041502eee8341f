"""A controller's sets in the plane, each as its corners in order."""

import numpy as np

from tubegen.arrays import Array
from tubegen.problem.problem import Problem
from tubegen.sets.polytope import Polytope
from tubegen.tube.propagation import Tube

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


def admissible(problem: Problem, window: Array, steps: int = _MAX_INVARIANT_STEPS) -> Array:
    """Where in `window` the terminal law robustly keeps the constraints for `steps` steps."""
    tube = Tube(problem)
    rest = tube.resting_point()
    room = -problem.constraints.c - problem.constraints.rows @ rest
    for rows, back_offs in map(tube.step, range(steps)):
        window = clip(window, rows, room - back_offs + rows @ rest[:2])
    return window
