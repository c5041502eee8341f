"""The room that the tube leaves on each constraint."""

from typing import Any

import numpy as np

from tubegen.problem.names import shown
from tubegen.problem.problem import Problem
from tubegen.tube.limit import largest_back_offs


def room_by_constraint(problem: Problem) -> list[dict[str, Any]]:
    """In each row's unit: the room at the resting point, and the tube's largest back-off."""
    constraints, (state, action) = problem.constraints, np.split(problem._resting_point, [len(problem.A)])
    room = 0.0 - (constraints.C @ state + constraints.D @ action + constraints.c)
    return [
        {"name": name, "room": before, "back_off": back_off, "left": before - back_off}
        for name, before, back_off in zip(constraints.names, room, largest_back_offs(problem), strict=True)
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
