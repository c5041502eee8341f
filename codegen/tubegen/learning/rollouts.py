"""Closed loops of the model under residuals from a log, differentiated through the policy."""

from typing import NamedTuple

import numpy as np

from tubegen.arrays import Array
from tubegen.learning.costs import CasadiCost, StatedCost
from tubegen.learning.experience import Stretch
from tubegen.loops.plant import Plant
from tubegen.runtime.controller import Controller
from tubegen.simulation.replay import Played, Script, play_all

# A rollout's residuals come in blocks of this many that followed one another.
_BLOCK = 50
_ROUNDING = 1e-11


class Outcome(NamedTuple):
    """A mean cost, the change in it that is no more than rounding, and the number of plans with slack."""

    cost: float
    rounding: float
    relaxed: int


class Rollouts:
    """Each is `length` steps long. `solves` counts their work."""

    def __init__(
        self, model: Array, plant: Plant | None, cost: StatedCost | CasadiCost, length: int, threads: int = 1
    ) -> None:
        self._model, self._plant, self._threads = model, plant, threads
        self.cost, self.length, self.solves = cost, length, 0

    def draw(self, log: Stretch, rng: np.random.Generator) -> Script:
        """From a logged state, with the references that followed it."""
        first = rng.integers(max(len(log) - self.length, 0) + 1)
        window = log[np.minimum(first + np.arange(self.length + (self._plant is not None)), len(log) - 1)]
        block = max(min(_BLOCK, len(log) // 4), 1)
        starts = rng.integers(len(log), size=-(-len(window) // block))
        drawn = log[(starts[:, None] + np.arange(block)).ravel()[: len(window)] % len(log)]
        window.next_states[...] = window.stages @ self._model.T + drawn.residuals(self._model)
        window.rows[:, -1] = 1
        return window.script(self._model, self._plant)

    def gradient(self, mpc: Controller, scripts: list[Script]) -> Array:
        """Of the sum of their mean costs, in the parameters."""
        total, nx = np.zeros(mpc.engine.manifest.parameters.size), len(self._model)
        for script, played in zip(scripts, self._play(mpc, scripts, True), strict=True):
            assert played.in_state is not None and played.in_parameters is not None
            slopes = self.cost.slopes(played.stages, script.references)
            in_actions, costate = np.zeros((len(script), mpc.engine.actions)), np.zeros(nx)
            for step in reversed(range(len(script))):
                slope = slopes[step] + costate @ self._model
                in_actions[step] = slope[nx:]
                costate = slope[:nx] + slope[nx:] @ played.in_state[step]
            total += np.einsum("ki,kij->j", in_actions, played.in_parameters) / len(script)
        return total

    def judge(self, mpc: Controller, scripts: list[Script]) -> Outcome:
        plays, nx = self._play(mpc, scripts, False), len(self._model)
        stages = np.vstack([played.stages for played in plays])
        references = np.vstack([script.references for script in scripts])
        costs, slopes = self.cost(stages, references), self.cost.slopes(stages, references)
        # The stages are rounded too, at the size of their terms. That is all there is to a cost near zero.
        terms = np.abs(stages)
        terms[:, nx:] += terms[:, :nx] @ np.abs(mpc.problem.K).T
        terms[:, :nx] = terms @ np.abs(self._model).T
        moved = (np.abs(np.where(np.isfinite(slopes), slopes, 0.0)) * terms).sum(axis=1)
        relaxed = sum(np.count_nonzero(played.slack) for played in plays)
        return Outcome(float(costs.mean()), _ROUNDING * float(np.mean(np.abs(costs) + moved)), int(relaxed))

    def _play(self, mpc: Controller, scripts: list[Script], differentiate: bool) -> list[Played]:
        self.solves += sum(map(len, scripts))
        return play_all([(mpc, script) for script in scripts], self._threads, differentiate)
