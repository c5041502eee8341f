import numpy as np
import pytest
from scipy.spatial import ConvexHull

from tubegen.sets.hull import extreme_points


def vertices_of(samples):
    return sorted(map(tuple, extreme_points(np.array(samples, dtype=float))))


@pytest.mark.parametrize("dimension", [2, 3, 4, 6])
def test_the_vertices_are_those_of_qhull(dimension):
    rng = np.random.default_rng(dimension)
    plain = rng.normal(size=(200, dimension))
    samples = (plain + 30) * 10.0 ** rng.uniform(-6, 6, dimension)
    assert vertices_of(samples) == sorted(map(tuple, samples[ConvexHull(plain).vertices]))


def test_flat_samples():
    rng = np.random.default_rng(0)
    plane = rng.normal(size=(100, 2))
    samples = plane @ rng.normal(size=(2, 4)) + 1
    assert vertices_of(samples) == sorted(map(tuple, samples[ConvexHull(plane).vertices]))


@pytest.mark.parametrize(
    ("samples", "vertices"),
    [
        (np.empty((0, 2)), []),
        ([[0, 0]] * 3, [(0, 0)]),
        ([[1, 2], [3, 4], [1, 2], [2, 3]], [(1, 2), (3, 4)]),
        ([[0.5], [1], [-2], [0], [3]], [(-2,), (3,)]),
        ([[1, 0], [0, 0], [1, 1], [2, 0], [2, 2], [0, 2]], [(0, 0), (0, 2), (2, 0), (2, 2)]),
    ],
    ids=["none", "all zero", "repeated", "scalar", "on edges"],
)
def test_few_samples(samples, vertices):
    assert vertices_of(samples) == vertices
