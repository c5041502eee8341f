"""Time a problem's controller in closed loop, beside the other QP solvers that are installed.

It also searches for the worst solve. Exits with 1 if a solver's actions disagree with tubegen's.
"""

import argparse

from tqdm import tqdm

import tubegen
from tubegen.arrays import as_count
from tubegen.bench import peers, tables
from tubegen.bench.contest import compare
from tubegen.bench.queries import usual_queries
from tubegen.cli.closed_loop import as_steps
from tubegen.cli.controllers import add_controller_argument, read_stated
from tubegen.cli.deadline import deadline
from tubegen.cli.options import add_option
from tubegen.cli.outcome import Outcome

_PASSES = 5
_SECONDS_A_PASS = 0.5
# As a multiple of the search in `check`.
_EFFORT = 4


def configure(parser: argparse.ArgumentParser) -> None:
    add_controller_argument(parser)
    add_option(parser, "--steps", int, None, "of the closed loop", 600)
    add_option(parser, "--seed", int, None, "of the closed loop and the search", 0)


def run(arguments: argparse.Namespace) -> Outcome:

    steps, seed = as_steps(arguments.steps), as_count("--seed", arguments.seed, least=0)
    mpc = tubegen.compile(read_stated(arguments.controller))
    problem, is_loop = mpc.problem, isinstance(mpc, tubegen.LoopController)
    whole = usual_queries(mpc, steps, seed)
    shared = whole.without_slack(mpc)
    absent = [name for name in peers.NAMES if not peers.is_installed(name)]
    names = [name for name in peers.NAMES if name not in absent and len(shared)]
    with tqdm(total=_PASSES * (1 + len(names)), desc="timing", unit="pass", leave=False) as progress:
        results = compare(mpc, shared or whole, names, _PASSES, _SECONDS_A_PASS, progress.update)
    records, relaxed = tables.solver_records(*results), steps - len(shared)

    lines = [
        f"{problem.name}: microseconds a warm solve, in C unless stated\n",
        tables.table(tables.SOLVER_HEADER, tables.solver_rows(records)),
        "\nRatio: how many times faster tubegen is in C, on the same QPs."
        "\nGap: the largest difference in action, as a share of the largest action.",
    ]
    if is_loop:
        lines.append(
            "tubegen's time is its whole step, with the predictor and the target; the others only solve."
        )
    if not shared:
        lines.append("Every step needs slack, and the other solvers get hard constraints: none was run.")
    elif relaxed:
        lines.append(f"Left out: {relaxed} of {steps} steps, which need slack.")
    if absent:
        lines.append(f"Not installed: {', '.join(absent)}. The `bench` extra of tubegen installs them.")
    data = {"name": problem.name, "steps": steps, "relaxed": relaxed, "solvers": records, "absent": absent}
    timed = Outcome(data, "\n".join(lines), ok=all(entry.agrees for entry in results[1].values()))
    return timed.followed_by(deadline(arguments.controller, mpc, steps=steps, seed=seed, effort=_EFFORT))
