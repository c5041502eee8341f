"""Paired replays: what one controller gains over another under the same residuals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.special

from tubegen.arrays import Array
from tubegen.learning.costs import StageCost
from tubegen.learning.fitted_cost import FittedCost
from tubegen.runtime.controller import Controller
from tubegen.simulation.comparison import Interval
from tubegen.simulation.replay import Played, Script, play_all

CONFIDENCE = 0.95
# Neighbouring steps cost alike, so the interval comes from the means of this many blocks.
_BLOCKS = 8
_ROUNDING = {"double": 1e-9, "single": 1e-4}


@dataclass(frozen=True, eq=False)
class Marks:
    """A replay after its warm-up: its steps and costs, how many had slack, and a fitted cost's `doubt`.

    With `lacks_cost`, the run was sound but the cost function gave no finite number for some step.
    """

    stages: Array
    costs: Array
    relaxed: int
    doubt: Array
    rounding: float
    lacks_cost: bool = False

    @property
    def cost(self) -> float:
        return float(self.costs.mean())

    def distance_from(self, other: "Marks", least_spread: Array) -> float:
        """In the signal that differs most, and in the other run's standard deviations."""
        if not np.isfinite(self.cost + other.cost):
            return 0.0
        apart = np.sqrt(((self.stages - other.stages) ** 2).mean(axis=0))
        return float((apart / np.maximum(other.stages.std(axis=0), least_spread)).max())


class Judge:
    """Replays one script, of which `distinct` steps differ if it repeats itself. `solves` counts its work."""

    def __init__(
        self, script: Script, cost: StageCost, threads: int = 1, distinct: int | None = None
    ) -> None:
        self.script, self._cost, self._threads, self.solves = script, cost, threads, 0
        self._repeats = max(len(script) / (distinct or len(script)), 1.0)

    def marks(self, controllers: Sequence[Controller]) -> list[Marks]:
        self.solves += len(controllers) * len(self.script)
        plays = play_all([(mpc, self.script) for mpc in controllers], self._threads)
        with np.errstate(all="ignore"):  # a replay may diverge
            return list(map(self._marked, controllers, plays))

    def gain(self, before: Marks, after: Marks) -> Interval:
        """The fall in the mean cost of a step."""
        gains = before.costs - after.costs if np.isfinite(before.cost + after.cost) else np.empty(0)
        if len(gains) < 2:
            return Interval(0.0, -np.inf, np.inf)
        means = np.array([block.mean() for block in np.array_split(gains, min(_BLOCKS, len(gains)))])
        error = np.hypot(
            means.std(ddof=1) * np.sqrt(self._repeats / len(means)),
            np.linalg.norm(before.doubt - after.doubt),
        )
        half = scipy.special.stdtrit(len(means) - 1, (1 + CONFIDENCE) / 2) * error
        return Interval(float(gains.mean()), float(gains.mean() - half), float(gains.mean() + half))

    def prefers(self, after: Marks, before: Marks) -> bool:
        """Whether `after` is clearly cheaper, with no more slack."""
        return after.relaxed <= before.relaxed and self.gain(before, after).low > before.rounding

    def _marked(self, mpc: Controller, played: Played) -> Marks:
        """The replay starts where another controller left the plant, which is not this one's fault."""
        manifest = mpc.engine.manifest
        counted = slice(min(2 * manifest.problem.horizon, len(self.script) // 4), None)
        stages, references, slack = (
            played.stages[counted],
            self.script.references[counted],
            played.slack[counted],
        )
        if np.isnan(slack).any() or not np.abs(stages).max() < 1e100:
            return Marks(stages, np.full(len(stages), np.inf), len(stages), np.zeros(1), 0.0)
        costs = self._cost(stages, references)
        costs[is_lacking := ~np.isfinite(costs)] = np.inf
        doubt = self._cost.doubt(stages, references) if isinstance(self._cost, FittedCost) else np.zeros(1)
        rounding = _ROUNDING[manifest.precision] * float(np.abs(costs).mean())
        return Marks(stages, costs, int(np.count_nonzero(slack)), doubt, rounding, bool(is_lacking.any()))
