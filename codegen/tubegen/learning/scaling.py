"""How far a step of length one moves each parameter. Every scale converts with the units of its block."""

import numpy as np
import scipy.linalg

from tubegen.arrays import Array
from tubegen.problem.disturbances import left_inverse
from tubegen.problem.problem import Problem
from tubegen.runtime.controller import Controller
from tubegen.tube.propagation import Tube
from tubegen.tube.room import room_of

# The C scales these by their present geometry.
_SELF_SCALED = ("H", "P", "M", "m", "vertices")


def _first_positive(*candidates: Array | float) -> Array:
    chosen = np.ones_like(candidates[0])
    for candidate in reversed(candidates):
        chosen = np.where((np.asarray(candidate) > 0) & (candidate < np.inf), candidate, chosen)
    return chosen


def typical_sizes(problem: Problem) -> Array:
    """For each state and action: how far the disturbances move it, or else its limit, or else its cost."""
    lower, upper = problem.blocks.W.bounding_box
    tube, covariance = Tube(problem), problem.Bw * ((upper - lower) / 2) ** 2 @ problem.Bw.T
    if tube.radius < 1:
        closed_loop, (units, _) = scipy.linalg.matrix_balance(tube.closed_loop, permute=False, separate=True)
        covariance /= np.outer(units, units)
        covariance = scipy.linalg.solve_discrete_lyapunov(closed_loop, covariance) * np.outer(units, units)
    feedback = np.vstack([np.eye(len(problem.A)), problem.K])
    rows = np.abs(problem.constraints.rows)
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = np.sqrt(np.einsum("ij,jk,ik->i", feedback, covariance, feedback))
        reach = np.where(rows > 0, room_of(problem).distances[:, None] / rows, np.inf).min(
            axis=0, initial=np.inf
        )
        return _first_positive(spread, reach / 10, 1 / np.sqrt(np.diag(problem.H)))


def block_scales(problem: Problem) -> dict[str, Array]:
    sizes, nx = typical_sizes(problem), len(problem.A)
    state, action = sizes[:nx], sizes[nx:]
    lower, upper = problem.blocks.W.bounding_box
    noise = _first_positive(np.abs(problem.Bw) @ (upper - lower) / 2, state / 10)
    in_set = _first_positive((upper - lower) / 2, np.abs(left_inverse(problem.Bw)) @ state / 10)
    stage_cost = _first_positive(np.diag(problem.H) @ sizes**2)
    final_cost = _first_positive(np.diag(problem.P) @ state**2, stage_cost)
    # h and p are scaled by how far they move the plan, and the initial cost by the cost that it corrects.
    whole_cost = final_cost + np.abs(problem.h) @ sizes + np.abs(problem.p) @ state
    # The model acts on whole states, and not only on what the disturbances add to them.
    extent = sizes + np.maximum(np.abs(problem.reference), np.abs(np.concatenate(problem.terminal_center)))
    gain = _first_positive(np.linalg.norm(problem.K * state, axis=1), action)
    rows = problem.constraints.rows

    def curvature(matrix: Array, cost: Array, size: Array) -> Array:
        root = np.sqrt(_first_positive(np.diag(matrix), cost / size**2))
        return np.outer(root, root)

    scales = {
        "H": curvature(problem.H, stage_cost, sizes),
        "P": curvature(problem.P, final_cost, state),
        "h": stage_cost / sizes,
        "p": final_cost / state,
        "initial_hessian": whole_cost / np.outer(state, state),
        "initial_gradient": whole_cost / state,
        "initial_offset": np.asarray(whole_cost * np.sum(problem.discount ** np.arange(problem.horizon))),
        "A": np.outer(noise, 1 / extent[:nx]) / 4,
        "B": np.outer(noise, 1 / extent[nx:]) / 4,
        "b": noise / 4,
        "K": np.outer(gain, 1 / state) / 2,
        "c": _first_positive(np.linalg.norm(rows * sizes, axis=1)),
    }
    if problem.blocks.vary("vertices"):
        return scales | {"vertices": np.broadcast_to(in_set, problem.blocks["vertices"].shape)}
    lengths = _first_positive(np.linalg.norm(problem.blocks["M"] * in_set, axis=1))
    return scales | {"M": np.outer(lengths, 1 / in_set), "m": lengths}


def parameter_scales(mpc: Controller, problem: Problem) -> dict[str, Array]:
    """A user's own parameter gets the change that moves the blocks by about their scale."""
    scales = block_scales(problem)
    chosen = {
        name: np.ones_like(value) if name in _SELF_SCALED else scales.get(name, value)
        for name, value in mpc.parameters.items()
    }
    own = chosen.keys() & problem.blocks.parameters.keys()
    if not own:
        return chosen
    scales["model"] = np.hstack([scales["A"], scales["B"]])
    units = np.concatenate([scales[block].ravel() for block in mpc.engine.manifest.data_starts])
    effect = mpc.engine.parameter_effects(units)
    with np.errstate(divide="ignore"):
        by_effect = mpc.engine.manifest.parameters.split(1 / effect)
    for name in own:
        declared = problem.blocks.parameters[name]
        span = declared.upper - declared.lower
        chosen[name] = _first_positive(np.minimum(by_effect[name], span), np.abs(declared.value))
    return chosen
