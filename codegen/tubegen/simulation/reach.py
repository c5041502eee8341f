"""Whether a fixed terminal centre keeps the plant from its reference."""

import copy

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import Error
from tubegen.problem.lasting_modes import steady_stage
from tubegen.problem.problem import Problem
from tubegen.runtime.controller import Controller
from tubegen.simulation.model_plant import ModelPlant
from tubegen.simulation.runner import simulate
from tubegen.tube.propagation import Tube

_STEPS, _ROUNDS = 200, 10
# Of the way from the centre to the best steady state that was found.
_SHORT = 0.05


def shortfall(mpc: Controller, reference: Array | None = None) -> str | None:
    """A sentence, if the plant comes to rest against the terminal set though a cheaper rest has room."""
    problem = mpc.current_problem()
    if problem.terminal_set is not True or not mpc.certified or not len(mpc.terminal_set.m):
        return None
    aim = problem.reference if reference is None else reference
    center, best = _center_and_best(problem, aim)

    def cost(stage: Array) -> float:
        return float(((stage - aim) @ problem.H + problem.h) @ (stage - aim))

    if cost(center) - cost(best) <= 1e-9 * abs(cost(center)):
        return None
    mpc, state, calm = copy.copy(mpc), center[: len(problem.A)], np.zeros(problem.Bw.shape[1])
    # Each state is judged by itself, since a large one that arrives would hide another in the cost.
    way = best[: len(state)] - state
    worth = np.abs(way) * np.sqrt(np.diag(problem.P))
    per_way = np.divide(1, way, out=np.zeros_like(way), where=worth > 1e-6 * worth.max())
    for _ in range(_ROUNDS):
        try:
            run = simulate(mpc, ModelPlant(problem, lambda _: calm, problem, state, aim), _STEPS)
        except Error:
            return None
        state = run.next_states[-1]
        earlier, left = (best[: len(state)] - run.next_states[[_STEPS // 2, -1]]) * per_way
        worst = int(left.argmax())
        if left[worst] <= _SHORT:
            return None
        if abs(left[worst] - earlier[worst]) <= 1e-3 * left[worst]:
            break
    terminal, end = mpc.terminal_set, mpc.solve(state, aim).states[-1]
    room = terminal.m - terminal.M @ end
    if not (room <= 1e-3 * np.abs(terminal.M) @ np.abs(end - center[: len(end)])).any():
        return None
    return (
        f"the plant rests short of its reference, with every solve optimal: {problem.state_names[worst]} "
        f"stays at {state[worst]:.4g}, where {best[worst]:.4g} has room. Each plan must return to the "
        'terminal centre within the horizon. Use the tracking set: terminal_set = "tracking"'
    )


def _center_and_best(problem: Problem, reference: Array) -> tuple[Array, Array]:
    """The steady state at the centre, and the one toward the cheapest, as far as the tube has room."""
    tube, rows, actions = Tube(problem), problem.constraints.rows, problem.B.shape[1]
    center, unforced = tube.resting_point(), steady_stage(problem, np.zeros(actions))
    moves = np.array([steady_stage(problem, v) - unforced for v in np.eye(actions)]).T
    slope = moves.T @ (problem.H @ (reference - center) - problem.h / 2)
    way = moves @ np.linalg.lstsq(moves.T @ problem.H @ moves, slope)[0]
    room, rises = -(rows @ center + problem.constraints.c + tube.largest_back_offs()), rows @ way
    is_rising = rises > 1e-9 * np.abs(rows) @ np.abs(way)
    return center, np.asarray(
        center + way * max(np.min(room[is_rising] / rises[is_rising], initial=1.0), 0.0)
    )
