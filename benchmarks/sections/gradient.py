"""The value's gradient in (M, m, K), counted in warm solves."""

import tubegen
from loops import PROBLEMS, closed_loop
from report import Effort, Report, Target, best_of
from tubegen.bench.stopwatch import time_solves
from tubegen.bench.tables import table


def measure(effort: Effort) -> Report:
    rows = [_row(name, effort) for name in ("linear", "masses12")]
    targets = [
        Target(f"Gradient / warm solve, {name}", "at most", 5, gradient / solve)
        for name, _, solve, gradient, _ in rows
    ]
    header = ("Problem", "Parameters", "Mean solve, µs", "Mean gradient, µs", "Worst gradient, µs")
    return Report([], targets, times=[table(header, rows)])


def _row(name: str, effort: Effort) -> tuple[str, int, float, float, float]:
    mpc = tubegen.compile(PROBLEMS[name]().replace(learn=("M", "m", "K")))
    loop = closed_loop(mpc, effort.steps).without_slack(mpc)
    solve, gradient = best_of(
        effort.passes, lambda: time_solves(mpc, loop)[1], lambda: time_solves(mpc, loop, gradient=True)[1]
    )
    return (
        name,
        mpc.engine.manifest.parameters.size,
        1e6 * solve.mean(),
        1e6 * gradient.mean(),
        1e6 * gradient.max(),
    )
