"""What `check` says of a loop, in the user's signals."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import tubegen
from tubegen.cli.deadline import deadline
from tubegen.cli.outcome import Outcome
from tubegen.loops.loop import Loop
from tubegen.loops.residuals import narrowness, own_miss_rate
from tubegen.loops.room import setpoint_ranges, signal_rooms
from tubegen.loops.stored import loop_of
from tubegen.problem.problem import Problem
from tubegen.runtime.loop_controller import LoopController

_FITS = {
    "worst-case": "The tube fits.",
    "replay": "The replay tube fits. It is measured from a log and is no proof, so steps are calibrated.",
}


def check_loop(given: Loop | LoopController, path: Path) -> Outcome:
    loop = given if isinstance(given, Loop) else loop_of(given)
    plant = loop.plant
    data: dict[str, Any] = {
        "name": loop.name,
        "inputs": plant.inputs,
        "outputs": plant.outputs,
        "measured": plant.measured,
    }
    data["tube"] = loop.tube
    lines = [
        f"{loop.name}: from {', '.join(plant.inputs + plant.measured)} to {', '.join(plant.outputs)}; "
        f"sampling time {plant.sampling_time:g}, horizon {loop.horizon}"
    ]
    try:
        control = tubegen.compile(given)
    except tubegen.TubeError as error:
        return Outcome({**data, "error": str(error)}, "\n".join([*lines, f"Failed: {error}."]), ok=False)
    problem = control.current_problem()
    rooms, (ranges, held) = signal_rooms(loop, problem), setpoint_lines(loop, problem)
    width = max(len(name) for name in ["signal", *(room.signal for room in rooms)])
    lines.append(
        f"{'signal':{width}} {'lower':>10} {'back-off':>10} {'upper':>10} {'back-off':>10} {'share':>6}"
    )
    for room in rooms:
        numbers = (room.lower, room.lower_back_off, room.upper, room.upper_back_off)
        lines.append(
            f"{room.signal:{width}} {' '.join(f'{number:10.5g}' for number in numbers)} {room.share:6.0%}"
        )
    rows, memory = len(control.terminal_set.m), control.engine.workspace_bytes
    lines += [*held, _FITS[loop.tube]]
    if warning := narrowness(loop):
        data["own_miss_rate"] = own_miss_rate(loop)
        lines.append(f"Warning: {warning}.")
    lines += [f"Terminal set: {rows} rows", f"Memory: {memory} bytes of workspace"]
    found = {"limits": [asdict(room) for room in rooms], "setpoint_ranges": ranges}
    fit = Outcome({**data, **found, "terminal_rows": rows, "memory_bytes": memory}, "\n".join(lines))
    return fit.followed_by(deadline(path, control))


def setpoint_lines(loop: Loop, problem: Problem) -> tuple[dict[str, list[float]], list[str]]:
    """The setpoints that each output can hold, by name and as text."""
    ranges = dict(zip(loop.plant.outputs, setpoint_ranges(loop, problem).T.tolist(), strict=True))
    usual = "at their operating point" if problem.replay else "central"
    conditions = ["the other outputs are free"] * (len(ranges) > 1)
    conditions += [f"the measured disturbances are {usual}"] * bool(loop.plant.measured)
    heading = f"Setpoints that can be held{', if ' * bool(conditions)}{' and '.join(conditions)}:"
    return ranges, [
        heading,
        *(f"  {name}: {lower:.6g} to {upper:.6g}" for name, (lower, upper) in ranges.items()),
    ]
