"""A gymnasium environment behind a safety filter."""

import warnings
from dataclasses import dataclass
from typing import Any, Self, SupportsFloat

import gymnasium
import numpy as np
from gymnasium import wrappers
from numpy.typing import ArrayLike

from tubegen.adapters.premises import Premises
from tubegen.adapters.safety_filter import FilteredAction, SafetyFilter
from tubegen.adapters.single_twin import SingleTwin
from tubegen.arrays import Array
from tubegen.errors import ArgumentError, SolveError
from tubegen.runtime.controller import Controller
from tubegen.runtime.solution import Status
from tubegen.simulation.spaces import Range

# Behind these, no fixed model leads from an observation and an action to the next observation.
_DISTORTING = (wrappers.NormalizeObservation, wrappers.DelayObservation, wrappers.StickyAction)
_FINE = float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class _Shared:
    """gymnasium copies a wrapper's arguments into `spec`, and a copied controller would miss updates."""

    mpc: Controller

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __eq__(self, other: object) -> bool:
        """`gymnasium.make` compares the wrappers that an entry point makes with those of the spec."""
        return isinstance(other, _Shared) and other.mpc.to_blob() == self.mpc.to_blob()


class SafetyWrapper(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Replaces each action by the nearest safe one. The observation must be the state.

    `info["action"]` is the action applied. Where none is safe, `step` raises `SolveError` and does not move
    the plant; with `strict=False` it applies the controller's best effort, and `info["safe"]` is false.
    That is false too, with a warning, after a step that the model and W do not explain.
    """

    def __init__(
        self, env: gymnasium.Env[Any, Any], mpc: Controller, weight: ArrayLike = 1.0, *, strict: bool = True
    ) -> None:
        if not isinstance(env, gymnasium.Env):
            raise ArgumentError("env must be a gymnasium environment")
        mpc = mpc.mpc if isinstance(mpc, _Shared) else mpc
        self._filter, self._strict = SafetyFilter(mpc, weight), strict
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, mpc=_Shared(mpc), weight=np.asarray(weight).tolist(), strict=strict
        )
        gymnasium.Wrapper.__init__(self, env)
        self._seen = _range(env, "observation_space", mpc.engine.states)
        self._actions = _action_range(env, mpc.engine.actions)
        self._gap, self._twin = max(self._seen.gap, self._actions.gap), SingleTwin(np.array(weight))
        self._blob = b""
        self._premises: Premises
        self._follow()
        self._state: Array | None = None
        self._clipped: str | None = None
        self._has_ended = self._has_warned = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._filter.mpc.reset()  # a warm start would change the last bits of a seeded episode
        self._twin.reset()
        self._remember(observation)
        self._clipped, self._has_ended = None, False
        return observation, info

    def step(self, action: ArrayLike) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if (state := self._state) is None:
            raise ArgumentError("the state of env is not known; call reset before step")
        applied, doubt = self._choose(state, action)
        if self._strict and doubt:
            raise SolveError(
                f"no action is known to be safe at the state {state.tolist()}{doubt}, or pass strict=False "
                "to go on with the controller's best effort"
            )
        observation, reward, terminated, truncated, info = self.env.step(applied.astype(self._actions.dtype))
        after = self._remember(observation)
        self._clipped = None if self._has_ended else self._premises.clipped_state(after)
        is_explained = self._has_ended or self._is_explained(state, applied, after)
        self._has_ended = bool(terminated or truncated) and _resets_itself(self.env)
        info = info | {"action": applied, "safe": not doubt and not self._clipped and is_explained}
        return observation, reward, terminated, truncated, info

    def _choose(self, state: Array, proposed: ArrayLike) -> tuple[Array, str]:
        """The action to apply and, unless it is safe, why not."""
        engine, space = self._filter.mpc.engine, self._actions
        target = engine.as_action(proposed, "proposed")
        with engine.exclusive():
            self._follow()
            found = self._twin.safe_action(state, target)
            filtered = self._filter(state, target) if found is None else FilteredAction(found, Status.OPTIMAL)
        action = space.within(filtered.action, *self._premises.action_bounds)
        if self._clipped:
            return action, (
                f": {self._clipped} is at the end of env.observation_space, and may have been clipped. "
                "Widen that space, bound the state inside it"
            )
        if not filtered.safe:
            rounding = " and the rounding to float32" if self._gap > _FINE else ""
            return action, (
                f" (status {filtered.status.value!r}). Check that W holds the disturbances{rounding}, and "
                "that episodes start in safe states"
            )
        if not space.holds(filtered.action):
            return action, ": the nearest lies outside env.action_space. Give the problem that space's bounds"
        return action, ""

    def _follow(self) -> None:
        """Takes up whatever has changed in the controller."""
        mpc = self._filter.mpc
        if (blob := mpc.to_blob()) != self._blob:
            premises = Premises(mpc.current_problem(), self._seen)
            if not (self._blob and np.array_equal(premises.offsets, self._premises.offsets)):
                premises.require_room(self._actions)
            if self._gap > _FINE and mpc.engine.manifest.precision == "double":
                self._twin.follow(mpc)
            self._blob, self._premises = blob, premises

    def _is_explained(self, state: Array, action: Array, after: Array) -> bool:
        if self._premises.explain(state, action, after, self._gap):
            return True
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"env went from {state.tolist()} to {after.tolist()}, which the model and W do not explain; "
                'info["safe"] is false for such steps. Enlarge W with cover, or look for something in env '
                "that clips or rescales actions or observations",
                stacklevel=3,
            )
        return False

    def _remember(self, observation: Any) -> Array:
        self._state = None  # so that a bad observation does not leave the last state in force
        self._state = self._filter.mpc.engine.as_state(observation, "the observation of env")
        return self._state


def _range(env: gymnasium.Env[Any, Any], name: str, size: int) -> Range:
    space = getattr(env, name, None)
    if (found := Range.of(space, size)) is None or found.dtype.itemsize < 4:
        raise ArgumentError(
            f"env.{name} is {space}; the controller needs a Box of shape ({size},), of float32 or float64"
        )
    return found


def _resets_itself(env: gymnasium.Env[Any, Any]) -> bool:
    """If so, the step after an episode's end is a reset, which the model need not explain."""
    return isinstance(env, gymnasium.Wrapper) and (
        isinstance(env, wrappers.Autoreset) or _resets_itself(env.env)
    )


def _action_range(env: gymnasium.Env[Any, Any], size: int) -> Range:
    """`ClipAction` shows an unbounded space, and clips to that of the environment inside it."""
    found, is_unchanged = _range(env, "action_space", size), True
    while isinstance(env, gymnasium.Wrapper):
        if isinstance(env, _DISTORTING):
            raise ArgumentError(
                f"{type(env).__name__} hides the plant from the controller; put it outside SafetyWrapper"
            )
        is_unchanged &= isinstance(env, wrappers.ClipAction) or (
            env.action_space is env.env.action_space and not isinstance(env, gymnasium.ActionWrapper)
        )
        env = env.env
        if is_unchanged:
            inner = _range(env, "action_space", size)
            found = Range(np.maximum(found.low, inner.low), np.minimum(found.high, inner.high), found.dtype)
    return found
