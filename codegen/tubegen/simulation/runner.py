"""The one closed loop: of a controller or a learner, and a gymnasium environment."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import gymnasium
import numpy as np

from tubegen.arrays import FLOAT, Array, as_count, as_number
from tubegen.errors import ArgumentError
from tubegen.loops.loop import Loop
from tubegen.loops.plant import Plant
from tubegen.runtime.controller import Controller, as_controller
from tubegen.runtime.loop_controller import LoopController
from tubegen.simulation.history import History
from tubegen.simulation.loop_plant import LoopPlant
from tubegen.simulation.spaces import Range
from tubegen.simulation.wiring import Agent, LoopWiring, Moment, StateWiring

Environment: TypeAlias = gymnasium.Env[Any, Any] | Plant | Loop
Callback: TypeAlias = Callable[[int, History], object]


@dataclass
class Progress:
    """With `has_acted`, the next step's action is chosen and the environment has yet to answer."""

    history: History
    seed: int | None
    done: int = 0
    has_acted: bool = False


def simulate(
    mpc: Controller,
    env: Environment,
    steps: int = 1000,
    *,
    seed: int | None = None,
    callback: Callback | None = None,
) -> History:
    """As `train`, with a controller that stays as it is."""
    return ClosedLoop(as_controller(mpc), None, env, steps, seed).start().finish(callback)


def environment_for(mpc: Controller, env: Environment) -> Environment:
    """A loop's controller may be given a `Plant`, or a `Loop` for its plant."""
    if isinstance(mpc, LoopController) and isinstance(env, Loop | Plant):
        return LoopPlant(mpc, env if isinstance(env, Plant) else env.plant)
    return env


class ClosedLoop:
    """With a `learner`, that acts and observes in the controller's place."""

    def __init__(
        self, mpc: Controller, learner: Agent | None, env: Environment, steps: int, seed: int | None
    ) -> None:
        self._wiring = (
            LoopWiring(mpc, learner) if isinstance(mpc, LoopController) else StateWiring(mpc, learner)
        )
        env = environment_for(mpc, env)
        if isinstance(env, Loop | Plant) or not (hasattr(env, "reset") and hasattr(env, "step")):
            raise ArgumentError("env must be a gymnasium environment or, for a loop, a tubegen.Plant")
        self._mpc, self._learner, self._env = mpc, learner, env
        actions = mpc.engine.actions
        space = Range.of(getattr(env, "action_space", None), actions) or Range.unbounded(actions)
        self._space, self._has_warned = space, False
        self._takes_all = space.dtype == FLOAT and bool(np.isinf([space.low, space.high]).all())
        history = self._wiring.blank_history(as_count("steps", steps, least=0))
        self.progress = Progress(history, None if seed is None else as_count("seed", seed, least=0))

    def start(self) -> Self:
        """Brings the environment to where `progress` is."""
        self._now = self._wiring.moment(*self._env.reset(seed=self.progress.seed), True)
        for step in range(self.progress.done):
            self._replay(step, self.progress.history)
        return self

    def finish(self, *callbacks: Callback | None) -> History:
        history, given = self.progress.history, [call for call in callbacks if call is not None]
        for step in range(self.progress.done, len(history.costs)):
            self._step(step, history)
            for callback in given:
                callback(step, history)
        return history

    def _fitted(self, now: Moment, action: Array, last: Array) -> Array:
        """`action` as a member of the action space, so that what is recorded is what the plant got."""
        space = self._space
        if self._takes_all or np.array_equal(space.nearest(action), action):
            return action
        if not (self._has_warned or space.holds(action)):
            self._has_warned = True
            warnings.warn(
                f"the action {action.tolist()} lies outside env.action_space and is clipped, so the "
                "controller's guarantee does not hold; give the controller that space's bounds",
                stacklevel=5,
            )
        return self._wiring.round_inward(now, action, last, space)

    def _apply(self, action: Array) -> tuple[Moment, float, bool]:
        """What the action led to, its cost, and whether the episode terminated."""
        typed = action.astype(self._space.dtype)
        # The checkpoints of earlier releases hold actions that were not rounded.
        outcome = self._env.step(typed if np.array_equal(typed, action) else action.copy())
        observation, reward, terminated, truncated, info = outcome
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
            history.actions[step] = self._fitted(now, self._wiring.act(now), history.actions[step - 1])
            history.relaxed[step] = mpc.engine.last_slack > 0
        seconds, action, progress.has_acted = time.perf_counter() - start, history.actions[step], True
        after, cost, terminated = self._apply(action)
        if learner is not None:
            start, observed = time.perf_counter(), learner.steps
            try:
                history.td_errors[step] = self._wiring.learn(learner, now, action, cost, after, terminated)
            except BaseException:
                if learner.steps > observed:  # a review failed; resuming must not teach the step again
                    self._record(step, now, after, cost, seconds)
                raise
            seconds += time.perf_counter() - start
        self._record(step, now, after, cost, seconds)

    def _record(self, step: int, now: Moment, after: Moment, cost: float, seconds: float) -> None:
        mpc, progress, history = self._mpc, self.progress, self.progress.history
        history.violations[step] = max([0.0, *self._wiring.record(history, step, now, after).tolist()])
        history.references[step] = now.reference if now.reference.ndim == 1 else now.reference[0]
        history.costs[step], history.seconds[step], history.certified[step] = cost, seconds, mpc.certified
        for block, value in mpc.parameters.items():
            history.parameters[block][step] = value
        progress.done, progress.has_acted = step + 1, False
