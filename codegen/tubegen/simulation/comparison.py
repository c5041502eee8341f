"""Controllers compared under the same noise."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.special

from tubegen.arrays import Array, as_count
from tubegen.errors import ArgumentError
from tubegen.identification.risk import as_confidence
from tubegen.runtime.controller import Controller, as_controller
from tubegen.simulation.loop_plant import LoopPlant
from tubegen.simulation.model_plant import ModelPlant
from tubegen.simulation.replay import Script, play_all
from tubegen.simulation.runner import Environment, environment_for, simulate
from tubegen.simulation.spaces import Range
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
    threads: int = 1,
) -> dict[str, Score]:
    """Run a copy of each controller once for each seed. The first `skip` steps count only for violations.

    tubegen's own linear plants run in C, on `threads` threads.
    """
    if not isinstance(controllers, Mapping) or not controllers:
        raise ArgumentError('controllers must map names to controllers, as in {"frozen": mpc}')
    listed = list(seeds) if isinstance(seeds, Iterable) else []
    if len(set(listed)) < max(len(listed), 2):
        raise ArgumentError("seeds must list two or more different seeds, as range(10) does")
    if as_count("skip", skip, least=0) >= as_count("steps", steps):
        raise ArgumentError(f"skip is {skip}, which leaves none of the {steps} steps")
    as_confidence(confidence)
    workers, scripts = as_count("threads", threads), dict[int, Script]()
    scores: dict[str, Score] = {}
    for name, mpc in controllers.items():
        plant = environment_for(as_controller(mpc), env)
        scripts = scripts if plant is env else {}
        runs = _replayed(mpc, plant, steps, listed, scripts, workers) or [
            _simulated(mpc, plant, steps, seed) for seed in listed
        ]
        costs = np.array([run[skip:].mean() for run, _ in runs])
        baseline = next((score.costs for score in scores.values()), costs)
        violations = sum(count for _, count in runs)
        scores[name] = Score(
            costs, interval(costs, confidence), interval(costs - baseline, confidence), violations
        )
    return scores


def interval(values: Array, confidence: float) -> Interval:
    error = values.std(ddof=1) / np.sqrt(len(values))
    half = scipy.special.stdtrit(len(values) - 1, (1 + confidence) / 2) * error
    return Interval(float(values.mean()), float(values.mean() - half), float(values.mean() + half))


def _simulated(mpc: Controller, env: Environment, steps: int, seed: int) -> tuple[Array, int]:
    history = simulate(copy.copy(mpc), env, steps, seed=seed)
    return history.costs, summarise(mpc, history).violations


def _replayed(
    mpc: Controller, env: Environment, steps: int, seeds: list[int], scripts: dict[int, Script], threads: int
) -> list[tuple[Array, int]] | None:
    """As `_simulated` for each seed, or `None` if only that will do. `scripts` keeps the noise."""
    if not (isinstance(env, LoopPlant | ModelPlant) and _is_scripted(mpc, env)):
        return None
    scripts |= {
        seed: env.script(steps, as_count("seed", seed, least=0)) for seed in seeds if seed not in scripts
    }
    space, runs = Range.of(env.action_space, mpc.engine.actions), []
    for seed, played in zip(seeds, play_all([(mpc, scripts[seed]) for seed in seeds], threads), strict=True):
        actions = played.stages[:, -mpc.engine.actions :]
        # A simulation says what went wrong, and clips to the space.
        if np.isnan(played.slack).any() or not (space and np.array_equal(space.nearest(actions), actions)):
            return None
        runs.append(env.judge(mpc, scripts[seed], played))
    return runs


def _is_scripted(mpc: Controller, env: LoopPlant | ModelPlant) -> bool:
    """Whether the plant has this controller's signals, and moves as its script says."""
    if isinstance(env, LoopPlant):
        ours, kinds = mpc.engine.manifest.loop, ("inputs", "outputs", "sensors", "measured")
        fits = ours is not None and all(
            getattr(ours, kind) == list(getattr(env.plant, kind)) for kind in kinds
        )
    else:
        fits = mpc.engine.manifest.loop is None and env.model.B.shape == mpc.problem.B.shape
    is_own = type(env).__module__.startswith("tubegen.") and vars(env).keys().isdisjoint(("step", "reset"))
    return fits and is_own
