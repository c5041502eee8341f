"""The closed loop of a learner, or of a fixed controller, and a gymnasium environment."""

import os
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from tubegen.arrays import Array, as_count, as_number
from tubegen.errors import ArgumentError
from tubegen.learning.history import History
from tubegen.learning.learner import Learner
from tubegen.learning.resuming import Checkpointer, Progress
from tubegen.runtime.controller import Controller

if TYPE_CHECKING:
    import gymnasium

Environment: TypeAlias = "gymnasium.Env[Any, Any]"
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
    """
    if not isinstance(learner, Learner):
        raise ArgumentError("learner must be a learner, such as tubegen.QLearning(mpc)")
    loop = _Loop(learner.mpc, learner, env, steps, seed)
    if checkpoint is None:
        return loop.run(callback)
    with Checkpointer(checkpoint, checkpoint_seconds, learner, loop.progress) as checkpointer:
        return loop.run(callback, checkpointer)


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
    return _Loop(mpc, None, env, steps, seed).run(callback)


class _Loop:
    def __init__(
        self, mpc: Controller, learner: Learner | None, env: Environment, steps: int, seed: int | None
    ) -> None:
        if not (hasattr(env, "reset") and hasattr(env, "step")):
            raise ArgumentError("env must be a gymnasium environment")
        self._mpc, self._learner, self._env = mpc, learner, env
        history = History._blank(mpc, as_count("steps", steps, least=0))
        self.progress = Progress(history, None if seed is None else as_count("seed", seed, least=0))
        problem = mpc.problem
        self._rows, self._offsets = problem.constraints._on_transitions, problem.constraints.c
        self._default_reference = problem.reference

    def run(self, callback: Callback | None, checkpointer: Checkpointer | None = None) -> History:
        progress, history = self.progress, self.progress.history
        self._accept(*self._env.reset(seed=progress.seed))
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

    def _accept(self, observation: Any, info: dict[str, Any]) -> None:
        """Copies, since an environment may change its arrays in place."""
        self._state = self._mpc._as_state(observation, "the observation of env")
        self._reference = self._mpc._as_reference(info.get("reference", self._default_reference))

    def _apply(self, action: Array) -> tuple[Array, float, bool]:
        """The next state, the cost, and whether the episode terminated."""
        observation, reward, terminated, truncated, info = self._env.step(action.copy())
        self._accept(observation, info)
        next_state, cost = self._state, -as_number("the reward of env", np.asarray(reward)[()])
        if terminated or truncated:
            self._accept(*self._env.reset())
        return next_state, cost, terminated

    def _replay(self, step: int, history: History) -> None:
        """A checkpoint holds no environment, so the same seed and actions bring that back."""
        next_state, cost, _ = self._apply(history.actions[step])
        if not (
            np.allclose(next_state, history.next_states[step], 1e-9, 0)
            and np.isclose(cost, history.costs[step], 1e-9, 0)
        ):
            raise ArgumentError(
                f"the plant does not repeat step {step} of the run in the checkpoint. Give it the same "
                "model, noise, start and reference, or choose another checkpoint file"
            )

    def _step(self, step: int, history: History) -> None:
        mpc, learner, progress = self._mpc, self._learner, self.progress
        state, reference, start = self._state, self._reference, time.perf_counter()
        if not progress.has_acted:
            history.actions[step] = (learner or mpc).act(state, reference)
            history.relaxed[step] = mpc._last_slack > 0
        seconds, action, progress.has_acted = time.perf_counter() - start, history.actions[step], True
        next_state, cost, terminated = self._apply(action)
        if learner is not None:
            start = time.perf_counter()
            history.td_errors[step] = learner.observe(
                state, action, cost, next_state, reference, terminated=terminated
            )
            seconds += time.perf_counter() - start
        history.states[step], history.next_states[step], history.references[step] = (
            state,
            next_state,
            reference,
        )
        history.costs[step], history.seconds[step], history.certified[step] = cost, seconds, mpc.certified
        rows = self._rows @ np.concatenate([state, action, next_state]) + self._offsets
        history.violations[step] = max([0.0, *rows.tolist()])
        for block, value in mpc.parameters.items():
            history.parameters[block][step] = value
        progress.done, progress.has_acted = step + 1, False
