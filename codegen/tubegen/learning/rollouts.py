"""The policy with its Jacobians at many states, and closed loops of the model differentiated through it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from tubegen.arrays import Array
from tubegen.runtime.controller import Controller
from tubegen.runtime.library import Code, pointer

# From rows (s, a) and their references, to the costs and their gradients in (s, a).
StageCost: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]


class PolicyProbe:
    """One row for each solve. A solve that fails leaves its fallback action, and zero Jacobians."""

    def __init__(self, mpc: Controller, count: int) -> None:
        nx, nu = mpc._nx, mpc._nu
        self._mpc, self._query, self._results = (
            mpc,
            np.empty(nx + (mpc.problem.horizon + 2) * (nx + nu)),
            np.empty(3),
        )
        self.actions, self.values = np.zeros((count, nu)), np.zeros(count)
        self.in_parameters, self.in_state = (
            np.zeros((count, nu, mpc._parameter_count)),
            np.zeros((count, nu, nx)),
        )
        self.is_optimal = np.zeros(count, dtype=bool)
        self._pointers = [
            pointer(a) for a in (self._query, self._results, self.actions, self.in_parameters, self.in_state)
        ]

    def solve(self, row: int, state: Array, reference: Array, differentiate: bool) -> Array:
        c, workspace, nx, nu = self._mpc._c, self._mpc._workspace, len(state), self._mpc._nu
        query, results, actions, in_parameters, in_state = self._pointers
        self._query[:nx], self._query[nx : nx + len(reference)] = state, reference
        self.is_optimal[row] = c.act(workspace, query, query + nx, actions + row * nu) == 0
        c.results(workspace, results)
        self.values[row] = results[0]
        if differentiate:
            outputs = (in_parameters + row * nu * self._mpc._parameter_count, in_state + row * nu * nx)
            if c.policy_jacobian(workspace, *outputs) != Code.OK:
                self.in_parameters[row] = self.in_state[row] = 0
        action: Array = self.actions[row]
        return action


@dataclass(frozen=True)
class Scenario:
    """For each step: the controller's `references`, the cost's `aims`, and b plus the disturbance."""

    start: Array
    references: Array
    aims: Array
    offsets: Array


def roll_out(
    mpc: Controller, model: Array, cost: StageCost, scenario: Scenario, differentiate: bool
) -> tuple[float, int, Array]:
    """The mean cost, the number of plans with slack, and the cost's gradient in the parameters."""
    steps, nx = scenario.offsets.shape
    probe, stages, state = PolicyProbe(mpc, steps), np.empty((steps, model.shape[1])), scenario.start
    for step, stage in enumerate(stages):
        stage[:nx], stage[nx:] = state, probe.solve(step, state, scenario.references[step], differentiate)
        state = model @ stage + scenario.offsets[step]
    costs, slopes = cost(stages, scenario.aims)
    in_actions, costate = np.zeros_like(probe.actions), np.zeros(nx)
    for step in reversed(range(steps * differentiate)):
        slope = slopes[step] + costate @ model
        in_actions[step] = slope[nx:]
        costate = slope[:nx] + slope[nx:] @ probe.in_state[step]
    gradient = np.einsum("ki,kij->j", in_actions, probe.in_parameters) / steps
    return float(costs.mean()), int(steps - probe.is_optimal.sum()), gradient
