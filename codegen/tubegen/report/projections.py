"""The shadows of convex sets on a plane, each as its corners in order."""

from collections import deque
from collections.abc import Callable

import numpy as np

from tubegen.arrays import Array
from tubegen.problem.problem import Problem
from tubegen.report import polygons
from tubegen.sets.polytope import Polytope
from tubegen.tube.propagation import Tube

_MOST_PROBES = 80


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
    return polygons.around_centre(np.unique(corners, axis=0))


def tube_sections(problem: Problem, disturbance: Polytope, plane: Array, steps: int) -> list[Array]:
    """The shadows of the error's sets, from step 0 on."""
    farthest, sections = disturbance.farthest_point_function(), [np.zeros((1, 2))]
    closed_loop = Tube(problem).closed_loop
    for _ in range(steps):
        sections.append(polygons.minkowski_sum(sections[-1], shadow(farthest, plane @ problem.Bw)))
        plane = plane @ closed_loop
    return sections


def shadow_in_window(polytope: Polytope, plane: Array, lower: Array, upper: Array) -> Array:
    """For a set that may be unbounded, or may miss the window."""
    cut = Polytope(np.vstack([polytope.M, plane, -plane]), np.concatenate([polytope.m, upper, -lower]))
    if np.isneginf(cut.support_function()(plane[:1])).any():
        return np.empty((0, 2))
    return shadow(cut.farthest_point_function(), plane)
