"""Controllers compared under the same noise."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.stats

from tubegen.arrays import Array, as_count
from tubegen.errors import ArgumentError
from tubegen.identification.risk import as_confidence
from tubegen.runtime.controller import Controller
from tubegen.simulation.runner import Environment, simulate
from tubegen.simulation.summary import summarise


class Interval(NamedTuple):
    """A mean, with Student's confidence interval."""

    mean: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Score:
    """`costs` has each seed's mean cost. `difference` is from the first controller, seed by seed."""

    costs: Array
    cost: Interval
    difference: Interval
    violations: int


def compare(
    controllers: Mapping[str, Controller],
    env: Environment,
    steps: int = 1000,
    *,
    seeds: Iterable[int] = range(10),
    skip: int = 0,
    confidence: float = 0.95,
) -> dict[str, Score]:
    """Run a copy of each controller once for each seed. The first `skip` steps count only for violations."""
    if not isinstance(controllers, Mapping) or not controllers:
        raise ArgumentError('controllers must map names to controllers, as in {"frozen": mpc}')
    listed = list(seeds) if isinstance(seeds, Iterable) else []
    if len(set(listed)) < max(len(listed), 2):
        raise ArgumentError("seeds must list two or more different seeds, as range(10) does")
    if as_count("skip", skip, least=0) >= as_count("steps", steps):
        raise ArgumentError(f"skip is {skip}, which leaves none of the {steps} steps")
    as_confidence(confidence)
    scores: dict[str, Score] = {}
    for name, mpc in controllers.items():
        runs = [simulate(copy.copy(mpc), env, steps, seed=seed) for seed in listed]
        costs = np.array([run.costs[skip:].mean() for run in runs])
        baseline = next((score.costs for score in scores.values()), costs)
        violations = sum(summarise(mpc, run).violations for run in runs)
        scores[name] = Score(
            costs, _interval(costs, confidence), _interval(costs - baseline, confidence), violations
        )
    return scores


def _interval(values: Array, confidence: float) -> Interval:
    half = scipy.stats.t.ppf((1 + confidence) / 2, len(values) - 1) * scipy.stats.sem(values)
    return Interval(float(values.mean()), float(values.mean() - half), float(values.mean() + half))
