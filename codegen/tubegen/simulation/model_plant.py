"""A linear model under a given noise, as a plant for the commands."""

from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_array
from tubegen.errors import ArgumentError
from tubegen.problem.problem import Problem
from tubegen.problem.transitions import Transitions
from tubegen.runtime.controller import Controller
from tubegen.simulation.noise import Noise
from tubegen.simulation.replay import Played, Script
from tubegen.simulation.summary import is_beyond_rounding


class ModelPlant(gymnasium.Env[Array, Array]):
    """Moves as `model` does, and charges the stage cost of `costs`. It never ends an episode."""

    def __init__(self, model: Problem, noise: Noise, costs: Problem, start: Array, reference: Array) -> None:
        self.model, self.noise, self.reference = model, noise, reference
        self.costs, self._start, self._state, self._time = costs, start, start, 0
        self.observation_space, self.action_space = map(unbounded_space, model.B.shape)

    def steps_from_rest(self, count: int, rest: tuple[Array, Array], rng: np.random.Generator) -> Transitions:
        model, (state, action) = self.model, rest
        noise = np.array([self.noise(rng) for _ in range(count)])
        after = model.A @ state + model.B @ action + model.b + noise @ model.Bw.T
        return Transitions(np.tile(state, (count, 1)), np.tile(action, (count, 1)), after)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._state, self._time = self._start, 0
        return self._state.copy(), {"reference": self._reference()}

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        model, action = self.model, as_array("action", action, self.model.B.shape[1:])
        error, self._time = np.concatenate([self._state, action]) - self._reference(), self._time + 1
        cost = float((error @ self.costs.H + self.costs.h) @ error)
        self._state = (
            model.A @ self._state + model.B @ action + model.b + model.Bw @ self.noise(self.np_random)
        )
        return self._state.copy(), -cost, False, False, {"reference": self._reference()}

    def script(self, steps: int, seed: int) -> Script:
        """What `reset(seed=seed)` and so many steps would bring, whatever the actions."""
        model, (start, _) = self.model, self.reset(seed=seed)
        references, noise = [], []
        for self._time in range(steps):
            references.append(self._reference())
            noise.append(self.noise(self.np_random))
        offsets = np.array(noise) @ model.Bw.T + model.b
        return Script(np.hstack([model.A, model.B]), offsets, np.array(references), start[None])

    def judge(self, mpc: Controller, script: Script, played: Played) -> tuple[Array, int]:
        """The cost of each step of a replay, and how many broke a constraint of `mpc`."""
        errors, constraints = played.stages - script.references, mpc.problem.constraints
        states, actions = np.hsplit(played.stages, [len(script.model)])
        excesses = constraints.excesses(states, actions, played.next_states)
        costs = ((errors @ self.costs.H + self.costs.h) * errors).sum(axis=1)
        return costs, int(is_beyond_rounding(constraints, excesses).any(axis=1).sum())

    def _reference(self) -> Array:
        return self.reference


def read_plant(path: Path, stated: Problem) -> Problem:
    """A problem file as the true plant of a controller of `stated`."""
    plant = Problem.from_file(path)
    found, expected = ([*problem.state_names, *problem.action_names] for problem in (plant, stated))
    if found != expected or plant.B.shape != stated.B.shape:
        raise ArgumentError(f"{path} has the states and actions {found}, but the controller has {expected}")
    if len({plant.sampling_time, stated.sampling_time} - {None}) > 1:
        raise ArgumentError(
            f"{path} has sampling_time {plant.sampling_time}, but the controller has {stated.sampling_time}"
        )
    return plant


def unbounded_space(size: int) -> Any:
    return gymnasium.spaces.Box(-np.inf, np.inf, (size,), np.float64)
