"""The closed loop of a learner and a gymnasium environment."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tubegen.arrays import Array, as_count, as_number
from tubegen.errors import ArgumentError
from tubegen.learning.learner import Learner
from tubegen.problem.constraints import Constraints

if TYPE_CHECKING:
    import gymnasium


@dataclass(frozen=True, eq=False)
class History:
    """One row for each step. `certified` and `parameters` are as the step left them."""

    states: Array
    actions: Array
    costs: Array
    next_states: Array
    references: Array
    violations: Array
    td_errors: Array
    certified: NDArray[np.bool_]
    parameters: dict[str, Array]


def train(
    learner: Learner,
    env: "gymnasium.Env[Any, Any]",
    steps: int = 1000,
    *,
    seed: int | None = None,
    callback: Callable[[int, History], object] | None = None,
) -> History:
    """Reset `env` with `seed`, then act and learn for `steps` steps, across episodes if they end.

    The observation is the state, the cost is minus the reward, and `info["reference"]`, if present, is
    the reference for the next action. `callback(step, history)` runs after each step.
    """
    if not hasattr(learner, "observe"):
        raise ArgumentError("learner must be a learner, such as tubegen.QLearning(mpc)")
    if not (hasattr(env, "reset") and hasattr(env, "step")):
        raise ArgumentError("env must be a gymnasium environment")
    mpc = learner.mpc
    history = _blank_history(learner, as_count("steps", steps, least=0))
    seed = None if seed is None else as_count("seed", seed, least=0)
    observation, info = env.reset(seed=seed)
    for step in range(steps):
        # Copies, since an environment may change its arrays in place.
        state = mpc._as_state(observation, "the observation of env")
        reference = mpc._as_reference(info.get("reference", mpc.problem.reference))
        action = learner.act(state, reference)
        observation, reward, terminated, truncated, info = env.step(action.copy())
        next_state = mpc._as_state(observation, "the observation of env")
        cost = -as_number("the reward of env", np.asarray(reward))

        history.td_errors[step] = learner.observe(
            state, action, cost, next_state, reference, terminated=terminated
        )
        history.states[step], history.actions[step], history.next_states[step] = state, action, next_state
        history.costs[step], history.references[step] = cost, reference
        history.violations[step] = _violation(mpc.problem.constraints, state, action, next_state)
        history.certified[step] = mpc.certified
        for block, value in mpc.parameters.items():
            history.parameters[block][step] = value
        if callback is not None:
            callback(step, history)
        if terminated or truncated:
            observation, info = env.reset()
    return history


def _blank_history(learner: Learner, steps: int) -> History:
    nx, nu = learner.mpc.problem.B.shape

    def blank(*shape: int) -> Array:
        return np.full((steps, *shape), np.nan)

    return History(
        states=blank(nx),
        actions=blank(nu),
        costs=blank(),
        next_states=blank(nx),
        references=blank(nx + nu),
        violations=blank(),
        td_errors=blank(),
        certified=np.zeros(steps, dtype=bool),
        parameters={block: blank(*value.shape) for block, value in learner.mpc.parameters.items()},
    )


def _violation(constraints: Constraints, state: Array, action: Array, next_state: Array) -> float:
    """The most by which the action, or the state that it led to, breaks a constraint."""
    C, D = constraints.C, constraints.D
    rows = np.where(D.any(axis=1), C @ state + D @ action, C @ next_state) + constraints.c
    return float(rows.max(initial=0.0))
