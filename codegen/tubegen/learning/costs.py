"""What a step of a replay costs: as stated, or by a function of the user's."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tubegen.arrays import Array, as_floats
from tubegen.errors import ArgumentError
from tubegen.loops.lifted import Lifted
from tubegen.loops.loop import Loop
from tubegen.loops.settings import WEIGHTS
from tubegen.loops.stored import loop_of
from tubegen.loops.targets import target_map
from tubegen.problem.problem import Problem
from tubegen.runtime.controller import Controller
from tubegen.runtime.loop_controller import LoopController


class StageCost(Protocol):
    def __call__(self, stages: Array, references: Array) -> Array:
        """The cost of each row `(s, a)` under its reference."""


class CostSignals:
    """What a cost is stated in: the state and the action, or a loop's outputs, moves and inputs."""

    def __init__(self, mpc: Controller) -> None:
        self.states, self.loop = mpc.engine.states, loop_of(mpc) if isinstance(mpc, LoopController) else None
        self.stated: Problem | Loop = self.loop or mpc.problem
        self.rows = np.eye(self.states + mpc.engine.actions)
        if self.loop is not None:
            lifted, sensors = Lifted(self.loop.plant), len(self.loop.plant.sensors)
            self.rows = np.vstack([lifted.outputs, lifted.moves, lifted.inputs])
            steady = lifted.inputs @ target_map(self.loop, mpc.problem)
            self._by_setpoint, _, by_load = np.hsplit(steady, np.cumsum([len(lifted.outputs), sensors]))
            self._by_state = by_load @ lifted.Bw.T[sensors:]

    def aims(self, stages: Array, references: Array) -> Array:
        """Where each signal should be. No action changes that."""
        if self.loop is None:
            return references
        wanted = references - self.loop.plant.operating_point[1]
        steady = wanted @ self._by_setpoint.T + stages[:, : self.states] @ self._by_state.T
        return np.hstack([wanted, 0 * steady, steady])

    def errors(self, stages: Array, references: Array) -> Array:
        return (stages if self.loop is None else stages @ self.rows.T) - self.aims(stages, references)

    def arguments(self, stages: Array, references: Array) -> list[Array]:
        """Those of a user's function, in the user's units."""
        if self.loop is None:
            return [*np.hsplit(stages, [self.states]), references]
        u0, y0 = self.loop.plant.operating_point
        y, moves, u = np.hsplit(stages @ self.rows.T, [len(y0), len(y0) + len(u0)])
        return [y + y0, u + u0, references, moves]


class StatedCost:
    """The stage cost of a problem, or that of a loop's weights."""

    def __init__(self, signals: CostSignals, stated: Problem | Loop) -> None:
        self._signals = signals
        if isinstance(stated, Problem):
            self._H, self._h = stated.H, stated.h
        else:
            weights = np.concatenate([getattr(stated, name) for name in WEIGHTS])
            self._H, self._h = np.diag(weights), 0 * weights

    def __call__(self, stages: Array, references: Array) -> Array:
        errors = self._signals.errors(stages, references)
        return np.asarray(np.einsum("ij,ij->i", errors @ self._H + self._h, errors))

    def slopes(self, stages: Array, references: Array) -> Array:
        return np.asarray(
            (2 * self._signals.errors(stages, references) @ self._H + self._h) @ self._signals.rows
        )


class CasadiCost:
    def __init__(self, signals: CostSignals, function: Any) -> None:
        import casadi as ca  # slow to import

        nx, nz = signals.states, len(signals.rows)
        sizes = [(nx, 1), (nz - nx, 1), (nz, 1), (1, 1)]
        if not isinstance(function, ca.Function) or sizes != [
            *map(function.size_in, range(function.n_in())),
            *map(function.size_out, range(function.n_out())),
        ]:
            raise ArgumentError(
                f"cost must be a casadi.Function from columns of {nx}, {nz - nx} and {nz} entries "
                "to one number"
            )
        z, reference = ca.MX.sym("z", nz), ca.MX.sym("reference", nz)
        value = function(z[:nx], z[nx:], reference)
        self._value = ca.Function("cost", [z, reference], [value])
        self._slopes = ca.Function("slopes", [z, reference], [ca.gradient(value, z)])

    def __call__(self, stages: Array, references: Array) -> Array:
        return np.asarray(self._value(stages.T, references.T).full()[0])

    def slopes(self, stages: Array, references: Array) -> Array:
        return np.asarray(self._slopes(stages.T, references.T).full().T)


@dataclass(frozen=True)
class _PythonCost:
    """`count` is how many of the arguments the function takes."""

    signals: CostSignals
    function: Callable[..., Any]
    count: int

    def __call__(self, stages: Array, references: Array) -> Array:
        arguments = self.signals.arguments(stages.copy(), references.copy())[: self.count]
        costs = as_floats("the result of cost", list(map(self.function, *arguments)))
        if costs.size != len(stages):
            raise ArgumentError(f"cost must return one number; got an array of shape {costs.shape[1:]}")
        return costs.ravel()


def smooth_cost(signals: CostSignals, cost: Any) -> StatedCost | CasadiCost:
    """One with slopes, from a problem or a loop of the controller's sizes, or from a CasADi function."""
    ours = signals.stated
    if isinstance(ours, Loop):
        if isinstance(cost, Loop) and all(getattr(cost, n).shape == getattr(ours, n).shape for n in WEIGHTS):
            return StatedCost(signals, cost)
        raise ArgumentError(
            "a loop's cost is stated by weights; give a Loop with the same signals, or leave cost out"
        )
    if isinstance(cost, Problem) and cost.B.shape == ours.B.shape:
        return StatedCost(signals, cost)
    return CasadiCost(signals, cost)


def given_cost(signals: CostSignals, cost: Any) -> StageCost:
    """As `smooth_cost`, or from a Python function of the first two or more of `CostSignals.arguments`."""
    if not callable(cost) or type(cost).__module__.startswith("casadi"):
        return smooth_cost(signals, cost)
    names = ("s", "a", "reference") if signals.loop is None else ("y", "u", "setpoint", "move")
    for count in range(len(names), 1, -1):
        try:
            inspect.signature(cost).bind(*names[:count])
        except (TypeError, ValueError):
            continue
        return _PythonCost(signals, cost, count)
    raise ArgumentError(f"cost must take ({', '.join(names)}), or at least the first two of them")
