"""The paper's evaporator, learning (h, p, M, K) and the initial cost. Saves its pictures to ./evaporator."""

import copy
import sys
import time
from pathlib import Path

import numpy as np

import tubegen
from tubegen import plots
from tubegen.plants import Evaporator, evaporator_problem

seed = int(sys.argv[1]) if sys.argv[1:] else 0
problem = evaporator_problem()
first = tubegen.compile(problem)
last = copy.copy(first)
frozen = tubegen.train(tubegen.QLearning(copy.copy(first), step_size=0), Evaporator(), 10_000, seed=seed)
start = time.perf_counter()
learned = tubegen.train(tubegen.QLearning(last, step_size=0.01, guard=False), Evaporator(), 10_000, seed=seed)
print(f"10,000 learning steps in {time.perf_counter() - start:.1f} s")

for name, history in {"frozen": frozen, "learned": learned}.items():
    print(
        f"{name}: cost above the steady state {history.costs[5000:].mean():.1f} in the second half, "
        f"{np.count_nonzero(history.violations)} violations (the largest {history.violations.max():.2g})"
    )
print("Change of each block in the first and in the last 2,000 steps")
for block, path in learned.parameters.items():
    early, late = np.linalg.norm(path[2000] - path[0]), np.linalg.norm(path[-1] - path[-2001])
    print(f"  {block:18}{early:10.2g}{late:10.2g}")

folder = Path("evaporator")
folder.mkdir(exist_ok=True)
both, labels = {"at first": first, "learned": last}, ("concentration X2", "pressure P2")
plots.state_space({"at first": first}, frozen.states[-1], labels=labels).savefig(folder / "states_first.png")
plots.state_space(both, learned.states[-1], labels=labels).savefig(folder / "states_learned.png")
seen = learned.next_states - learned.states @ problem.A.T - learned.actions @ problem.B.T - problem.b
plots.noise_space(both, seen).savefig(folder / "noise.png")
