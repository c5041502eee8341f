"""`tubegen learn`: from the options to a checkpoint, and what it is worth."""

import argparse
import copy
import textwrap
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

import tubegen
from tubegen.arrays import as_number
from tubegen.cli.closed_loop import as_steps, progress_bar, summary_lines
from tubegen.cli.controllers import is_checkpoint, model_of, open_controller
from tubegen.cli.outcome import Outcome
from tubegen.cli.plant_options import plant_from_options, plant_warnings
from tubegen.cli.risk_statement import risk_statement
from tubegen.cli.trial import TRIAL_STEPS, Trial, run_trial
from tubegen.data.files import require_new
from tubegen.data.risk import as_confidence
from tubegen.errors import ArgumentError
from tubegen.learning.learner import Learner
from tubegen.loops.samples import innovations_of
from tubegen.report.files import require_replaceable
from tubegen.report.summary import summarise
from tubegen.simulation.loop_plant import LoopPlant

_EARLIER_SAMPLES = 200
_LSTD_BATCH = 20


class LearningRun:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self._arguments = arguments
        self._method = arguments.method or ("tune" if arguments.log else "q-learning")
        default_steps = 100 if self._method == "tune" else 2000
        self._steps = as_steps(default_steps if arguments.steps is None else arguments.steps)
        self._check_options()
        self._mpc, _ = open_controller(arguments.controller)
        if not self._mpc._shapes:
            raise ArgumentError(
                f'{arguments.controller} has nothing to learn; state learn = ["M", "m"] in its problem file'
            )
        self._initial = copy.copy(self._mpc)
        self._output = arguments.output or Path(f"{self._mpc.problem.name}.ckpt")
        self._plant, self._log = plant_from_options(self._mpc, arguments)
        self._earlier = self._log.transitions if self._log else self._simulated_transitions()
        self._model = model_of(self._mpc)
        if isinstance(self._model, tubegen.Plant):  # the margin is for the innovations alone
            spread = np.ptp(innovations_of(self._model, self._earlier), axis=0)
            spread[len(self._model.sensors) :] = 0.0
        else:
            spread = np.ptp(self._earlier._residuals(self._model), axis=0)
        self._design = tubegen.SafeDesign(
            margin=arguments.margin * spread / 2, max_vertices=arguments.max_vertices
        )
        self._tuning_costs: dict[int, float] = {}
        self._first_step = 0

    def run(self) -> Outcome:
        mpc, report = self._mpc, self._arguments.report
        learner, history = self._tune() if self._method == "tune" else self._train()
        summary, (risk, statement) = summarise(mpc, history), self._risk(learner)
        trial = run_trial(self._initial, mpc, self._plant, self._arguments.seed)
        warnings, failure = self._warnings(), self._failure(trial)
        heading = "Closed loop after tuning" if self._method == "tune" else "Closed loop while learning"
        notes = [f"Resumed {self._output} at step {self._first_step}."] * (self._first_step > 0)
        notes.append(f"Learned {', '.join(mpc._shapes)} by {self._method}, in {learner.updates} updates.")
        notes += [str(trial), statement, *warnings, *[f"Failed: {failure}."] * bool(failure)]
        lines = [f"Read {self._log}"] * (self._log is not None)
        lines += [heading, *(f"  {line}" for line in summary_lines(summary))]
        lines += [*(textwrap.fill(note, 100) for note in notes), f"Wrote {self._output}"]
        if report:
            from tubegen.report.page import write_page
            from tubegen.report.run import Run

            write_page(
                report, Run(mpc, history, self._initial, self._earlier, self._tuning_costs), heading, notes
            )
            lines.append(f"Wrote {report}")
        data = {
            "name": mpc.problem.name,
            "method": self._method,
            "updates": learner.updates,
            "checkpoint": self._output,
            "report": report,
            "certified": mpc.certified,
            "parameters": mpc.parameters,
            **asdict(trial),
            "risk": risk,
            "risk_statement": statement,
            "closed_loop": asdict(summary),
            "resumed_at": self._first_step,
            "warnings": warnings,
        }
        if failure:
            data["error"] = failure
        return Outcome(data, "\n".join(lines), ok=failure is None)

    def _check_options(self) -> None:
        arguments = self._arguments
        as_confidence(arguments.confidence)
        if as_number("--margin", arguments.margin) < 0:
            raise ArgumentError(f"--margin must not be negative; got {arguments.margin:g}")
        if is_checkpoint(arguments.controller):
            raise ArgumentError(
                f"{arguments.controller} is a checkpoint; to resume it, repeat the command that wrote it"
            )
        if self._method == "tune" and not arguments.log:
            raise ArgumentError("--method tune works from a log; give one with --log")
        if self._method == "tune" and (arguments.step_size, arguments.explore) != (None, None):
            raise ArgumentError(
                "--step-size and --explore are for the online methods; choose one with --method"
            )
        if arguments.noise == "none":
            raise ArgumentError("--noise none would shrink the disturbance set to a point; leave it out")
        if arguments.report:
            require_replaceable(arguments.report)

    def _simulated_transitions(self) -> tubegen.Transitions:
        """Steps from rest. The set shrinks toward the samples, so learning must not start with none."""
        rng = np.random.default_rng(self._arguments.seed).spawn(1)[0]
        if isinstance(self._plant, LoopPlant):
            control, seed = copy.copy(self._mpc), int(rng.integers(2**31))
            return tubegen.simulate(control, self._plant, _EARLIER_SAMPLES, seed=seed).transitions
        model, (state, action) = self._plant.model, self._mpc.problem.terminal_center
        noise = np.array([self._plant.noise(rng) for _ in range(_EARLIER_SAMPLES)])
        states, actions = (np.tile(point, (len(noise), 1)) for point in (state, action))
        return tubegen.Transitions(
            states, actions, model.A @ state + model.B @ action + model.b + noise @ model.Bw.T
        )

    def _train(self) -> tuple[Learner, tubegen.History]:
        arguments = self._arguments
        options: dict[str, Any] = {"design": self._design}
        if arguments.explore is not None:
            options["exploration"] = tubegen.LinearExploration(arguments.explore)
        if self._method == "lstd":
            options |= {"method": "lstd", "batch_size": _LSTD_BATCH}
        kind = tubegen.PolicyGradient if self._method == "policy-gradient" else tubegen.QLearning
        step_size = 0.1 if arguments.step_size is None else arguments.step_size
        learner = kind(self._mpc, step_size, self._earlier, arguments.seed, **options)
        self._first_step = self._steps
        with progress_bar("learning", self._steps) as show:

            def advance(step: int, history: tubegen.History) -> None:
                self._first_step = min(self._first_step, step)
                show(step)

            history = tubegen.train(
                learner,
                self._plant,
                self._steps,
                seed=arguments.seed,
                callback=advance,
                checkpoint=self._output,
            )
        return learner, history

    def _tune(self) -> tuple[Learner, tubegen.History]:
        require_new(self._output)
        mpc, seed = self._mpc, self._arguments.seed
        # It holds the log's hull and shares the controller, so it can be saved at any time.
        learner = tubegen.QLearning(mpc, samples=self._earlier, seed=seed, design=self._design)
        if isinstance(self._plant, LoopPlant):
            references, cost = self._plant.setpoints(len(self._earlier)), None
        else:
            references, cost = (
                self._plant.reference,
                self._plant.cost_function() if self._arguments.plant else None,
            )
        try:
            with progress_bar("tuning", self._steps) as advance:
                tuning = tubegen.tune(
                    mpc,
                    self._earlier,
                    references=references,
                    cost=cost,
                    iterations=self._steps,
                    seed=seed,
                    design=self._design,
                    callback=advance,
                )
        except tubegen.TubeError:
            assert self._log is not None
            where = self._log.largest_residual(self._model)
            raise tubegen.TubeError(f"the tube does not fit around the log's disturbances. {where}") from None
        except KeyboardInterrupt:
            learner.save(self._output)
            raise KeyboardInterrupt(f"saved the best parameters so far to {self._output}") from None
        tuning.learner.save(self._output)
        self._tuning_costs = tuning.costs
        return tuning.learner, tubegen.simulate(copy.copy(mpc), self._plant, TRIAL_STEPS, seed=seed)

    def _warnings(self) -> list[str]:
        warnings = plant_warnings(self._initial, self._arguments)
        if not self._mpc.problem._varying.isdisjoint("AB"):
            warnings.append(
                "Warning: A or B was learned. The disturbance set covers the model's error only between the "
                "states and actions that were sampled, and the guarantee ends there."
            )
        return warnings

    def _failure(self, trial: Trial) -> str | None:
        if not self._mpc.certified:
            cause = f". {self._log.largest_residual(self._model)}" if self._log else ""
            return f"the tube does not fit around the samples{cause}"
        if trial.violations["after"] > trial.violations["before"]:
            return "the learned controller breaks constraints more often than the first; do not use it"
        return None

    def _risk(self, learner: Learner) -> tuple[float | None, str]:
        own_model = self._arguments.plant is None
        obstacles = {
            "the disturbances were simulated, and say nothing of a real plant": self._log is None,
            "the disturbances depend on the state under another plant's model": not own_model,
            "the model was learned from these samples": not self._mpc.problem._varying.isdisjoint("AB"),
            "a loop's model may have been fitted to this very log": isinstance(self._model, tubegen.Plant),
            "the hull reached --max-vertices": learner.hull.envelope is not None,
        }
        for obstacle, is_present in obstacles.items():
            if is_present:
                return None, f"No risk bound: {obstacle}."
        # Drawing from the log again gives no new sample.
        samples, confidence = len(self._earlier), self._arguments.confidence
        vertices = min(len(learner.hull.vertices), samples)
        risk = tubegen.risk_bound(samples, vertices, confidence)
        return risk, risk_statement(risk, confidence, vertices, samples)
