"""Facets of the convex hull of points."""

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from tubegen.arrays import Array
from tubegen.errors import ArgumentError

_FLAT = 1e-10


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
    # Qhull cuts a facet into simplices, which all have its normal.
    _, first = np.unique(normals.round(11) + 0.0, axis=0, return_index=True)
    return normals[np.sort(first)]
