"""The vertices of a bounded polytope, which may be flat."""

import math
from itertools import combinations

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.sets.hull import extreme_points
from tubegen.sets.polytope import Polytope

_MOST_CANDIDATES = 200_000


def vertices_of(polytope: Polytope) -> Array:
    """Tries every choice of facets. Qhull would be quicker, but needs a point strictly inside."""
    if polytope.vertices is not None:
        return polytope.vertices.copy()
    facets, dimension = polytope.M.shape
    if math.comb(facets, dimension) > _MOST_CANDIDATES:
        raise ArgumentError("prior has too many facets; give it as a box, or by Polytope.from_vertices")
    lower, upper = polytope.bounding_box
    units = np.maximum(np.abs(lower), np.abs(upper))
    rows = polytope.M * np.where(units > 0, units, 1.0)
    lengths = np.maximum(np.linalg.norm(rows, axis=1), np.finfo(float).tiny)
    rows, bounds = rows / lengths[:, None], polytope.m / lengths
    choices = np.array(list(combinations(range(facets), dimension)))
    choices = choices[np.linalg.svd(rows[choices], compute_uv=False)[:, -1] > 1e-10]
    points = np.linalg.solve(rows[choices], bounds[choices, None])[..., 0]
    return extreme_points(points[(points @ rows.T <= bounds + 1e-9).all(axis=1)] * units).copy()
