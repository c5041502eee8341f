"""Show the room left on each constraint, the terminal set, the memory and the worst solve found.

Room is measured from the steady state of the terminal law, and the back-off is what the tube takes of it.
For a loop, it also shows the setpoints that each output can hold. Exits with 1 if the tube does not fit.
"""

import argparse
import textwrap
from dataclasses import asdict

import tubegen
from tubegen.cli.closed_loop import reach_warnings
from tubegen.cli.controllers import add_controller_argument, read_stated
from tubegen.cli.deadline import deadline
from tubegen.cli.loop_room import check_loop
from tubegen.cli.outcome import Outcome
from tubegen.names import shown
from tubegen.tube.propagation import Tube
from tubegen.tube.room import ConstraintRoom, room_by_constraint


def configure(parser: argparse.ArgumentParser) -> None:
    add_controller_argument(parser)


def run(arguments: argparse.Namespace) -> Outcome:

    problem = read_stated(arguments.controller)
    if not isinstance(problem, tubegen.Problem):
        return check_loop(problem, arguments.controller)
    rooms = room_by_constraint(problem)
    states, actions = problem.B.shape
    data = {
        "name": problem.name,
        "states": states,
        "actions": actions,
        "constraints": list(map(asdict, rooms)),
    }
    rest = data["resting_point"] = dict(
        zip(problem.state_names + problem.action_names, Tube(problem).resting_point(), strict=True)
    )
    lines = [
        f"{problem.name}: states {states}, actions {actions}, horizon {problem.horizon}",
        "Room is measured from " + ", ".join(f"{name} = {value + 0.0:.4g}" for name, value in rest.items()),
        "(the terminal law rests there; [terminal_center] moves it)"
        if problem.terminal_set is True
        else "(the terminal centre)",
        _table(rooms),
    ]
    try:
        mpc = tubegen.compile(problem)
    except tubegen.TubeError as error:
        data |= {"terminal_rows": None, "memory_bytes": None, "error": str(error)}
        return Outcome(data, "\n".join([*lines, f"Failed: {error}."]), ok=False)
    rows, memory = len(mpc.terminal_set.m), mpc.engine.workspace_bytes
    if problem.terminal_set:
        lines += ["The tube fits.", f"Terminal set: {rows} rows"]
    else:
        lines += [
            "The tube fits up to the horizon.",
            "Terminal set: none, so nothing is guaranteed beyond it",
        ]
    data["warnings"] = warnings = reach_warnings(mpc)
    lines += [f"Memory: {memory} bytes of workspace", *(textwrap.fill(warning, 100) for warning in warnings)]
    fit = Outcome(data | {"terminal_rows": rows, "memory_bytes": memory}, "\n".join(lines))
    return fit.followed_by(deadline(arguments.controller, mpc))


def _table(rooms: list[ConstraintRoom]) -> str:
    if not rooms:
        return "The problem has no constraints."
    width = max(len(name) for name in ["constraint", *(shown(row.name) for row in rooms)])
    lines = [
        f"{shown(row.name):{width}} {row.room:10.4g} {row.back_off:10.4g} {row.left:10.4g}" for row in rooms
    ]
    return "\n".join([f"{'constraint':{width}} {'room':>10} {'back-off':>10} {'left':>10}", *lines])
