"""`solve_batch` on two threads against one."""

from functools import partial
from time import perf_counter

import numpy as np

import tubegen
from loops import PROBLEMS, closed_loop
from report import Effort, Report, Target, best_of, require
from tubegen.bench.tables import table

_REPEATS = {"linear": 100, "masses12": 30}


def measure(effort: Effort) -> Report:
    rows = [_row(name, effort) for name in _REPEATS]
    targets = [Target(f"One thread / two, {name}", "at least", 1.7, one / two) for name, _, one, two in rows]
    return Report(
        [], targets, times=[table(("Problem", "States", "One thread, ms", "Two threads, ms"), rows)]
    )


def _row(name: str, effort: Effort) -> tuple[str, int, float, float]:
    mpc = tubegen.compile(PROBLEMS[name]())
    loop = closed_loop(mpc, effort.steps)
    states, references = (np.tile(array, (_REPEATS[name], 1)) for array in (loop.states, loop.references))
    expected = mpc.solve_batch(states, references).action

    def timed(threads: int) -> float:
        start = perf_counter()
        batch = mpc.solve_batch(states, references, threads)
        seconds = perf_counter() - start
        require(np.allclose(batch.action, expected, rtol=0, atol=1e-7), "the threads changed an action")
        return seconds

    one, two = best_of(3 * effort.passes, partial(timed, 1), partial(timed, 2))
    return name, len(states), 1e3 * one, 1e3 * two
