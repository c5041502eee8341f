"""Room for the terminal set. The C has no heap, and generation has no C compiler to ask."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError, SolveError, terminal_set_undetermined, tube_does_not_fit
from tubegen.problem.control import spectral_radius
from tubegen.problem.linear_program import LinearProgram
from tubegen.problem.polytope import Polytope
from tubegen.problem.problem import Problem

DEFAULT_ROW_LIMIT = 2000
MAX_ROW_LIMIT = 1_000_000
_MAX_LIMIT_STEPS = 20_000
# As in the C: a terminal row that has decayed to this fraction of its peak is taken as zero.
VANISHED = 1e-12
# Looser than the generated C, which has the last word when the controller starts.
_TOLERANCE = 1e-8


def terminal_capacity(problem: Problem, disturbance: Polytope) -> int:
    """How many terminal rows to make room for. Raises `TubeError` if the tube does not fit."""
    if not problem.terminal_set:
        _require_last_stage_fits(problem, disturbance)
        return 0
    limit = problem.max_terminal_rows or DEFAULT_ROW_LIMIT
    if limit > MAX_ROW_LIMIT:
        raise ArgumentError(f"max_terminal_rows is {limit}; give at most {MAX_ROW_LIMIT}")
    needed = _count_terminal_rows(problem, disturbance, limit)
    # A larger disturbance set leaves less room around the centre, which takes more rows to describe.
    return problem.max_terminal_rows or 3 * needed + 2 * len(problem.constraints.c)


def _tube(problem: Problem, disturbance: Polytope) -> Iterator[tuple[Array, Array]]:
    """The rows `C_K A_K^k` and the tightening `d_k`, for k = 0, 1, ..."""
    support = disturbance._support_function()
    closed_loop = problem.A - problem.B @ problem.K
    rows = problem.constraints.C - problem.constraints.D @ problem.K
    tightening = np.zeros(len(rows))
    while True:
        yield rows, tightening
        rows, tightening = rows @ closed_loop, tightening + support(rows)


def _count_terminal_rows(problem: Problem, disturbance: Polytope, limit: int) -> int:
    C, D, c = problem.constraints.C, problem.constraints.D, problem.constraints.c
    center_state, center_action = problem.terminal_center
    feedforward = center_action + problem.K @ center_state
    decay = np.eye(len(problem.A)) - problem.A + problem.B @ problem.K
    steady_state = np.linalg.solve(decay, problem.B @ feedforward + problem.b)
    steady_action = feedforward - problem.K @ steady_state
    room = -(C @ steady_state + D @ steady_action + c)
    scale = np.abs(C) @ np.abs(steady_state) + np.abs(D) @ np.abs(steady_action) + np.abs(c)

    tube = _tube(problem, disturbance)
    steps = list(islice(tube, problem.horizon + 1))
    largest = np.abs(steps[0][0])
    while len(steps) < _MAX_LIMIT_STEPS and (np.abs(steps[-1][0]) > 1e-7 * largest.max(initial=0.0)).any():
        steps.append(next(tube))
    excess = steps[-1][1] - room
    allowed = _TOLERANCE * scale + 1e-5 * np.abs(steps[-1][1])
    if len(steps) == _MAX_LIMIT_STEPS:  # the rest of a sum this slow is geometric
        radius, recent = spectral_radius(np.eye(len(decay)) - decay) ** 1000, steps[-1][1] - steps[-1001][1]
        tail = recent * radius / (1 - radius)
        excess, allowed = excess + tail, allowed + 0.01 * np.abs(tail)
    if (excess > allowed).any():
        raise tube_does_not_fit(problem.constraints.names, excess * (excess > allowed))

    program = LinearProgram(steps[0][0], room - steps[problem.horizon][1])
    count, open_rows, peaks = len(c), list(range(len(c))), largest
    step = 0
    while open_rows and count <= limit:
        step += 1
        if problem.horizon + step >= len(steps):
            steps.append(next(tube))
        rows, bounds = steps[step][0], room - steps[problem.horizon + step][1]
        peaks = np.maximum(peaks, np.abs(rows))
        alive = np.count_nonzero(np.abs(rows) > VANISHED * peaks, axis=1)
        # A row that is implied at one step is implied at all later ones.
        open_rows = [i for i in open_rows if alive[i] and not _is_implied(program, rows[i], bounds[i])]
        for i in open_rows:
            program.add_row(rows[i], bounds[i])
        count += len(open_rows)
    if count > limit:
        raise terminal_set_undetermined(limit)
    return count


def _is_implied(program: LinearProgram, row: Array, bound: float) -> bool:
    try:
        return program.maximise(row) <= bound + 1e-11 * abs(bound)
    except SolveError:  # a row in doubt needs room
        return False


def _require_last_stage_fits(problem: Problem, disturbance: Polytope) -> None:
    """Earlier stages have more room than the last, so it alone decides."""
    _, tightening = next(islice(_tube(problem, disturbance), problem.horizon - 1, None))
    rows = np.hstack([problem.constraints.C, problem.constraints.D])
    bounds = -problem.constraints.c - tightening
    program = LinearProgram(rows, bounds)
    if program.maximise(np.zeros(rows.shape[1])) > -np.inf:
        return
    for row in range(len(rows)):
        excess = np.zeros(len(rows))
        least = -LinearProgram(rows[:row], bounds[:row]).maximise(-rows[row])
        excess[row] = least - bounds[row]
        if excess[row] > _TOLERANCE * abs(bounds[row]):
            raise tube_does_not_fit(problem.constraints.names, excess)
