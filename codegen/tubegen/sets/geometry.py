"""Facets of the convex hull of points."""

import math

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

from tubegen import limits
from tubegen.arrays import Array
from tubegen.errors import ArgumentError

# A sliver's facets are nearly parallel, so a set this thin gets a slab around it instead.
_FLAT = 1e-5
_SAME_NORMAL = 1e-7
_MAX_SIMPLICES = 50_000


def facet_normals(points: Array) -> Array:
    """Unit normals of the hull's facets. A flat hull gets two for each direction that it lacks."""
    spread = np.ptp(points, axis=0)
    units = np.where(spread > 0, spread, 1.0)
    centred = (points - points[0]) / units
    # Padding gives a full set of axes even with fewer points than dimensions.
    padded = np.vstack([centred, np.zeros((points.shape[1],) * 2)])
    _, widths, axes = np.linalg.svd(padded, full_matrices=False)
    rank = int((widths > _FLAT).sum())
    if rank <= 1:
        normals = np.vstack([axes, -axes])
    else:
        whitening = axes[:rank] / widths[:rank, None]
        normals = np.vstack([_solid_normals(centred @ whitening.T) @ whitening, axes[rank:], -axes[rank:]])
    normals[np.abs(normals) < 1e-14 * np.abs(normals).max(axis=1, keepdims=True)] = 0.0
    normals /= units
    return np.asarray(normals / np.linalg.norm(normals, axis=1, keepdims=True))


def _solid_normals(points: Array) -> Array:
    try:
        _require_few_simplices(points)
        normals: Array = ConvexHull(points).equations[:, :-1]
    except QhullError as error:
        raise ArgumentError(
            f"the hull of V could not be found ({str(error).splitlines()[0]}); give M and m instead"
        ) from None
    # Qhull cuts a facet into simplices, whose normals differ only by the rounding of the vertices.
    repeats = KDTree(normals).query_pairs(_SAME_NORMAL, output_type="ndarray")[:, 1]
    normals = np.delete(normals, repeats, axis=0)
    limits.require_at_most("facets", len(normals))
    return normals


def _require_few_simplices(points: Array) -> None:
    """Qhull cannot be interrupted, so a hull that may be huge is tried on ever more of the points."""
    count, dimension = points.shape
    half = dimension // 2
    if 2 * math.comb(count - half, half) <= _MAX_SIMPLICES:  # the upper bound theorem
        return
    taken = dimension + 2
    while taken < count:
        simplices = len(ConvexHull(points[:taken], qhull_options="QJ").simplices)
        if simplices > _MAX_SIMPLICES:
            raise ArgumentError(
                f"the hull of {count} vertices in {dimension} dimensions has too many facets; "
                "give a box, or M and m, or learn the vertices"
            )
        taken += max(1, 2 * taken // dimension)
