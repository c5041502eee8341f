"""Times updates and learning steps with whichever tubegen is on the path, for the `baseline` section.

Each line of input names a job, and gets a line of JSON: the seconds, and the tube that the work ended with.
"""

import copy
import json
import sys
from functools import cache, partial
from importlib.util import find_spec
from itertools import islice
from types import SimpleNamespace

import numpy as np

import tubegen
from tubegen.arrays import Array
from tubegen.bench.stopwatch import time_updates

if not find_spec("tubegen.bench.queries"):  # the baseline lacks it, and only other sections use it
    sys.modules["tubegen.bench.queries"] = SimpleNamespace(Queries=None)

from learning_run import learning_steps
from loops import masses_problem

_UPDATES = 4
_STEPS = 20


@cache
def _controller(states: int, facets: int) -> tubegen.Controller:
    problem = masses_problem(states // 2, max(2, states // 4), 30)
    box, cuts = problem.disturbance, np.random.default_rng(0).normal(size=(facets - 2 * states, states))
    cuts /= np.linalg.norm(cuts, axis=1, keepdims=True)
    disturbance = tubegen.Polytope(np.vstack([box.M, cuts]), np.full(facets, box.m[0]))
    return tubegen.compile(problem.replace(disturbance=disturbance, learn=("M", "m")))


def _updates(mpc: tubegen.Controller, turns: bool) -> Array:
    """No set comes twice, so nothing that was found for one fits the next exactly."""
    rng, (M, m) = np.random.default_rng(1), (mpc.parameters[block] for block in "Mm")
    turned = M + 0.01 * rng.normal(size=(_UPDATES + 1, *M.shape))
    sets = [{"M": each if turns else turned[0], "m": m * rng.choice([0.98, 1.02], len(m))} for each in turned]
    mpc.update(**sets[0])
    return time_updates(mpc, sets[1:])


def _learning(mpc: tubegen.Controller) -> Array:
    options = {"guard": False} if hasattr(tubegen, "ReplayLearning") else {}  # the baseline has no guard
    return np.array(list(islice(learning_steps(tubegen.QLearning(mpc, **options)), _STEPS)))


_JOBS = {"m": partial(_updates, turns=False), "M": partial(_updates, turns=True), "learning": _learning}


def main() -> None:
    for line in sys.stdin:
        job, states, facets = json.loads(line)
        mpc = copy.copy(_controller(states, facets))
        seconds = _JOBS[job](mpc)
        tube = [*mpc.tightening.ravel(), *mpc.terminal_set.M.ravel(), *mpc.terminal_set.m]
        print(json.dumps([seconds.tolist(), tube]), flush=True)


if __name__ == "__main__":
    main()
