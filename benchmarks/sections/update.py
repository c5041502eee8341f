"""A parameter update against the same linear programs in warm highspy."""

from functools import partial
from time import perf_counter

import numpy as np

import tubegen
from highs_peer import HighsTube
from loops import polygon
from report import Effort, Report, Target, best_of, require
from tubegen.bench.stopwatch import time_updates
from tubegen.bench.tables import table
from tubegen.plants import linear_problem

_STRATEGIES = {"dual": 1, "primal": 4}


def measure(effort: Effort) -> Report:
    sets = [polygon(8, 0.035, turn=0.1), polygon(8, 0.04)]
    mpc = tubegen.compile(linear_problem().replace(disturbance=sets[-1]))
    # Two values in turn, because an update that changes nothing is skipped.
    pair = [{"M": each.M, "m": each.m} for each in sets]
    tubes = {name: HighsTube(mpc.problem, strategy) for name, strategy in _STRATEGIES.items()}
    for tube in tubes.values():
        for blocks in pair:
            mpc.update(**blocks)
            expected = (mpc.tightening, mpc.terminal_set.M, mpc.terminal_set.m)
            for ours, theirs in zip(expected, tube.update(**blocks), strict=True):
                same = ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=0, atol=1e-8)
                require(same, "highspy finds another tube")

    def from_python() -> list[float]:
        seconds = []
        for blocks in pair * 10:
            start = perf_counter()
            mpc.update(**blocks)
            seconds.append(perf_counter() - start)
        return seconds

    def in_highs(tube: HighsTube) -> list[float]:
        seconds = []
        for blocks in pair:
            tube.update(**blocks)
            seconds.append(tube.seconds)
        return seconds

    contenders = {"tubegen, in C": partial(time_updates, mpc, pair * 10), "tubegen, from Python": from_python}
    for name, tube in tubes.items():
        contenders[f"highspy, {name} simplex, {tube.programs} LPs"] = partial(in_highs, tube)
    times = [1e6 * seconds.mean() for seconds in best_of(effort.passes, *contenders.values())]
    target = Target("Update, highspy / tubegen in C", "at least", 300, min(times[2:]) / times[0])
    return Report([], [target], times=[table(("Update", "µs"), zip(contenders, times, strict=True))])
