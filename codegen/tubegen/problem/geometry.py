"""Facets of the convex hull of points."""

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

from tubegen.arrays import Array
from tubegen.errors import ArgumentError

# A sliver's facets are nearly parallel, so a set this thin gets a slab around it instead.
_FLAT = 1e-5
_SAME_NORMAL = 1e-7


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
        normals: Array = ConvexHull(points).equations[:, :-1]
    except QhullError as error:
        raise ArgumentError(
            f"the hull of V could not be found ({str(error).splitlines()[0]}); give M and m instead"
        ) from None
    # Qhull cuts a facet into simplices, whose normals differ only by the rounding of the vertices.
    repeats = KDTree(normals).query_pairs(_SAME_NORMAL, output_type="ndarray")[:, 1]
    return np.delete(normals, repeats, axis=0)
