"""The closed loop of a learner, or of a fixed controller, and a gymnasium environment."""

import os
import time
from collections.abc import Callable
from typing import Any, TypeAlias

import gymnasium
import numpy as np

from tubegen.arrays import Array, as_count, as_number
from tubegen.errors import ArgumentError
from tubegen.learning.history import History
from tubegen.learning.learner import Learner
from tubegen.learning.resuming import Checkpointer, Progress
from tubegen.learning.wiring import LoopWiring, Moment, StateWiring
from tubegen.loops.loop import Loop
from tubegen.loops.plant import Plant
from tubegen.runtime.controller import Controller
from tubegen.runtime.loop_controller import LoopController
from tubegen.simulation.loop_plant import LoopPlant

Environment: TypeAlias = gymnasium.Env[Any, Any] | Plant | Loop
Callback: TypeAlias = Callable[[int, History], object]


def train(
    learner: Learner,
    env: Environment,
    steps: int = 1000,
    *,
    seed: int | None = None,
    callback: Callback | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 30.0,
) -> History:
    """Reset `env` with `seed`, then act and learn for `steps` steps, across episodes if they end.

    The observation is the state, the cost is minus the reward, and `info["reference"]`, if present, is
    the reference for the next action. `callback(step, history)` runs after each step. With a `checkpoint`
    file, the run is saved now and then, on Ctrl-C and at the end, and the same call resumes it.

    For a loop, the observation is the readings and `info["setpoint"]` the setpoint, or `env` is a `Plant`.
    """
    if not isinstance(learner, Learner):
        raise ArgumentError("learner must be a learner, such as tubegen.QLearning(mpc)")
    run = _Run(learner.mpc, learner, env, steps, seed)
    if checkpoint is None:
        return run.finish(callback)
    with Checkpointer(checkpoint, checkpoint_seconds, learner, run.progress) as checkpointer:
        return run.finish(callback, checkpointer)


def simulate(
    mpc: Controller,
    env: Environment,
    steps: int = 1000,
    *,
    seed: int | None = None,
    callback: Callback | None = None,
) -> History:
    """As `train`, with a controller that stays as it is."""
    if not isinstance(mpc, Controller):
        raise ArgumentError("mpc must be a Controller; make one with tubegen.compile(problem)")
    return _Run(mpc, None, env, steps, seed).finish(callback)


class _Run:
    def __init__(
        self, mpc: Controller, learner: Learner | None, env: Environment, steps: int, seed: int | None
    ) -> None:
        self._wiring = (
            LoopWiring(mpc, learner) if isinstance(mpc, LoopController) else StateWiring(mpc, learner)
        )
        if isinstance(mpc, LoopController) and isinstance(env, Loop | Plant):
            env = LoopPlant(mpc, env if isinstance(env, Plant) else env.plant)
        if isinstance(env, Loop | Plant) or not (hasattr(env, "reset") and hasattr(env, "step")):
            raise ArgumentError("env must be a gymnasium environment or, for a loop, a tubegen.Plant")
        self._mpc, self._learner, self._env = mpc, learner, env
        history = self._wiring.blank_history(as_count("steps", steps, least=0))
        self.progress = Progress(history, None if seed is None else as_count("seed", seed, least=0))

    def finish(self, callback: Callback | None, checkpointer: Checkpointer | None = None) -> History:
        progress, history = self.progress, self.progress.history
        self._now = self._wiring.moment(*self._env.reset(seed=progress.seed), True)
        for step in range(progress.done):
            self._replay(step, history)
        if checkpointer is not None:
            checkpointer.begin()
        for step in range(progress.done, len(history.costs)):
            self._step(step, history)
            if callback is not None:
                callback(step, history)
            if checkpointer is not None:
                checkpointer.after_step()
        return history

    def _apply(self, action: Array) -> tuple[Moment, float, bool]:
        """What the action led to, its cost, and whether the episode terminated."""
        observation, reward, terminated, truncated, info = self._env.step(action.copy())
        after = self._now = self._wiring.moment(observation, info, False)
        cost = -as_number("the reward of env", np.asarray(reward)[()])
        if terminated or truncated:
            self._now = self._wiring.moment(*self._env.reset(), True)
        return after, cost, terminated

    def _replay(self, step: int, history: History) -> None:
        """A checkpoint holds no environment, so the same seed and actions bring that back."""
        after, cost, _ = self._apply(history.actions[step])
        shown = np.isfinite(after.recorded)
        if not (
            np.allclose(after.recorded[shown], history.next_states[step, shown], 1e-9, 0)
            and np.isclose(cost, history.costs[step], 1e-9, 0)
        ):
            raise ArgumentError(
                f"the plant does not repeat step {step} of the run in the checkpoint. Give it the same "
                "model, noise, start and reference, or choose another checkpoint file"
            )

    def _step(self, step: int, history: History) -> None:
        mpc, learner, progress = self._mpc, self._learner, self.progress
        now, start = self._now, time.perf_counter()
        if not progress.has_acted:
            history.actions[step] = self._wiring.act(now)
            history.relaxed[step] = mpc._last_slack > 0
        seconds, action, progress.has_acted = time.perf_counter() - start, history.actions[step], True
        after, cost, terminated = self._apply(action)
        if learner is not None:
            start = time.perf_counter()
            history.td_errors[step] = self._wiring.learn(learner, now, action, cost, after, terminated)
            seconds += time.perf_counter() - start
        history.violations[step] = max([0.0, *self._wiring.record(history, step, now, after).tolist()])
        history.references[step] = now.reference if now.reference.ndim == 1 else now.reference[0]
        history.costs[step], history.seconds[step], history.certified[step] = cost, seconds, mpc.certified
        for block, value in mpc.parameters.items():
            history.parameters[block][step] = value
        progress.done, progress.has_acted = step + 1, False
