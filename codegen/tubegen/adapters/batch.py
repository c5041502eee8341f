"""Actions and values over a batch, each with its derivatives, for automatic differentiation."""

from collections.abc import Collection
from typing import Literal, TypeAlias

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import SolveError, TubeError
from tubegen.runtime.controller import Controller
from tubegen.runtime.solution import WITHOUT_SLACK, Status

Output: TypeAlias = Literal["action", "value"]


def solve_with_derivatives(
    mpc: Controller,
    output: Output,
    states: Array,
    references: Array | None,
    actions: Array | None,
    wanted: Collection[str],
) -> tuple[Array, dict[str, Array]]:
    """The outputs as `(batch, size)`, and each wanted derivative as `(batch, size, *shape)`."""
    size = mpc.engine.actions if output == "action" else 1
    shapes = mpc.engine.manifest.parameters.shapes | {
        "state": (mpc.engine.states,),
        "action": (mpc.engine.actions,),
    }
    results = np.empty((len(states), size))
    derivatives = {name: np.empty((len(states), size, *shapes[name])) for name in wanted}
    for row, state in enumerate(states):
        reference = None if references is None else references[row]
        action = None if actions is None else actions[row]
        solution = mpc.solve(state, reference, action)
        if solution.status is Status.UNCERTIFIED:
            raise TubeError("the controller is not certified; set its parameters so that the tube fits")
        if solution.status not in (*WITHOUT_SLACK, Status.RELAXED):
            raise SolveError(
                f"the solve for row {row} of the batch ended with status {solution.status.value!r}; "
                "look for a huge state, action or reference"
            )
        results[row] = solution.action if output == "action" else solution.value
        if not wanted:
            continue
        if output == "action":
            found = mpc.policy_jacobian(state, reference)
        else:
            found = mpc.value_gradient(state, reference, action, with_state=True)
        for name in wanted:
            derivatives[name][row] = found[name]
    return results, derivatives
