"""What the noise takes of each of a loop's limits, and which setpoints that leaves."""

from dataclasses import dataclass

import numpy as np

from tubegen.arrays import Array
from tubegen.loops.lifted import Lifted
from tubegen.loops.lowering import limit_rows
from tubegen.loops.settings import Settings, listed_limits
from tubegen.loops.targets import steady_maps, usual_disturbance
from tubegen.problem.problem import Problem
from tubegen.sets.linear_program import LinearProgram
from tubegen.tube.propagation import Tube
from tubegen.tube.room import room_of
from tubegen.tube.tightening import Tightening

# The steady margins take the rest.
_FULLEST = 0.98


@dataclass(frozen=True)
class SignalRoom:
    """A signal's limits, and how far inside each a plan stays in the long run."""

    signal: str
    lower: float
    upper: float
    lower_back_off: float
    upper_back_off: float

    @property
    def share(self) -> float:
        taken, span = self.lower_back_off + self.upper_back_off, self.upper - self.lower
        return taken / span if span > 0 else np.inf if taken > 0 else 0.0


def signal_rooms(loop: Settings, problem: Problem) -> list[SignalRoom]:
    """For each signal that has a limit."""
    stated = listed_limits(loop)
    sides: dict[str, list[float]] = {}
    for row, back_off in zip(limit_rows(loop), Tube(problem).largest_back_offs(), strict=True):
        entry = sides.setdefault(row.signal, [-np.inf, np.inf, 0.0, 0.0])
        entry[row.is_upper] = stated[row.limit] * (1 if row.is_upper else -row.sign)
        entry[2 + row.is_upper] = back_off + row.inset
    return [SignalRoom(signal, *map(float, entry)) for signal, entry in sides.items()]


def setpoint_ranges(loop: Settings, problem: Problem) -> Array:
    """The rows `lower` and `upper`: what each output can hold with the others free and `(e, d)` central."""
    outputs, (from_correction, from_disturbance) = Lifted(loop.plant).outputs, steady_maps(problem)
    program = LinearProgram(*Tightening(problem).steady_rows)
    reach = [[sign * program.maximise(sign * row) for row in outputs @ from_correction] for sign in (-1, 1)]
    return np.asarray(
        loop.plant.operating_point[1] + outputs @ from_disturbance @ usual_disturbance(problem) + reach
    )


def fitting_share(problem: Problem) -> float | None:
    """The factor by which a tube must shrink to fit at the steady state with most room, if that has any."""
    gains = problem.constraints.rows @ steady_maps(problem)[0]
    rows = np.column_stack([gains, Tube(problem).largest_back_offs()])
    program = LinearProgram(rows, -problem.constraints.c - room_of(problem).margins)
    factor = program.maximise(np.eye(rows.shape[1])[-1])
    return float(factor) if 0 < factor < 1 else None


def no_room(loop: Settings, problem: Problem) -> str:
    """Why a loop's tube does not fit under this problem's gain, and by how much."""
    rooms, factor = signal_rooms(loop, problem), fitting_share(problem)
    excess = f"The tube is {1 / factor:.3g} times as wide as fits. " if factor else ""
    crowded = sorted((room for room in rooms if room.share > _FULLEST), key=lambda room: -room.share)
    if crowded:
        needs = "; ".join(
            f"{room.signal} needs a range of {(room.lower_back_off + room.upper_back_off) / _FULLEST:.4g}, "
            f"and its limits give {room.upper - room.lower:.4g}"
            for room in crowded[:4]
        )
        sets = "the noise or measured_set" if loop.plant.measured else "the noise"
        tube, cure = (
            ("replay tube", "lower residual_margin") if problem.replay else ("noise", f"shrink {sets}")
        )
        return (
            f"the limits leave no room for the {tube}, under the best feedback found: {needs}. "
            f"{excess}Widen those limits, or {cure}"
        )
    return (
        "the limits leave no room: the plant has no steady state that keeps the limits of "
        f"{_conflict(loop, problem)}, with the back-offs that the noise needs. {excess}"
        "Widen those limits, or check the operating point"
    )


def _conflict(loop: Settings, problem: Problem) -> str:
    """Signals whose limits no steady state meets, with none to spare."""
    rows, signals = problem.constraints.rows, [row.signal for row in limit_rows(loop)]
    gains = rows @ steady_maps(problem)[0]
    bounds = -problem.constraints.c - Tube(problem).largest_back_offs() - room_of(problem).margins
    needed = list(dict.fromkeys(signals))
    for signal in list(needed):
        kept = [other in needed and other != signal for other in signals]
        if LinearProgram(gains[kept], bounds[kept]).maximise(np.zeros(gains.shape[1])) == -np.inf:
            needed.remove(signal)
    return " and ".join(needed)
