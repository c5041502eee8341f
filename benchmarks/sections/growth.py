"""How time and memory grow with the states, the horizon and the facets."""

import copy
from collections.abc import Iterator
from time import perf_counter

import numpy as np

import tubegen
from isolation import isolated, peak_megabytes
from learning_run import learning_steps
from loops import closed_loop, masses_problem, polygon
from report import Effort, Report, best_of
from tubegen.bench.stopwatch import time_solves, time_updates
from tubegen.bench.tables import table
from tubegen.native.toolchain import build_library
from tubegen.plants import linear_problem
from tubegen.runtime.manifest import read_folder

# States, horizon and facets. The first is `linear`.
_SIZES = [
    *[(2, 20, facets) for facets in (4, 16, 64)],
    *[(states, 30, 2 * states) for states in (6, 12, 24, 48)],
    *[(12, horizon, 24) for horizon in (100, 300)],
    (12, 30, 64),
]
_QUICK_SIZES = [(2, 20, 64), (12, 30, 24)]
_COLUMNS = ("Generate, s", "Build, s", "Load, s", "Terminal rows", "Workspace, kB")
_COLUMNS += ("Solve, µs", "Update, µs", "Learning step, µs", "Process, MB")
_SECONDS_A_SIZE = 40


def measure(effort: Effort) -> Report:
    rows = []
    for size in _QUICK_SIZES if effort.quick else _SIZES:
        found = dict(isolated(_cells, size, effort, seconds=_SECONDS_A_SIZE))
        rows.append([*size, *(found.get(column, "out of time") for column in _COLUMNS)])
    return Report([table(("States", "Horizon", "Facets", *_COLUMNS), rows)])


def _problem(states: int, horizon: int, facets: int) -> tubegen.Problem:
    if states == 2:
        return linear_problem().replace(horizon=horizon, disturbance=polygon(facets, 0.04))
    problem = masses_problem(states // 2, max(2, states // 4), horizon)
    box, cuts = problem.disturbance, np.random.default_rng(0).normal(size=(facets - 2 * states, states))
    cuts /= np.linalg.norm(cuts, axis=1, keepdims=True)
    disturbance = tubegen.Polytope(np.vstack([box.M, cuts]), np.full(facets, box.m[0]))
    return problem.replace(disturbance=disturbance, learn=("M", "m"))


def _cells(size: tuple[int, int, int], effort: Effort) -> Iterator[tuple[str, float]]:
    """Each as soon as it is known, since the time may run out."""
    problem, generate = _problem(*size), tubegen.generate
    start = perf_counter()
    folder = generate(problem, "generated")
    yield "Generate, s", (generated := perf_counter()) - start
    build_library(read_folder(folder)[1], "python/binding.c")
    yield "Build, s", (built := perf_counter()) - generated
    yield "Process, MB", peak_megabytes()
    mpc = tubegen.load(folder)
    yield "Load, s", perf_counter() - built
    yield "Terminal rows", len(mpc.terminal_set.m)
    yield "Workspace, kB", mpc.engine.workspace_bytes / 1e3

    loop, first = closed_loop(mpc, effort.steps // 3), mpc.parameters
    yield "Solve, µs", 1e6 * best_of(3, lambda: time_solves(mpc, loop)[1])[0].mean()
    # Learning turns the facets, so the update is timed on turned ones.
    turned = first["M"] + 0.01 * np.random.default_rng(1).normal(size=first["M"].shape)
    pair = [{"M": turned, "m": 0.9 * first["m"]}, {"M": (turned + first["M"]) / 2, "m": first["m"]}]
    twin, once = copy.copy(mpc), size[0] > 12
    yield "Update, µs", 1e6 * best_of(1 if once else 3, lambda: time_updates(twin, pair))[0].mean()
    yield "Process, MB", peak_megabytes()

    steps, deadline = [], perf_counter() + (0.3 if effort.quick else 2.0)
    for seconds in learning_steps(tubegen.QLearning(mpc, guard=False)):
        steps.append(seconds)
        if len(steps) == effort.steps or perf_counter() > deadline:
            break
    yield "Learning step, µs", 1e6 * np.mean(steps)
    yield "Process, MB", peak_megabytes()
