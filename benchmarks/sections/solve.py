"""Warm and cold solves against DAQP, in C and from Python."""

import os
import platform
from functools import partial, reduce
from statistics import geometric_mean
from unittest import mock

import numpy as np

import tubegen
from loops import PROBLEMS, closed_loop
from plot import solve_times
from report import Effort, Report, Target, require
from tubegen.bench import peers, qp
from tubegen.bench.contest import Timing, peer_pass, tubegen_pass
from tubegen.bench.tables import figure, table

# In the actions' own units. DAQP meets its rows to 1e-6.
_AGREEMENT = 1e-4
_MEAN, _WORST, _COLD, _PYTHON = "Mean", "Worst", "Cold start", "From Python"
_TARGETS = {_MEAN: 2, _WORST: 1, _COLD: 1, _PYTHON: 5}


def measure(effort: Effort) -> Report:
    require(peers.is_installed("DAQP"), "DAQP is missing; pip install -e '.[bench]'")
    times, rows = {}, []
    for name, problem in PROBLEMS.items():
        times[name], steps, gap = _race(problem(), effort)
        for solver, found in times[name].items():
            if solver == "DAQP":
                rows.append([name, f"DAQP, gap {gap:.0e}", steps, *found.values()])
            else:
                against = times[name]["DAQP"]
                cells = [f"{figure(own)} ({figure(against[kind] / own)})" for kind, own in found.items()]
                rows.append([name, solver, steps, *cells])

    def ratios(kind: str) -> dict[str, float]:
        return {name: found["DAQP"][kind] / found["tubegen"][kind] for name, found in times.items()}

    targets = [
        Target(f"{kind}, DAQP / tubegen, {name}", "at least", limit, ratio)
        for kind, limit in _TARGETS.items()
        for name, ratio in ratios(kind).items()
    ]
    overall = geometric_mean(ratios(_MEAN).values())
    targets.insert(0, Target("Mean, DAQP / tubegen, geometric mean", "at least", 6, overall))
    solvers = times["linear"]
    panels = {
        title: {solver: {name: times[name][solver][kind] for name in times} for solver in solvers}
        for title, kind in {"Mean, in C": _MEAN, "Worst, in C": _WORST, "Mean, from Python": _PYTHON}.items()
    }
    return Report([table(("Problem", "Solver", "QPs", *solvers["DAQP"]), rows)], targets, solve_times(panels))


def _builds(problem: tubegen.Problem) -> dict[str, tubegen.Controller]:
    builds = {"tubegen": tubegen.compile(problem)}
    if platform.machine() in ("x86_64", "AMD64"):
        with mock.patch.dict(os.environ, CFLAGS=f"{os.environ.get('CFLAGS', '')} -march=x86-64"):
            builds["tubegen, portable"] = tubegen.compile(problem)
    return builds


def _race(problem: tubegen.Problem, effort: Effort) -> tuple[dict[str, dict[str, float]], int, float]:
    """Each solver's microseconds, the number of QPs, and the largest difference between two actions."""
    builds = _builds(problem)
    mpc = builds["tubegen"]
    loop, dense = closed_loop(mpc, effort.steps).without_slack(mpc), qp.condensed(mpc)
    contenders = {label: partial(tubegen_pass, build, loop) for label, build in builds.items()}
    contenders["DAQP"] = lambda cold: peer_pass(partial(peers.Daqp, dense, cold), loop)
    passes: dict[tuple[str, bool], list[Timing]] = {}
    for cold in (False, True):
        for _ in effort.rounds(max(1, effort.passes // 3) if cold else effort.passes):
            for label, contender in contenders.items():
                passes.setdefault((label, cold), []).append(contender(cold))
    best = {key: reduce(Timing.best, timings) for key, timings in passes.items()}
    gap = float(np.ptp([timing.actions for timing in best.values()], axis=0).max())
    require(gap <= _AGREEMENT, f"{problem.name}: the solvers' actions differ by {gap:.2g}")
    return {label: _summary(best[label, False], best[label, True]) for label in contenders}, len(loop), gap


def _summary(warm: Timing, cold: Timing) -> dict[str, float]:
    seconds = {
        _MEAN: warm.in_c.mean(),
        "Median": np.median(warm.in_c),
        _WORST: warm.in_c.max(),
        _COLD: cold.in_c.mean(),
        _PYTHON: warm.from_python.mean(),
    }
    return {kind: 1e6 * float(value) for kind, value in seconds.items()}
