"""The margins that keep a plan in single precision inside its constraints, whatever rounding does."""

from contextlib import suppress
from itertools import product

import numpy as np

from tubegen.arrays import Array
from tubegen.compiler.precision import Precision
from tubegen.errors import SolveError
from tubegen.loops.loop import Loop
from tubegen.loops.plant import Plant
from tubegen.problem.problem import Problem
from tubegen.sets.linear_program import LinearProgram
from tubegen.tube.propagation import Tube, total_reach
from tubegen.tube.room import room_of

_EPSILON = Precision("single").epsilon
# As a share of a row's terms: about 170 units of rounding.
_SINGLE_MARGIN = 2e-5
_TUBE_STEPS = 1000
# Of a row's range. A limit that is far out only to stand for none must not cost the others their room.
_MOST_ROAMING = 5e-4


def margins_of(problem: Problem, loop: Loop | None, precision: Precision) -> Array:
    """How far inside each constraint the plan keeps. The first action is clipped instead."""
    rows = problem.constraints.rows
    if not precision.is_single:
        return np.zeros(len(rows))
    center, offsets = np.concatenate(problem.terminal_center), problem.constraints.c
    room = row_spans(problem)
    size = np.abs(rows) @ np.abs(center) + np.abs(offsets)
    # Far from the origin, the margin must not take up the room.
    margins = _SINGLE_MARGIN * np.maximum(room + np.minimum(size, room), size / 8)
    inherited = _inherited_rounding(problem, np.abs(center))
    has_room = room > 0
    if problem.terminal_set == "tracking":  # a single limit leaves room even if the centre lies on it
        inherited = np.maximum(inherited, _roaming_rounding(problem))
        has_room |= np.isinf(room_of(problem).widths)
    own = np.where(rows.any(axis=1) & has_room, margins + 2 * inherited, 0.0)
    return own if loop is None else own + _rounding_of_signals(loop.plant, problem)


def row_spans(problem: Problem) -> Array:
    """The room that each constraint leaves at the terminal centre, which sets the scale of its tolerances."""
    room = room_of(problem)
    return room.spans if problem.terminal_set == "tracking" else room.distances


def _roaming_rounding(problem: Problem) -> Array:
    """A tracking set lets the plant rest far from the centre, where large terms cancel in an action."""
    (nx, _), rows = problem.B.shape, problem.constraints.rows
    sizes, pull = _steady_sizes(problem, rows), problem.B.T @ problem.P
    travel = np.abs(rows) @ sizes
    regulator = np.linalg.lstsq(
        problem.H[nx:, nx:] + pull @ problem.B, problem.H[nx:, :nx] + pull @ problem.A
    )[0]
    sizes[nx:] += np.maximum(np.abs(regulator), np.abs(problem.K)) @ sizes[:nx]
    rounding = _inherited_rounding(problem, sizes) + 2 * _EPSILON * np.abs(rows) @ sizes
    room = room_of(problem)
    ranges = np.where(np.isfinite(room.widths), room.widths, room.distances + travel)
    return np.asarray(np.minimum(rounding, _MOST_ROAMING * ranges))


def _steady_sizes(problem: Problem, rows: Array) -> Array:
    """The largest size of each variable at a steady state within the limits, on the sides that end."""
    nx, nu = problem.B.shape
    x = np.linalg.solve(np.eye(nx) - Tube(problem).closed_loop, np.column_stack([problem.B, problem.b]))
    stage = np.vstack([x, np.eye(nu, nu + 1) - problem.K @ x])
    gains, unforced = rows @ stage[:, :nu], stage[:, nu]
    terms = np.abs(rows) @ np.vstack([np.abs(x), np.eye(nu, nu + 1) + np.abs(problem.K) @ np.abs(x)])[:, :nu]
    gains[np.abs(gains) <= 1e-9 * terms] = 0.0
    program, sizes = LinearProgram(gains, -problem.constraints.c - rows @ unforced), np.abs(unforced)
    for j, sign in product(range(nx + nu), (1, -1)):
        with suppress(SolveError):
            end = unforced[j] + sign * program.maximise(sign * stage[j, :nu])
            sizes[j] = max(sizes[j], abs(end) if np.isfinite(end) else 0.0)
    return np.asarray(sizes)


def _inherited_rounding(problem: Problem, stage_sizes: Array) -> Array:
    """Rounding in a step of the model acts as one more disturbance. This is its tube on each constraint."""
    terms = np.abs(np.hstack([problem.A, problem.B])) @ stage_sizes
    rounding = 2 * _EPSILON * (terms + np.abs(problem.b))
    steps = _TUBE_STEPS if problem.terminal_set else problem.horizon
    return Tube(problem).reach(lambda rows: np.abs(rows) @ rounding, 0.0, steps)


def predictor_rounding(plant: Plant, problem: Problem) -> Array:
    """How far single precision can move each innovation. The predictor adds up its steps' rounding."""
    states, (u0, y0) = len(plant.A), plant.operating_point
    sizes, C = _steady_sizes(problem, problem.constraints.rows), plant.C[plant.sensed]
    noise = np.abs(problem.blocks.W.bounding_box).max(axis=0)
    points = np.concatenate([y0[plant.sensed], plant.measured_point])
    sizes[states : states + len(noise)] += noise + np.abs(points)
    sizes[-len(u0) :] += np.abs(u0)
    rounding = _EPSILON * np.abs(np.hstack([problem.A, problem.B]))[:states] @ sizes
    return total_reach(C, plant.predictor, lambda rows: np.abs(rows) @ rounding, 1e-3)


def _rounding_of_signals(plant: Plant, problem: Problem) -> Array:
    """Twice the tube of one more disturbance: signals are rounded at their size in the user's units."""
    inputs = _EPSILON * np.abs(plant.operating_point[0])
    taken_in = _EPSILON * np.abs([*plant.operating_point[1][plant.sensed], *plant.measured_point])
    drives = np.hstack([problem.B * inputs, problem.Bw * taken_in])
    reach = Tube(problem).reach(lambda rows: np.abs(rows @ drives).sum(axis=1), 1e-3)
    return np.asarray(2 * (reach + np.abs(problem.constraints.D) @ inputs))
