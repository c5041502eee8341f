"""One run of learning from start to end: a checkpoint, and what the result is worth."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tubegen.errors import TubeError
from tubegen.files.storage import require_new
from tubegen.identification.logs import Log
from tubegen.identification.risk import risk_bound, risk_statement
from tubegen.learning.exploration import LinearExploration
from tubegen.learning.learner import Learner
from tubegen.learning.policy_gradient import PolicyGradient
from tubegen.learning.q_learning import QLearning
from tubegen.learning.replay_learning import ReplayLearning
from tubegen.learning.safe_design import SafeDesign
from tubegen.learning.training import train
from tubegen.learning.tuning import tune
from tubegen.loops.plant import Plant
from tubegen.loops.samples import disturbances_in
from tubegen.loops.stored import model_of
from tubegen.problem.transitions import Transitions
from tubegen.runtime.controller import Controller
from tubegen.simulation.comparison import Score, compare
from tubegen.simulation.history import History
from tubegen.simulation.loop_plant import LoopPlant
from tubegen.simulation.model_plant import ModelPlant
from tubegen.simulation.runner import simulate

TRIAL_STEPS, TRIAL_RUNS = 500, 5
_EARLIER_SAMPLES = 200
_LSTD_BATCH = 20


@dataclass(frozen=True)
class Plan:
    """`margin` is a share of the first samples' spread. `is_true_plant` if the plant is not the model."""

    method: str
    steps: int
    checkpoint: Path
    seed: int
    step_size: float | None
    explore: float | None
    margin: float
    max_vertices: int | None
    is_true_plant: bool
    guard: bool


class Study:
    """Updates `mpc` in place. It starts from the log's transitions or, without one, from simulated ones."""

    def __init__(self, mpc: Controller, plant: ModelPlant | LoopPlant, log: Log | None, plan: Plan) -> None:
        self._mpc, self._plant, self._log, self._plan = mpc, plant, log, plan
        self.initial, self._model = copy.copy(mpc), model_of(mpc)
        self.earlier = log.transitions if log else self._simulated_transitions()
        spread = np.ptp(disturbances_in(self._model, self.earlier), axis=0)
        if isinstance(self._model, Plant):  # the margin is for the innovations alone
            spread[len(self._model.sensors) :] = 0.0
        self._design = SafeDesign(margin=plan.margin * spread / 2, max_vertices=plan.max_vertices)
        self.tuning_costs: dict[int, float] = {}
        self.resumed_at = 0

    def learn(self, progress: Callable[[int], object]) -> tuple[Learner, History]:
        """The history is that of learning or, after tuning, of a run with the result."""
        return self._tune(progress) if self._plan.method == "tune" else self._train(progress)

    def trial(self) -> dict[str, Score]:
        """The controller `before` and `after`, under the same fresh noise."""
        seeds = range(self._plan.seed + 1, self._plan.seed + 1 + TRIAL_RUNS)
        return compare({"before": self.initial, "after": self._mpc}, self._plant, TRIAL_STEPS, seeds=seeds)

    def failure(self, trial: dict[str, Score]) -> str | None:
        if not self._mpc.engine.tube_fits:
            cause = f". {self._log.largest_residual(self._model)}" if self._log else ""
            return f"the tube does not fit around the samples{cause}"
        if trial["after"].violations > trial["before"].violations:
            return "the learned controller breaks constraints more often than the first; do not use it"
        return None

    def risk(self, learner: Learner, confidence: float) -> tuple[float | None, str]:
        """The bound, if one holds, and a sentence on it."""
        obstacles = {
            "the disturbances were simulated, and say nothing of a real plant": self._log is None,
            "the disturbances depend on the state under another plant's model": self._plan.is_true_plant,
            "the model was learned from these samples": self._mpc.problem.blocks.vary("A", "B"),
            "a loop's model may have been fitted to this very log": isinstance(self._model, Plant),
            "the hull reached --max-vertices": learner.hull.envelope is not None,
        }
        for obstacle, is_present in obstacles.items():
            if is_present:
                return None, f"No risk bound: {obstacle}."
        samples = len(self.earlier)  # drawing from the log again gives no new sample
        vertices = min(len(learner.hull.vertices), samples)
        risk = risk_bound(samples, vertices, confidence)
        return risk, risk_statement(risk, confidence, vertices, samples)

    def _simulated_transitions(self) -> Transitions:
        """The set shrinks toward the samples, so learning must not start with none."""
        rng = np.random.default_rng(self._plan.seed).spawn(1)[0]
        if isinstance(self._plant, ModelPlant):
            return self._plant.steps_from_rest(_EARLIER_SAMPLES, self._mpc.problem.terminal_center, rng)
        return simulate(
            copy.copy(self._mpc), self._plant, _EARLIER_SAMPLES, seed=int(rng.integers(2**31))
        ).transitions

    def _learner(self) -> Learner:
        plan = self._plan
        if plan.method == "replay":
            return ReplayLearning(self._mpc, self.earlier, seed=plan.seed, design=self._design)
        options: dict[str, Any] = {"design": self._design, "guard": plan.guard}
        if plan.explore is not None:
            options["exploration"] = LinearExploration(plan.explore)
        if plan.method == "lstd":
            options |= {"method": "lstd", "batch_size": _LSTD_BATCH}
        kind = PolicyGradient if plan.method == "policy-gradient" else QLearning
        return kind(
            self._mpc, 0.1 if plan.step_size is None else plan.step_size, self.earlier, plan.seed, **options
        )

    def _train(self, progress: Callable[[int], object]) -> tuple[Learner, History]:
        plan, learner = self._plan, self._learner()
        self.resumed_at = plan.steps

        def advance(step: int, history: History) -> None:
            self.resumed_at = min(self.resumed_at, step)
            progress(step)

        return learner, train(
            learner, self._plant, plan.steps, seed=plan.seed, callback=advance, checkpoint=plan.checkpoint
        )

    def _tune(self, progress: Callable[[int], object]) -> tuple[Learner, History]:
        mpc, plant, plan = self._mpc, self._plant, self._plan
        require_new(plan.checkpoint)
        options: dict[str, Any] = {"seed": plan.seed, "design": self._design, "guard": plan.guard}
        if isinstance(plant, LoopPlant):
            options["references"] = plant.setpoints(len(self.earlier))
        else:
            options |= {"references": plant.reference, "cost": plant.costs if plan.is_true_plant else None}
        # Made afterwards, it would take a model that no guard judged for the stated one.
        unguarded = None if plan.guard else self._learner()
        try:
            tuning = tune(mpc, self.earlier, iterations=plan.steps, callback=progress, **options)
        except TubeError:
            assert self._log is not None
            where = self._log.largest_residual(self._model)
            raise TubeError(f"the tube does not fit around the log's disturbances. {where}") from None
        except KeyboardInterrupt:
            (unguarded or self._learner()).save(plan.checkpoint)
            raise KeyboardInterrupt(f"saved the best parameters so far to {plan.checkpoint}") from None
        tuning.learner.save(plan.checkpoint)
        self.tuning_costs = tuning.costs
        return tuning.learner, simulate(copy.copy(mpc), plant, TRIAL_STEPS, seed=plan.seed)
