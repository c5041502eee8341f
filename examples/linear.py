"""The paper's linear system with theta = (M, m), M and (M, K). Saves its pictures to ./linear."""

import copy
from pathlib import Path

import numpy as np

import tubegen
from tubegen import plots
from tubegen.plants import LinearPlant, linear_problem

folder = Path("linear")
folder.mkdir(exist_ok=True)


def run(learn):
    plant, mpc = LinearPlant(), tubegen.compile(linear_problem(learn))
    earlier, snapshots = plant.disturbances(30, seed=0), [copy.copy(mpc)]
    learner = tubegen.QLearning(mpc, step_size=0.1, samples=earlier, guard=False)
    history = tubegen.train(learner, plant, 200, seed=0, callback=lambda *_: snapshots.append(copy.copy(mpc)))
    seen = history.next_states - history.states @ mpc.problem.A.T - history.actions @ mpc.problem.B.T

    for before, after in [(0, 24), (34, 109)]:
        pair = {f"step {step}": snapshots[step] for step in (before, after)}
        name = f"{'_'.join(learn)}_step_{after}"
        state, reference = history.states[after], history.references[after]
        plots.state_space(pair, state, reference, ("position", "speed")).savefig(
            folder / f"{name}_states.png"
        )
        samples = np.vstack([earlier, seen[:after]])
        plots.noise_space(pair, samples, plant.noise_set).savefig(folder / f"{name}_noise.png")
    print(
        f"theta = ({', '.join(learn)}): {np.count_nonzero(history.violations)} violations; the back-off of "
        f"p <= 1 goes from {snapshots[34].tightening[-1, 0]:.3f} to {snapshots[109].tightening[-1, 0]:.3f}"
    )


for blocks in [("M", "m"), ("M",), ("M", "K")]:
    run(blocks)
