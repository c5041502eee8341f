"""What ten times the horizon costs, in time and in source."""

import tempfile
from functools import partial

import numpy as np

import tubegen
from loops import PROBLEMS, closed_loop
from report import Effort, Report, Target, best_of
from tubegen.arrays import Array
from tubegen.bench.queries import Queries
from tubegen.bench.stopwatch import time_solves
from tubegen.bench.tables import table


def measure(effort: Effort) -> Report:
    rows, targets = [], []
    for name in ("masses6",) if effort.quick else ("masses6", "masses12"):
        problem = PROBLEMS[name]()
        pair = [tubegen.compile(problem.replace(horizon=factor * problem.horizon)) for factor in (1, 10)]
        loop = closed_loop(pair[0], effort.steps).without_slack(pair[0]).without_slack(pair[1])
        times = [1e6 * t.mean() for t in best_of(effort.passes, *(partial(_seconds, m, loop) for m in pair))]
        sizes = [_source_bytes(mpc.problem) for mpc in pair]
        for mpc, time, size in zip(pair, times, sizes, strict=True):
            rows.append([name, mpc.problem.horizon, _active_rows(mpc, loop), time, size])
        targets += [
            Target(f"Solve time, long / short, {name}", "at most", 2, times[1] / times[0]),
            # The same source, but for the digits of its sizes.
            Target(f"Source size, long / short, {name}", "at most", 1.001, sizes[1] / sizes[0]),
        ]
    header = ("Problem", "Horizon", "Mean active rows", "Mean solve, µs", "C source, bytes")
    return Report([], targets, times=[table(header, rows)])


def _seconds(mpc: tubegen.Controller, loop: Queries) -> Array:
    return time_solves(mpc, loop)[1]


def _active_rows(mpc: tubegen.Controller, loop: Queries) -> float:
    plans, rows, terminal = (
        mpc.solve_batch(loop.states, loop.references),
        mpc.problem.constraints,
        mpc.terminal_set,
    )
    path = plans.states[:, :-1] @ rows.C.T + plans.actions @ rows.D.T + rows.c + mpc.tightening[:-1]
    end = plans.states[:, -1] @ terminal.M.T - terminal.m
    return sum(int((np.abs(values) < 1e-8).sum()) for values in (path, end)) / len(loop)


def _source_bytes(problem: tubegen.Problem) -> int:
    with tempfile.TemporaryDirectory() as folder:
        return sum(path.stat().st_size for path in tubegen.generate(problem, folder).rglob("*.[ch]"))
