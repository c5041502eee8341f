"""The cost that each learner reaches on the paper's plants, against the frozen controller and a search."""

import argparse
import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize

import tubegen
from tubegen.arrays import Array
from tubegen.plants import Evaporator, LinearPlant, evaporator_problem, linear_problem
from tubegen.problem.disturbances import disturbances_of
from tubegen.simulation.comparison import interval

TEST_STEPS = 1000
TEST_SEED = 1000


@dataclass(frozen=True)
class Task:
    problem: Callable[[], tubegen.Problem]
    env: Callable[[], Any]
    steps: int
    q_step: float
    skip: int


TASKS = {
    "held": Task(linear_problem, partial(LinearPlant, "held"), 3000, 0.1, 100),
    "printed": Task(linear_problem, LinearPlant, 3000, 0.1, 0),
    "evaporator": Task(evaporator_problem, Evaporator, 10_000, 0.01, 100),
}


def residuals(mpc: tubegen.Controller, history: tubegen.History) -> Array:
    problem = mpc.problem
    return disturbances_of(problem, history.transitions)


def learners(task: Task, seed: int) -> dict[str, Callable[[tubegen.Controller], Any]]:
    env = task.env()
    given = {"samples": env.disturbances(30, seed) if hasattr(env, "disturbances") else None, "seed": seed}
    return {
        "Q-learning": partial(tubegen.QLearning, step_size=task.q_step, **given),
        "Q-learning, gradient": partial(tubegen.QLearning, step_size=task.q_step, method="gradient", **given),
        "Q-learning, LSTD": partial(tubegen.QLearning, method="lstd", batch_size=20, **given),
        "Policy gradient": partial(tubegen.PolicyGradient, **given),
    }


def search(mpc: tubegen.Controller, samples: Array, noise: Array, task: Task, generations: int) -> None:
    """Differential evolution over each facet's angle and distance from the samples, on the test's noise."""
    problem, reference = mpc.problem, np.array([1.0, 0.0, 0.0])
    model = np.hstack([problem.A, problem.B])

    def set_facets(point: Array) -> None:
        M = np.column_stack([np.cos(point[:4]), np.sin(point[:4])])
        mpc.update(M=M, m=(samples @ M.T).max(axis=0) + point[4:])

    def cost(point: Array) -> float:
        try:
            set_facets(point)
        except tubegen.Error:
            return 1.0
        stages = np.zeros((len(noise) + 1, 3))
        for stage, following, w in zip(stages, stages[1:, :2], noise, strict=False):
            stage[2:] = mpc.act(stage[:2], reference)
            following[:] = model @ stage + w
        errors = stages[task.skip : -1] - reference
        return float((errors @ problem.H * errors).sum(axis=1).mean())

    bounds = [(angle - 1.2, angle + 1.2) for angle in np.arange(4) * np.pi / 2] + [(0, 0.03)] * 4
    options = {"popsize": 8, "maxiter": generations, "tol": 0, "polish": False, "rng": 0}
    set_facets(scipy.optimize.differential_evolution(cost, bounds, **options).x)


def trial(name: str, seed: int, generations: int) -> dict[str, tuple[float, int, int]]:
    """For each learner: the test cost, the violations, and those of them whose disturbance was inside W."""
    task = TASKS[name]
    frozen = tubegen.compile(task.problem())
    controllers, violations = {"Frozen": frozen}, {}
    for label, make in learners(task, seed).items():
        mpc = controllers[label] = copy.copy(frozen)
        learner, found = make(mpc), violations.setdefault(label, [])
        last = [mpc.disturbance]

        def watch(step: int, history: tubegen.History, mpc=mpc, found=found, last=last) -> None:
            if history.violations[step] > 0:
                found.append(is_inside(last[0], residuals(mpc, history)[step]))
            last[0] = mpc.disturbance

        tubegen.train(learner, task.env(), task.steps, seed=seed, callback=watch)
    log = tubegen.simulate(frozen, task.env(), task.steps, seed=seed)
    controllers["Offline tuning"] = copy.copy(frozen)
    tuning = tubegen.tune(
        controllers["Offline tuning"], log.transitions, references=log.references, seed=seed
    )

    def test(mpc: tubegen.Controller) -> tubegen.History:
        return tubegen.simulate(mpc, task.env(), TEST_STEPS, seed=TEST_SEED + seed)

    if name == "held":
        controllers["Search"] = copy.copy(frozen)
        search(
            controllers["Search"],
            tuning.learner.hull.vertices,
            residuals(frozen, test(frozen)),
            task,
            generations,
        )
    results = {}
    for label, mpc in controllers.items():
        history = test(mpc)
        found = violations.get(label, [])
        found += [is_inside(mpc.disturbance, w) for w in residuals(mpc, history)[history.violations > 0]]
        results[label] = (history.costs[task.skip :].mean(), len(found), sum(found))
    return results


def is_inside(disturbance: tubegen.Polytope, w: Array) -> bool:
    return bool((disturbance.M @ w <= disturbance.m).all())


def cell(trials: list[dict[str, Any]], label: str) -> str:
    if label not in trials[0]:
        return ""
    costs, violations, inside = np.array([results[label] for results in trials]).T
    frozen = np.array([results["Frozen"][0] for results in trials])
    change = interval(100 * (costs - frozen) / frozen.mean(), 0.95)
    difference = "" if label == "Frozen" else f" ({change.mean:+.1f} ± {change.high - change.mean:.1f}%)"
    return f"{costs.mean():.4g}{difference}; {violations.sum():.0f} / {inside.sum():.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--generations", type=int, default=60, help="of the search, each of 64 closed loops")
    arguments = parser.parse_args()
    grid = {"name": list(TASKS), "seed": range(arguments.seeds), "generations": [arguments.generations]}
    by_task: dict[str, list[Any]] = {name: [] for name in TASKS}
    for done in tubegen.sweep(trial, grid):
        if done.error:
            raise done.error
        by_task[done.settings["name"]].append(done.result)
    print("| Learner | Held reference | Printed reference | Evaporator |\n|---|---|---|---|")
    for label in by_task["held"][0]:
        print(f"| {label} | {' | '.join(cell(trials, label) for trials in by_task.values())} |")


if __name__ == "__main__":
    main()
