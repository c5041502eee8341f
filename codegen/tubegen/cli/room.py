"""The room that the tube leaves on each constraint."""

from typing import Any

import numpy as np

from tubegen.arrays import Array
from tubegen.problem.control import spectral_radius
from tubegen.problem.names import shown
from tubegen.problem.problem import Problem

_MAX_STEPS = 20_000
_TAIL_STEPS = 1_000


def room_by_constraint(problem: Problem) -> list[dict[str, Any]]:
    """In each row's unit: the room at the resting point, and the tube's largest back-off."""
    constraints, (state, action) = problem.constraints, np.split(problem._resting_point, [len(problem.A)])
    closed_loop = problem.A - problem.B @ problem.K
    room = 0.0 - (constraints.C @ state + constraints.D @ action + constraints.c)
    return [
        {"name": name, "room": before, "back_off": back_off, "left": before - back_off}
        for name, before, back_off in zip(
            constraints.names, room, _back_offs(problem, closed_loop), strict=True
        )
    ]


def as_table(rooms: list[dict[str, Any]]) -> str:
    if not rooms:
        return "The problem has no constraints."
    names = [shown(room["name"]) for room in rooms]
    width = max(map(len, [*names, "constraint"]))
    lines = [f"{'constraint':{width}} {'room':>10} {'back-off':>10} {'left':>10}"]
    for name, room in zip(names, rooms, strict=True):
        lines.append(f"{name:{width}} {room['room']:10.4g} {room['back_off']:10.4g} {room['left']:10.4g}")
    return "\n".join(lines)


def _back_offs(problem: Problem, closed_loop: Array) -> Array:
    """Their limit or, without a terminal set, those of the last stage."""
    support = problem._bounded_set._support_function()
    rows = problem.constraints.C - problem.constraints.D @ problem.K
    negligible = 1e-9 * np.abs(rows).max(axis=1, keepdims=True)
    total = earlier = np.zeros(len(rows))
    for step in range(_MAX_STEPS if problem.terminal_set else problem.horizon - 1):
        if (np.abs(rows) <= negligible).all():
            return total
        if step == _MAX_STEPS - _TAIL_STEPS:
            earlier = total
        total, rows = total + support(rows), rows @ closed_loop
    if not problem.terminal_set:
        return total
    decay = spectral_radius(closed_loop) ** _TAIL_STEPS  # the rest of a sum this slow is geometric
    return total + (total - earlier) * decay / (1 - decay)
