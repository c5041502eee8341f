"""Solves against DAQP, in closed loop and with many active rows, in C and from Python."""

import copy
from collections.abc import Callable
from functools import partial, reduce
from statistics import geometric_mean
from time import perf_counter

import numpy as np

import tubegen
from loops import BUSY, PROBLEMS, busy_queries, closed_loop
from plot import speed_ratios
from report import Effort, Report, Target, best_of, require
from tubegen.bench import peers, qp
from tubegen.bench.contest import Timing, peer_pass, tubegen_pass
from tubegen.bench.queries import Queries
from tubegen.bench.tables import table

# In the actions' own units. DAQP meets its rows to 1e-6.
_AGREEMENT = 1e-4
_MEAN, _WORST, _PYTHON = "Mean", "Worst", "From Python"
_MOVING = ("aircraft", "masses12")
Ratios = dict[str, float]


def measure(effort: Effort) -> Report:
    require(peers.is_installed("DAQP"), "DAQP is missing; pip install -e '.[bench]'")
    built = {name: tubegen.compile(problem()) for name, problem in PROBLEMS.items()}
    calm = {name: _race(mpc, closed_loop(mpc, effort.steps), effort) for name, mpc in built.items()}
    busy = {
        f"{name}, busy": _race(built[name], busy_queries(built[name], effort.steps), effort) for name in BUSY
    }
    races = calm | busy
    moving = {
        f"{name}, moving": _race(built[name], _swaying(built[name], effort), effort) for name in _MOVING
    }
    rows = [[name, *ratios.values(), *facts] for name, (ratios, facts) in (races | moving).items()]
    header = ("Workload", *races["linear"][0], "tubegen's mean, µs", "Iterations", "Gap")

    def least(kind: str, names: list[str]) -> float:
        return min(races[name][0][kind] for name in names)

    overall = geometric_mean(ratios[_MEAN] for ratios, _ in calm.values())
    targets = [
        Target("Mean in closed loop, geometric mean", "at least", 10, overall),
        Target("Mean in closed loop, least", "at least", 3.5, least(_MEAN, [*calm])),
        Target("Mean when busy, least", "at least", 3, least(_MEAN, [*busy])),
        Target("Worst step, least", "at least", 3, least(_WORST, [*races])),
        Target("From Python, least", "at least", 8, least(_PYTHON, [*races])),
    ]
    bars = {
        kind: {name: race[0][kind] for name, race in (races | moving).items()}
        for kind in (_MEAN, _WORST, _PYTHON)
    }
    return Report([table(header, rows)], targets, speed_ratios(bars))


def _swaying(mpc: tubegen.Controller, effort: Effort) -> Queries:
    """The closed loop's states, with a reference that is new at every step."""
    loop = closed_loop(mpc, effort.steps)
    sway = 1e-3 * np.outer(np.sin(np.arange(len(loop))), np.eye(1, loop.references.shape[1]))
    return Queries(loop.states, loop.references + sway)


def _race(mpc: tubegen.Controller, queries: Queries, effort: Effort) -> tuple[Ratios, list[float | str]]:
    """DAQP's times over tubegen's; then tubegen's mean time and iterations, and the actions' gap."""
    queries, dense = queries.without_slack(mpc), qp.condensed(mpc)

    def best(cold: bool, passes: int) -> list[Timing]:
        form = partial(peers.Daqp, dense, cold)
        contenders = lambda loop: tubegen_pass(copy.copy(mpc), loop, cold), partial(peer_pass, form)
        rounds = [[_rehearsed(contender, queries) for contender in contenders] for _ in effort.rounds(passes)]
        return [reduce(Timing.best, timings) for timings in zip(*rounds, strict=True)]

    ours, theirs = best(False, effort.passes)
    ours_cold, theirs_cold = best(True, max(1, effort.passes // 3))
    gap = float(np.ptp([t.actions for t in (ours, theirs, ours_cold, theirs_cold)], axis=0).max())
    require(gap <= _AGREEMENT, f"{mpc.problem.name}: the solvers' actions differ by {gap:.2g}")
    (batch,) = best_of(effort.passes, partial(_batch_seconds, mpc, queries))
    ratios = {
        _MEAN: theirs.in_c.mean() / ours.in_c.mean(),
        "Median": np.median(theirs.in_c) / np.median(ours.in_c),
        _WORST: theirs.in_c.max() / ours.in_c.max(),
        "Cold start": theirs_cold.in_c.mean() / ours_cold.in_c.mean(),
        "In a batch": theirs.in_c.sum() / batch,
        _PYTHON: theirs.from_python.mean() / ours.from_python.mean(),
    }
    mpc.reset()
    iterations = mpc.solve_batch(queries.states, queries.references).iterations.mean()
    return ratios, [1e6 * float(ours.in_c.mean()), float(iterations), f"{gap:.0e}"]


def _rehearsed(run: Callable[[Queries], Timing], queries: Queries) -> Timing:
    """Otherwise the first step would time the code that the other solver has pushed out of the cache."""
    run(Queries(queries.states[:1], queries.references[:1]))
    return run(queries)


def _batch_seconds(mpc: tubegen.Controller, queries: Queries) -> float:
    start = perf_counter()
    mpc.solve_batch(queries.states, queries.references, threads=1)
    return perf_counter() - start
