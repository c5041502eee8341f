"""Each learner's cost with its default settings, beside the plain rule and a long direct search."""

import argparse
import copy
import json
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from cmaes import CMA

import tubegen
from learning_plants import NAMED, Case, random_plant
from tubegen.learning.candidates import Candidates
from tubegen.learning.costs import CostSignals, StatedCost
from tubegen.learning.judge import Judge
from tubegen.learning.search import FIRST_STRIDE, Coordinates
from tubegen.loops.samples import disturbances_in
from tubegen.simulation.model_plant import ModelPlant
from tubegen.simulation.summary import is_beyond_rounding

DISCOUNTS = (0.9, 0.99, 1.0)
SEARCH_STEPS = 400
GUARDED = {
    "Q-learning": tubegen.QLearning,
    "LSTD": partial(tubegen.QLearning, method="lstd", batch_size=20),
    "Policy gradient": tubegen.PolicyGradient,
    "Replay learning": tubegen.ReplayLearning,
}
ONLINE = {
    "Frozen": partial(tubegen.QLearning, step_size=0),
    "Plain rule": partial(tubegen.ReplayLearning, budget=0),
    "Q-learning, unguarded and centred": partial(tubegen.QLearning, guard=False, centred=True),
    **GUARDED,
}
PAPER = {"Q-learning of the paper": partial(tubegen.QLearning, guard=False)}


def run(learner: Any, case: Case, steps: int, seed: int) -> tuple[dict[str, Any], tubegen.History]:
    """The cost is that of the second half of the run, exploration included."""
    mpc = learner.mpc
    changes, last = {-1: mpc.disturbance}, [mpc.to_blob()]

    def note_set(step: int, history: tubegen.History) -> None:
        if (blob := mpc.to_blob()) != last[0]:
            changes[step], last[0] = mpc.disturbance, blob

    history = tubegen.train(learner, case.env(), steps, seed=seed, callback=note_set)
    if isinstance(mpc, tubegen.LoopController):
        # A loop is told of an outlier at the next step.
        broken, w = history.violations[:-1] > 0, history.innovations[1:]
    else:
        constraints, w = mpc.problem.constraints, disturbances_in(mpc.problem, history.transitions)
        excesses = constraints.excesses(history.states, history.actions, history.next_states)
        broken = is_beyond_rounding(constraints, excesses).any(axis=1)
    sets = {step: changes[max(at for at in changes if at < step)] for step in np.flatnonzero(broken)}
    return {
        "cost": history.costs[steps // 2 :].mean(),
        "broken": int(broken.sum()),
        "inside": sum(bool((W.M @ w[step] <= W.m).all()) for step, W in sets.items()),
        "certified": bool(history.certified.all()),
        "solves": learner.report.solves / steps,
    }, history


def long_search(learner: tubegen.ReplayLearning, case: Case, replays: int, seed: int) -> tubegen.Controller:
    """CMA-ES from where replay learning ended, with all its samples, no guard and no room to spare.

    It knows the true model and cost of a linear plant. Otherwise it has the log and the stated cost.
    """
    origin, env, signals = learner._running, case.env(), CostSignals(learner.mpc)
    if isinstance(env, ModelPlant):
        script = replace(
            env.script(SEARCH_STEPS, seed + 1000), starts=env.reference[None, : len(env.model.A)]
        )
    else:
        plant = signals.loop and signals.loop.plant
        script = learner._guard.experience.stretch()[-SEARCH_STEPS:].script(origin.arrays["model"], plant)
    judge = Judge(script, StatedCost(signals, env.costs if isinstance(env, ModelPlant) else signals.stated))
    candidates, coordinates = Candidates(origin, learner.first_parameters), Coordinates(origin)
    (first,) = judge.marks([origin.mpc])
    strategy, lowest, best = CMA(np.zeros(coordinates.size), FIRST_STRIDE, seed=seed), first.cost, origin.mpc
    for _ in range(replays // strategy.population_size):
        told = []
        for move in (strategy.ask() for _ in range(strategy.population_size)):
            mpc = candidates.build(coordinates.moved(origin.parameters(), move))
            marks = mpc and judge.marks([mpc])[0]
            cost = marks.cost if marks and marks.relaxed <= first.relaxed else np.inf
            lowest, best = (cost, mpc) if cost < lowest else (lowest, best)
            told.append((move, min(cost, 1e30 * (1 + np.linalg.norm(move)))))
        strategy.tell(told)
    return copy.copy(best)


def trial(name: str, discount: float, options: argparse.Namespace) -> dict[str, Any]:
    case = NAMED[name](discount) if name in NAMED else random_plant(int(name), discount)
    initial, steps, seed, results = tubegen.compile(case.problem), options.steps, options.seed, {}
    samples, learners, histories = case.samples(seed), {}, {}
    for label, make in (ONLINE | (PAPER if name in NAMED else {})).items():
        learners[label] = make(copy.copy(initial), samples=samples, seed=seed)
        results[label], histories[label] = run(learners[label], case, steps, seed)

    def covering(mpc: tubegen.Controller, earlier: Any = samples) -> dict[str, Any]:
        return run(tubegen.QLearning(mpc, 0, earlier), case, steps, seed)[0]

    # It is tuned on the first half of the frozen run, and so has not seen the half that counts.
    log, tuned, env = histories["Frozen"], copy.copy(initial), case.env()
    half = tubegen.Transitions(*(rows[: steps // 2] for rows in (log.states, log.actions, log.next_states)))
    cost = env.costs if isinstance(env, ModelPlant) else None
    tuning = tubegen.tune(tuned, half, references=log.references[: steps // 2], cost=cost, seed=seed)
    results["Offline tuning"] = covering(tuned) | {"solves": tuning.report.solves / (steps // 2)}
    found = long_search(learners["Replay learning"], case, options.replays, seed)
    results["Long search"] = covering(found) | {"solves": options.replays * SEARCH_STEPS / steps}
    return {"plant": name, "discount": discount, "results": results}


def ratios(trials: list[dict[str, Any]], label: str, base: str) -> np.ndarray:
    """The base "best" is the long search, or any run that did better and stayed certified."""
    found = []
    for results in (done["results"] for done in trials if label in done["results"]):
        best = min(result["cost"] for result in results.values() if result["certified"])
        found.append(results[label]["cost"] / (best if base == "best" else results[base]["cost"]))
    return np.array(found)


def report(trials: list[dict[str, Any]]) -> None:
    labels = list(trials[0]["results"])
    groups = {name: [done for done in trials if done["plant"] == name] for name in NAMED}
    groups["random"] = [done for done in trials if done["plant"] not in NAMED]
    groups = {name: group for name, group in groups.items() if group}
    print(f"| Cost over the plain rule's | {' | '.join(groups)} |\n|---|{'---|' * len(groups)}")
    for label in labels:
        cells = [ratios(group, label, "Plain rule") for group in groups.values()]
        print(f"| {label} | {' | '.join(span(cell) for cell in cells)} |")
    print(
        f"\n| Of {len(trials)} runs | Over 5% worse than frozen | Over 5% worse than the plain rule | "
        "Within 15% of the best | Limits broken, and inside `W` | Lost the certificate | Most solves a step |"
    )
    print("|---|" + "---|" * 6)
    for label in labels:
        results = [done["results"][label] for done in trials if label in done["results"]]
        cells = [
            (ratios(trials, label, "Frozen") > 1.05).sum(),
            (ratios(trials, label, "Plain rule") > 1.05).sum(),
            (ratios(trials, label, "best") <= 1.15).sum(),
            f"{sum(r['broken'] for r in results)}, {sum(r['inside'] for r in results)}",
            sum(not r["certified"] for r in results),
            f"{max(r['solves'] for r in results):.0f}",
        ]
        name = label if len(results) == len(trials) else f"{label}, of {len(results)}"
        print(f"| {name} | {' | '.join(map(str, cells))} |")


def span(values: np.ndarray) -> str:
    ends = [
        f"{end:.2f}" if end < 10 else f"{end:.0f}" for end in np.sort(values)[[0, -1] if len(values) else []]
    ]
    return " to ".join(dict.fromkeys(ends))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0, help="of the noise and the learners")
    parser.add_argument("--replays", type=int, default=1500, help="of the long search")
    parser.add_argument(
        "--plants", nargs="+", default=[*NAMED, *map(str, range(20))], help="names, and seeds"
    )
    parser.add_argument("--all-discounts", action="store_true", help="for random plants too, and not in turn")
    parser.add_argument("--record", type=Path, help="a file that keeps each result, and resumes from them")
    options = parser.parse_args()
    kept = options.record.read_text().splitlines() if options.record and options.record.exists() else []
    trials = list(map(json.loads, kept))
    warnings.simplefilter("ignore", UserWarning)
    for name in options.plants:
        for discount in DISCOUNTS if name in NAMED or options.all_discounts else [DISCOUNTS[int(name) % 3]]:
            if not any((done["plant"], done["discount"]) == (name, discount) for done in trials):
                trials.append(trial(name, discount, options))
                if options.record:
                    options.record.write_text("".join(f"{json.dumps(done)}\n" for done in trials))
    report(trials)


if __name__ == "__main__":
    main()
