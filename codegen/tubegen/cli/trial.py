"""A controller before and after learning, under the same fresh noise."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

import tubegen
from tubegen.learning.comparison import interval
from tubegen.learning.training import Environment
from tubegen.report.summary import summarise

TRIAL_STEPS, _RUNS = 500, 5
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Trial:
    cost: dict[str, Any]
    violations: dict[str, int]

    def __str__(self) -> str:
        before, after, change = (self.cost[key] for key in ("before", "after", "change"))
        least = _ROUNDING * abs(before)
        verdict = (
            "lower" if change["high"] < -least else "higher" if change["low"] > least else "no clear change"
        )
        return (
            f"Mean cost under fresh simulated noise: {before:.4g} before, {after:.4g} after ({verdict}; 95% "
            f"interval of the change {change['low']:+.2g} to {change['high']:+.2g}). Steps that broke a "
            f"constraint, of {_RUNS * TRIAL_STEPS}: {self.violations['before']} before, "
            f"{self.violations['after']} after."
        )


def run_trial(
    before: tubegen.Controller, after: tubegen.Controller, plant: Environment, used_seed: int
) -> Trial:
    costs, violations = {}, {}
    for name, mpc in {"before": before, "after": after}.items():
        seeds = range(used_seed + 1, used_seed + 1 + _RUNS)
        runs = [
            summarise(mpc, tubegen.simulate(copy.copy(mpc), plant, TRIAL_STEPS, seed=seed)) for seed in seeds
        ]
        costs[name] = np.array([run.mean_cost for run in runs])
        violations[name] = sum(run.violations for run in runs)
    change = interval(costs["after"] - costs["before"], 0.95)._asdict()
    return Trial(
        {name: float(values.mean()) for name, values in costs.items()} | {"change": change}, violations
    )
