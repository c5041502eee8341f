"""Generating and building `masses12` against cvxpygen, and loading it again."""

import json
import subprocess
import sys
from collections.abc import Iterator
from importlib.util import find_spec
from time import perf_counter

import numpy as np

import tubegen
from isolation import isolated
from loops import PROBLEMS, closed_loop
from report import Effort, Report, Target, require
from tubegen.bench import qp
from tubegen.bench.tables import table

_LOAD = """
import json, sys, time
start = time.perf_counter()
import tubegen
tubegen.load("masses12").act([0.0] * 12)
print(json.dumps([time.perf_counter() - start, sum(name.split(".")[0] == "casadi" for name in sys.modules)]))
"""


def measure(effort: Effort) -> Report:
    """A quick run leaves cvxpygen out. Both have their imports off the clock."""
    has_peer = find_spec("cvxpygen") and not effort.quick
    passes = [
        [*isolated(_tubegen), *(isolated(_cvxpygen) if has_peer else [np.nan])]
        for _ in range(1 if effort.quick else 3)
    ]
    (ours, loading, _, theirs), casadi_modules = np.min(passes, axis=0), np.max(passes, axis=0)[2]
    rows = [
        ("tubegen: generate, build and load", ours),
        ("cvxpygen: generate, build and load", theirs),
        ("tubegen, in a new process: import, load and act", loading),
    ]
    targets = [
        Target("Generate and build, cvxpygen / tubegen", "at least", 5, theirs / ours),
        Target("CasADi modules imported by loading", "at most", 0, casadi_modules),
    ]
    return Report([], targets, times=[table(("Work", "Seconds"), rows)])


def _tubegen() -> Iterator[float]:
    problem, generate = PROBLEMS["masses12"](), tubegen.generate
    start = perf_counter()
    tubegen.load(generate(problem, "masses12"))
    yield perf_counter() - start
    yield from json.loads(subprocess.check_output([sys.executable, "-c", _LOAD]))


def _cvxpygen() -> Iterator[float]:
    from cvxpygen_peer import build_and_solve

    mpc = tubegen.compile(PROBLEMS["masses12"]())
    loop = closed_loop(mpc, 20).without_slack(mpc)
    # Some way into the loop, where not every action is at a bound.
    state, reference = loop.states[len(loop) // 3], loop.references[len(loop) // 3]
    seconds, action = build_and_solve(qp.staged(mpc), state, reference)
    require(np.abs(action - mpc.act(state, reference)).max() <= 1e-4, "cvxpygen finds another action")
    yield seconds
