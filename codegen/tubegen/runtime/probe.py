"""The policy with its Jacobians at many states, without the checks and copies of a user's call."""

import numpy as np

from tubegen.arrays import Array
from tubegen.native.calls import pointer
from tubegen.runtime.instance import Instance
from tubegen.runtime.library import Code


class PolicyProbe:
    """One row for each solve. A solve that fails leaves its fallback action, and zero Jacobians."""

    def __init__(self, instance: Instance, count: int) -> None:
        (nx, nu), parameters = instance.stated.arrays["B"].shape, instance.manifest.parameters.size
        self._instance, self._query = instance, np.empty(nx + (instance.stated.horizon + 2) * (nx + nu))
        self.actions, self.values = np.zeros((count, nu)), np.zeros(count)
        self.in_parameters, self.in_state = np.zeros((count, nu, parameters)), np.zeros((count, nu, nx))
        self.is_optimal = np.zeros(count, dtype=bool)
        self._pointers = [
            pointer(a) for a in (self._query, np.empty(3), self.actions, self.in_parameters, self.in_state)
        ]

    def solve(self, row: int, state: Array, reference: Array, differentiate: bool) -> Array:
        c, workspace, nx = self._instance.c, self._instance.workspace, len(state)
        _, nu, parameters = self.in_parameters.shape
        query, results, actions, in_parameters, in_state = self._pointers
        self._query[:nx], self._query[nx : nx + len(reference)] = state, reference
        self.is_optimal[row] = c.act(workspace, query, query + nx, actions + row * nu) == 0
        c.results(workspace, results)
        self.values[row] = results[0]
        if differentiate:
            outputs = (in_parameters + row * nu * parameters, in_state + row * nu * nx)
            if c.policy_jacobian(workspace, *outputs) != Code.OK:
                self.in_parameters[row] = self.in_state[row] = 0
        action: Array = self.actions[row]
        return action
