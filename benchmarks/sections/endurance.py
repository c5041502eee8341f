"""How a learning step's time and the memory grow with the number of steps, with and without a cap."""

from collections.abc import Iterator
from time import perf_counter

import tubegen
from isolation import isolated, peak_megabytes
from learning_run import learning_steps
from loops import PROBLEMS
from report import Effort, Report
from tubegen.bench.tables import table

# The problem, the steps between updates, the cap on the hull, and the seconds allowed. The masses jump
# every 20 steps, and 10,001 lets their updates fall on every step of that cycle.
_RUNS = [
    ("linear", 1, None, 10),
    ("linear", 1, 32, 120),
    ("masses12", 10_001, None, 5),
    ("masses12", 10_001, 200, 60),
]
_HEADER = ("Problem", "Update every", "Cap", "Steps", "Updates", "Hull", "Mean step, µs", "Process, MB")


def measure(effort: Effort) -> Report:
    rows = []
    for name, every, cap, seconds in _RUNS:
        limits = (10_000, 1) if effort.quick else (1_000_000, seconds)
        found = isolated(_run, name, every, cap, *limits, empty_cache=False)
        rows += [[name, every, cap or "none", *row] for row in found]
    return Report([table(_HEADER, rows)])


def _run(name: str, every: int, cap: int | None, steps: int, seconds: float) -> Iterator[list[object]]:
    """A row at each power of ten from 1,000, with the mean time since the row before."""
    mpc = tubegen.compile(PROBLEMS[name]().replace(learn=("M", "m")))
    learner = tubegen.QLearning(
        mpc, design=tubegen.SafeDesign(max_vertices=cap), update_every=every, guard=False
    )
    spent, reported, mark, deadline = 0.0, 0, 1000, perf_counter() + seconds
    for step, time in enumerate(learning_steps(learner), start=1):
        spent += time
        late = perf_counter() > deadline
        if step == mark or late:
            envelope, label = learner.hull.envelope, f"{step:,} (out of time)" if late else step
            hull = f"{len(envelope.m)} facets" if envelope else f"{len(learner.hull.vertices):,} vertices"
            yield [label, learner.updates, hull, 1e6 * spent / (step - reported), peak_megabytes()]
            spent, reported, mark = 0.0, step, 10 * mark
        if step == steps or late:
            break
