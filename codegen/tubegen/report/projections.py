"""The shadows of convex sets on a plane, each as its corners in order."""

from collections import deque
from collections.abc import Callable

import numpy as np

from tubegen.arrays import Array
from tubegen.problem.problem import Problem
from tubegen.sets.polytope import Polytope
from tubegen.tube.propagation import Tube

_MOST_PROBES, _MOST_INVARIANT_STEPS = 200, 1000


def shadow(farthest: Callable[[Array], Array], plane: Array) -> Array:
    """Of the set that has these farthest points, under the two rows of `plane`.

    Each edge is pushed outward until it is a true one. With very many corners it comes out a little small.
    """
    corners = [plane @ farthest(direction) for direction in (plane[0], plane[1], -plane[0], -plane[1])]
    units = np.where(np.ptp(corners, axis=0) > 0, np.ptp(corners, axis=0), 1.0)
    edges = deque(zip(corners, corners[1:] + corners[:1], strict=True))
    for _ in range(_MOST_PROBES):
        if not edges:
            break
        start, end = edges.popleft()
        along = (end - start) / units
        normal = np.array([along[1], -along[0]]) / units
        point = plane @ farthest(normal @ plane) if along.any() else start
        if normal @ (point - start) > 1e-6 * np.linalg.norm(along) + 1e-12:
            corners.append(point)
            edges.extend([(start, point), (point, end)])
    return around_centre(np.unique(corners, axis=0))


def tube_sections(problem: Problem, disturbance: Polytope, plane: Array, steps: int) -> list[Array]:
    """The shadows of the error's sets, from step 0 on."""
    farthest, sections = disturbance.farthest_point_function(), [np.zeros((1, 2))]
    closed_loop = Tube(problem).closed_loop
    for _ in range(steps):
        sections.append(minkowski_sum(sections[-1], shadow(farthest, plane @ problem.Bw)))
        plane = plane @ closed_loop
    return sections


def shadow_in_window(polytope: Polytope, plane: Array, lower: Array, upper: Array) -> Array:
    """For a set that may be unbounded, or may miss the window."""
    cut = Polytope(np.vstack([polytope.M, plane, -plane]), np.concatenate([polytope.m, upper, -lower]))
    if np.isneginf(cut.support_function()(plane[:1])).any():
        return np.empty((0, 2))
    return shadow(cut.farthest_point_function(), plane)


def kept_by_terminal_law(problem: Problem, steps: int = _MOST_INVARIANT_STEPS) -> Polytope:
    """The states from which the terminal law keeps every constraint for `steps` steps, whatever the noise."""
    tube = Tube(problem)
    rest = tube.resting_point()
    room, state = -problem.constraints.c - problem.constraints.rows @ rest, rest[: len(problem.A)]
    rows, back_offs = map(np.array, zip(*map(tube.step, range(steps)), strict=True))
    is_visible = np.abs(rows).max(axis=2) > 1e-6 * np.abs(tube.rows).max(axis=1)
    return Polytope(rows[is_visible], (room - back_offs + rows @ state)[is_visible])


def state_limits(problem: Problem) -> Polytope:
    on_state = ~problem.constraints.D.any(axis=1)
    return Polytope(problem.constraints.C[on_state], -problem.constraints.c[on_state])


def extent(lower: Array, upper: Array, points: Array) -> tuple[Array, Array]:
    """Around the limits and the points. A side without a limit ends as far again beyond the points."""
    low, high = points.min(axis=0), points.max(axis=0)
    spread = np.where(high > low, high - low, 1.0)
    return (
        np.where(np.isfinite(lower), np.minimum(lower, low), low - spread),
        np.where(np.isfinite(upper), np.maximum(upper, high), high + spread),
    )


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
