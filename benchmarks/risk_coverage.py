"""How often the true risk of leaving the hull of the samples is above `tubegen.risk_bound`."""

import argparse

import numpy as np
from scipy.spatial import ConvexHull

import tubegen

DISTRIBUTIONS = {
    "uniform": lambda rng, shape: rng.uniform(-1, 1, shape),
    "normal": lambda rng, shape: rng.normal(size=shape),
    "Cauchy": lambda rng, shape: rng.standard_cauchy(shape),
    "Poisson": lambda rng, shape: rng.poisson(3, shape).astype(float),
    "2% outliers": lambda rng, shape: (
        rng.normal(size=shape) * np.where(rng.random((shape[0], 1)) < 0.02, 20, 1)
    ),
}


def risks_and_bounds(distribution, dimension, samples, trials, fresh, confidence):
    """The hulls come from Qhull, and each risk is the share of `fresh` new samples outside."""
    rng, draw, results = np.random.default_rng(0), DISTRIBUTIONS[distribution], []
    for _ in range(trials):
        points, others = draw(rng, (samples, dimension)), draw(rng, (fresh, dimension))
        if dimension == 1:
            vertices, outside = 2, (others < points.min()) | (others > points.max())
        else:
            hull = ConvexHull(points)
            vertices = len(hull.vertices)
            outside = (hull.equations[:, :-1] @ others.T > 1e-9 - hull.equations[:, -1:]).any(axis=0)
        results.append((outside.mean(), tubegen.risk_bound(samples, vertices, confidence)))
    return np.transpose(results)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=300)
    trials = parser.parse_args().trials
    print("| Distribution | Dimensions | Mean risk | Mean bound | Trials above the bound |")
    print("|---|---|---|---|---|")
    for name in DISTRIBUTIONS:
        for dimension in (1, 2, 4):
            risk, bound = risks_and_bounds(name, dimension, 200, trials, 10_000, 0.9)
            shares = " | ".join(f"{part.mean():.1%}" for part in (risk, bound, risk > bound))
            print(f"| {name} | {dimension} | {shares} |")
