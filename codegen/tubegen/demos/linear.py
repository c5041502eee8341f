"""The paper's linear example, from the problem to the pictures."""

import copy
import time
from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from tubegen.arrays import Array
from tubegen.compiler.pipeline import compile
from tubegen.demos import Demo
from tubegen.learning.q_learning import QLearning
from tubegen.learning.training import train
from tubegen.problem.disturbances import disturbances_of
from tubegen.report.paper_pictures import noise_space, state_space
from tubegen.runtime.controller import Controller
from tubegen.simulation.history import History
from tubegen.simulation.linear import LinearPlant, linear_problem

_EARLIER_SAMPLES = 30
_PRINTED_STEPS, _HELD_STEPS, _SETTLED = 200, 800, 500
# The paper draws these two steps: the bound on the position is active from the one to the other.
_BEFORE, _AFTER = 34, 109


@dataclass(frozen=True)
class _Run:
    history: History
    samples: Array
    snapshots: dict[int, Controller]
    seconds: float


def run_linear_demo(seed: int) -> Demo:
    with tqdm(total=_PRINTED_STEPS + 2 * _HELD_STEPS, desc="building", unit="step") as progress:
        mpc = compile(linear_problem())
        progress.set_description("learning")
        printed = _run(mpc, "printed", 0.1, _PRINTED_STEPS, seed, progress)
        learned = _run(mpc, "held", 0.1, _HELD_STEPS, seed, progress)
        frozen = _run(mpc, "held", 0.0, _HELD_STEPS, seed, progress)
    return _report(mpc, printed, learned, frozen)


def _run(
    initial: Controller,
    reference: Literal["printed", "held"],
    step_size: float,
    steps: int,
    seed: int,
    progress: tqdm,
) -> _Run:
    plant, mpc = LinearPlant(reference), copy.copy(initial)
    earlier = plant.disturbances(_EARLIER_SAMPLES, seed)
    snapshots = {}

    def after_step(step: int, history: History) -> None:
        progress.update()
        if step + 1 in (_BEFORE, _AFTER):
            snapshots[step + 1] = copy.copy(mpc)

    learner = QLearning(mpc, step_size, earlier, guard=False)
    start = time.perf_counter()
    history = train(learner, plant, steps, seed=seed, callback=after_step)
    seconds = time.perf_counter() - start
    seen = disturbances_of(mpc.problem, history.transitions)
    return _Run(history, np.vstack([earlier, seen]), snapshots, seconds)


def _report(initial: Controller, printed: _Run, learned: _Run, frozen: _Run) -> Demo:
    violations = np.concatenate([run.history.violations for run in (printed, learned, frozen)])
    back_offs = np.array([mpc.tightening[-1] for mpc in (initial, *printed.snapshots.values())])
    tightening = dict(zip(initial.problem.constraints.names, back_offs.T, strict=True))
    after, before = (run.history.costs[_SETTLED:].mean() for run in (learned, frozen))
    start = time.perf_counter()
    for state, reference in zip(printed.history.states, printed.history.references, strict=True):
        initial.act(state, reference)
    acting, learning = (time.perf_counter() - start) / _PRINTED_STEPS, learned.seconds / _HELD_STEPS

    lines = [
        f"Constraint violations: {np.count_nonzero(violations)} in {len(violations)} steps",
        "\nTightening at the end of the horizon, on the paper's reference",
        f"  {'':16}{'at first':>10}{f'step {_BEFORE}':>10}{f'step {_AFTER}':>10}",
        *(f"  {name:16}" + "".join(f"{value:10.4f}" for value in row) for name, row in tightening.items()),
        f"\nMean cost of steps {_SETTLED} to {_HELD_STEPS}, with the reference held on the bound",
        f"  frozen {before:.5f}, learned {after:.5f} ({after / before - 1:+.0%})",
        "\nTime a step, from Python",
        f"  {1e6 * acting:.1f} us to act, {1e6 * learning:.0f} us to act, simulate and learn",
    ]
    data = {
        "violations": np.count_nonzero(violations),
        "tightening": tightening,
        "cost": {"frozen": before, "learned": after},
        "seconds": {"act": acting, "learn": learning},
    }
    return Demo(data, "\n".join(lines), _draw(printed))


def _draw(run: _Run) -> dict[str, Figure]:
    snapshots = {f"step {step}": mpc for step, mpc in run.snapshots.items()}
    state, reference = run.history.states[_AFTER], run.history.references[_AFTER]
    samples = run.samples[: _EARLIER_SAMPLES + _AFTER]
    return {
        "state_space.png": state_space(snapshots, state, reference, ("position", "speed")),
        "noise_space.png": noise_space(snapshots, samples, LinearPlant().noise_set),
    }
