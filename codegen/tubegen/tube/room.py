"""The room that the tube leaves on each constraint."""

from dataclasses import dataclass

from tubegen.problem.problem import Problem
from tubegen.tube.propagation import Tube


@dataclass(frozen=True)
class ConstraintRoom:
    """In the row's unit: the room at the resting point, the tube's largest back-off, and what that leaves."""

    name: str
    room: float
    back_off: float
    left: float


def room_by_constraint(problem: Problem) -> list[ConstraintRoom]:
    tube, constraints = Tube(problem), problem.constraints
    rooms, back_offs = (
        0.0 - (constraints.rows @ tube.resting_point() + constraints.c),
        tube.largest_back_offs(),
    )
    return list(map(ConstraintRoom, constraints.names, rooms, back_offs, rooms - back_offs))
