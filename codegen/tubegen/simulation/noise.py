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
_BLOCK = 50
KINDS = ("inside", "vertices", "none")


def from_set(kind: str, bounded: Polytope) -> Noise:
    if kind == "none":
        return resampled(np.zeros((1, bounded.dimension)))
    return (on_vertices if kind == "vertices" else inside)(bounded)


def resampled(samples: Array) -> Noise:
    return partial(_one_of, samples)


class InBlocks:
    """Draws runs of samples that followed one another, and so keeps their correlation in time."""

    def __init__(self, samples: Array) -> None:
        self._samples, self._next, self._left = samples, 0, 0
        self._rng: np.random.Generator | None = None

    def __call__(self, rng: np.random.Generator) -> Array:
        # A seeded reset brings a new generator, and has to forget the block.
        if rng is not self._rng or not self._left:
            self._rng, self._next, self._left = rng, int(rng.integers(len(self._samples))), _BLOCK
        self._next, self._left = (self._next + 1) % len(self._samples), self._left - 1
        return np.asarray(self._samples[self._next])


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
