"""Ways to draw a disturbance."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from tubegen.arrays import Array
from tubegen.sets.polytope import Polytope

Noise: TypeAlias = Callable[[np.random.Generator], Array]

_VERTICES_FOR_EACH_STATE = 32
# A linear program may put a vertex outside its set by rounding.
_PULL_INWARD = 1e-9
KINDS = ("inside", "vertices", "none")


def from_set(kind: str, bounded: Polytope) -> Noise:
    if kind == "none":
        return resampled(np.zeros((1, bounded.dimension)))
    return (on_vertices if kind == "vertices" else inside)(bounded)


def resampled(samples: Array) -> Noise:
    return partial(_one_of, samples)


def on_vertices(bounded: Polytope) -> Noise:
    if bounded.is_box:
        return partial(_corner, *bounded.bounding_box)
    return resampled(some_vertices(bounded))


def inside(bounded: Polytope) -> Noise:
    """Uniform in a box. Any other set may be flat or fill little of its box, so its vertices are mixed."""
    if bounded.is_box:
        return partial(_uniform, *bounded.bounding_box)
    return partial(_mixture, some_vertices(bounded))


def some_vertices(bounded: Polytope) -> Array:
    lower, upper = bounded.bounding_box
    directions = np.random.default_rng(0).normal(size=(_VERTICES_FOR_EACH_STATE * len(lower), len(lower)))
    farthest = bounded.farthest_point_function()
    points = np.array([farthest(row) for row in directions / np.where(upper > lower, upper - lower, 1.0)])
    return np.asarray(points + _PULL_INWARD * (points.mean(axis=0) - points))


def _one_of(samples: Array, rng: np.random.Generator) -> Array:
    return np.asarray(samples[rng.integers(len(samples))])


def _corner(lower: Array, upper: Array, rng: np.random.Generator) -> Array:
    return np.where(rng.random(len(lower)) < 0.5, lower, upper)


def _uniform(lower: Array, upper: Array, rng: np.random.Generator) -> Array:
    return rng.uniform(lower, upper)


def _mixture(vertices: Array, rng: np.random.Generator) -> Array:
    count = vertices.shape[1] + 1
    return np.asarray(rng.dirichlet(np.full(count, 0.5)) @ rng.choice(vertices, count))
