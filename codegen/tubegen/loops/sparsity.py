"""What a matrix's pattern of zeros tells, and how to keep rounding out of that pattern."""

from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.sparse import csgraph

from tubegen.arrays import Array

Numbers: TypeAlias = NDArray[Any]  # real or complex
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

ROUNDING = 1e-12
# Smaller numbers, and their products, are subnormal in single precision.
UNDERFLOW = 1e-30


def paths(A: Array) -> Mask:
    """Whether state `j` can ever affect state `i`, by the pattern of zeros alone."""
    return np.asarray(np.isfinite(csgraph.shortest_path(A != 0, unweighted=True)))


def components(links: Numbers, connection: str = "weak") -> list[Indices]:
    count, labels = csgraph.connected_components(links != 0, connection=connection)
    return [np.flatnonzero(labels == label) for label in range(count)]


def balance(A: Array) -> tuple[Array, Array]:
    """`A` in better units for its states, and those units, which are powers of two."""
    units = np.ones(len(A))
    # Only loops have a balance. Along a chain, the units would run away.
    for states in components(A, "strong"):
        loop = A[np.ix_(states, states)] * (1 - np.eye(len(states)))
        _, (units[states], _) = scipy.linalg.matrix_balance(loop, permute=False, separate=True)
    return A * units / units[:, None], units


def clean(values: Numbers, noise: Array | float) -> Numbers:
    return np.where(np.abs(values) <= noise, 0, values)
