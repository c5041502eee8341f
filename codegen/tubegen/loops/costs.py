"""A loop's cost as that of its tube problem."""

from typing import Any

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.loops.estimation import first_views
from tubegen.loops.lifted import Lifted
from tubegen.loops.settings import WEIGHTS, Settings
from tubegen.loops.targets import costless_rests
from tubegen.problem import control
from tubegen.problem.blocks import parameter

# A learned weight stays above this share of its first value.
_LEAST_WEIGHT = 1e-3
# And a learned bias rate, so that an offset still goes even if the log held none.
_LEAST_RATE = 0.1


def cost_blocks(loop: Settings) -> dict[str, Any]:
    """`H`, in which learned weights are parameters, and the regulator's `P` and `K`."""
    lifted = Lifted(loop.plant)
    signals = dict(zip(WEIGHTS, (lifted.outputs, lifted.moves, lifted.inputs), strict=True))
    weights = {name: getattr(loop, name) for name in WEIGHTS}
    costs: dict[str, Any] = {name: rows.T * weights[name] @ rows for name, rows in signals.items()}
    P, K = _regulator(loop, lifted, np.sum(list(costs.values()), axis=0))
    for name in costs.keys() & loop.learn:
        from tubegen.expressions.symbols import weighted_squares  # CasADi is slow to import

        costs[name] = weighted_squares(
            signals[name], parameter(name, weights[name], _LEAST_WEIGHT * weights[name])
        )
    return {"H": sum(costs.values()), "P": P, "K": K} | _bias_rate_block(loop)


def _bias_rate_block(loop: Settings) -> dict[str, Any]:
    """Only the loop's step reads a learned rate. A term that is always zero makes it a parameter."""
    if "bias_rate" not in loop.learn:
        return {}
    import casadi as ca  # slow to import

    rate = parameter("bias_rate", loop.bias_rate, _LEAST_RATE * loop.bias_rate, 1.0)
    return {"initial_offset": ca.fmin(rate + 1, 0)}


def weight_on_everything(loop: Settings) -> Array:
    """A cost on every input and every output, in proportion to what the loop's own cost makes of each."""
    plant, lifted = loop.plant, Lifted(loop.plant)
    effects = np.max([np.abs(rows @ plant.B) for rows in first_views(plant.A, plant.C)], axis=0)
    efforts = loop.move_weights + loop.input_weights + loop.output_weights @ effects**2
    for name in np.array(plant.inputs)[efforts == 0]:
        raise ArgumentError(f"the cost does not depend on {name}; give it a positive entry in move_weights")
    costs = effects**2 @ (1 / efforts)
    on_outputs = lifted.outputs.T / np.where(costs > 0, costs, 1.0) @ lifted.outputs
    return np.asarray(lifted.inputs.T * efforts @ lifted.inputs + on_outputs)


def _regulator(loop: Settings, lifted: Lifted, H: Array) -> tuple[Array, Array]:
    """A spare input, or an output without weight, can drift at no cost. A trace of weight then stands in."""
    plant, everything = loop.plant, weight_on_everything(loop)
    for trace in (0.0, 1e-10, 1e-7, 1e-4):
        try:
            P, K = control.lqr(lifted.A, lifted.B, H + trace * everything)
            if trace > 0:
                P = _without_pull(P, costless_rests(loop, control.lqr(lifted.A, lifted.B, H + everything)[1]))
            control.require_semidefinite("P", P)
        except (ArgumentError, np.linalg.LinAlgError):
            continue
        try:
            control.require_strictly_convex(lifted.A, lifted.B, H, P, 1.0, loop.horizon)
        except ArgumentError:
            break
        return P, K
    free = [name for name, weight in zip(plant.inputs, loop.move_weights, strict=True) if weight == 0]
    raise ArgumentError(
        f"the cost does not determine {', '.join(free or plant.inputs)}; "
        f"give {'each a positive entry in' if free else 'larger'} move_weights"
    )


def _without_pull(P: Array, rests: Array) -> Array:
    """The least of `P` along these steady stages. What the trace adds there would pull outputs off target."""
    states = rests[: len(P)]
    nearest = np.eye(len(P)) - states @ np.linalg.solve(states.T @ P @ states, states.T @ P)
    least = nearest.T @ P @ nearest
    return np.asarray(least + least.T) / 2
