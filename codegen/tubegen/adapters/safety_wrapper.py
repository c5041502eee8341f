"""A gymnasium environment behind a safety filter."""

from typing import Any, SupportsFloat

import gymnasium
from numpy.typing import ArrayLike

from tubegen.adapters.safety_filter import SafetyFilter
from tubegen.arrays import Array
from tubegen.errors import ArgumentError, SolveError
from tubegen.runtime.controller import Controller


class SafetyWrapper(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Replaces each action by the nearest safe one. The observation must be the state.

    `info["action"]` is the action applied. Where none is safe, `step` raises `SolveError` and does not move
    the plant; with `strict=False` it applies the controller's best effort, and `info["safe"]` is false.
    """

    def __init__(
        self, env: gymnasium.Env[Any, Any], mpc: Controller, weight: ArrayLike = 1.0, *, strict: bool = True
    ) -> None:
        if not isinstance(env, gymnasium.Env):
            raise ArgumentError("env must be a gymnasium environment")
        super().__init__(env)
        self._filter, self._strict = SafetyFilter(mpc, weight), strict
        for name, size in (("observation_space", mpc.engine.states), ("action_space", mpc.engine.actions)):
            space = getattr(env, name, None)
            if not isinstance(space, gymnasium.spaces.Box) or space.shape != (size,):
                raise ArgumentError(f"env.{name} is {space}; the controller needs a Box of shape ({size},)")
        self._state: Array | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._remember(observation)
        return observation, info

    def step(self, action: ArrayLike) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if self._state is None:
            raise ArgumentError("the state of env is not known; call reset before step")
        filtered = self._filter(self._state, action)
        if self._strict and not filtered.safe:
            raise SolveError(
                f"no action is known to be safe at the state {self._state.tolist()} (status "
                f"{filtered.status.value!r}). Check that W holds the disturbances and that episodes start "
                "in safe states, or pass strict=False to go on with the controller's best effort"
            )
        # Left in double precision: rounding to the space's type could carry it over a constraint.
        observation, reward, terminated, truncated, info = self.env.step(filtered.action.copy())
        self._remember(observation)
        info = info | {"action": filtered.action, "safe": filtered.safe}
        return observation, reward, terminated, truncated, info

    def _remember(self, observation: Any) -> None:
        self._state = None  # so that a bad observation does not leave the last state in force
        self._state = self._filter.mpc.engine.as_state(observation, "the observation of env")
