"""A whole Q-learning step against one of mpcrl's."""

import copy
import itertools
from functools import partial
from importlib.util import find_spec
from time import perf_counter

import numpy as np

import tubegen
from report import Effort, Report, Target, best_of, require
from tubegen.arrays import Array
from tubegen.bench.tables import table
from tubegen.plants import LinearPlant, linear_problem


def measure(effort: Effort) -> Report:
    contenders = {"tubegen": partial(_time_steps, tubegen.compile(linear_problem()), effort.steps)}
    if find_spec("mpcrl"):
        import mpcrl_peer

        trials = {
            setup: mpcrl_peer.time_steps(*setup, effort.steps // 10).mean()
            for setup in itertools.product(mpcrl_peer.SOLVERS, mpcrl_peer.OPTIMISERS)
        }
        # The runner-up stays in, since a short trial can mislead.
        for setup in sorted((setup for setup in trials if np.isfinite(trials[setup])), key=trials.get)[:2]:
            contenders[f"mpcrl, {', '.join(setup)}"] = partial(
                mpcrl_peer.time_steps, *setup, effort.steps // 3
            )
    times = [1e6 * seconds for seconds in best_of(max(1, effort.passes // 3), *contenders.values())]
    rows = [
        [name, len(t), t.mean(), np.median(t), t.max()] for name, t in zip(contenders, times, strict=True)
    ]
    fastest = min((t.mean() for t in times[1:] if np.isfinite(t).all()), default=np.nan)
    return Report(
        [],
        [Target("Learning step, mpcrl / tubegen", "at least", 60, fastest / times[0].mean())],
        times=[table(("Learner", "Steps", "Mean, µs", "Median, µs", "Worst, µs"), rows)],
    )


def _time_steps(mpc: tubegen.Controller, steps: int) -> Array:
    plant, seconds = LinearPlant(), np.zeros(steps)
    learner = tubegen.QLearning(
        copy.copy(mpc), step_size=0.1, samples=plant.disturbances(30, seed=0), guard=False
    )
    state, info = plant.reset(seed=0)
    for step in range(steps):
        reference = info["reference"]
        start = perf_counter()
        action = learner.act(state, reference)
        acted = perf_counter()
        next_state, reward, _, _, info = plant.step(action)
        resumed = perf_counter()
        learner.observe(state, action, -reward, next_state, reference)
        seconds[step] = perf_counter() - resumed + acted - start
        state = next_state
    require(learner.updates > 0 and learner.mpc.certified, "the learner did not learn")
    return seconds
