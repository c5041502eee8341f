"""The options of the commands that run a closed loop, and the plant that they describe."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import tubegen
from tubegen.arrays import Array, as_count, as_number
from tubegen.cli.controllers import is_problem_file
from tubegen.cli.log_options import add_log_options, read_log_with_options
from tubegen.cli.options import add_option, add_repeated, name_and_number
from tubegen.errors import ArgumentError
from tubegen.identification.logs import Log
from tubegen.loops.samples import disturbances_in
from tubegen.loops.stored import model_of
from tubegen.problem.disturbances import disturbances_of
from tubegen.simulation import noise as draws
from tubegen.simulation.loop_plant import LoopPlant
from tubegen.simulation.model_plant import ModelPlant, read_plant


def add_plant_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "the plant", "By default it is the controller's own model, with noise from its disturbance set."
    )
    add_option(group, "--plant", Path, "PLANT.toml", "a problem file with the true model, noise set and cost")
    noise = group.add_mutually_exclusive_group()
    noise.add_argument(
        "--noise",
        choices=("inside", "vertices", "none"),
        help="where in the set it falls (default: inside, or a replay tube's own residuals)",
    )
    add_option(noise, "--log", Path, "LOG.csv", "draw the noise from this log's residuals")
    for flags, meaning in {
        "--start": "the start (default: the terminal centre, or for a loop a rest inside the limits)",
        "--reference --setpoint": "the reference (default: the problem's, or for a loop steps up and down)",
    }.items():
        add_repeated(group, flags, name_and_number, "NAME=VALUE", f"one entry of {meaning}")
    add_option(group, "--seed", int, None, "of all that is random", 0)
    add_log_options(parser)


def plant_from_options(
    mpc: tubegen.Controller, arguments: argparse.Namespace, in_blocks: bool = False
) -> tuple[ModelPlant | LoopPlant, Log | None]:
    """With `in_blocks`, noise from a log keeps its order."""
    as_count("--seed", arguments.seed, least=0)
    if isinstance(mpc, tubegen.LoopController):
        return _loop_plant(mpc, arguments, in_blocks)
    stated = mpc.problem
    start = _changed("--start", stated.terminal_center[0], stated.state_names, arguments.start)
    names = stated.state_names + stated.action_names
    reference = _changed("--reference", stated.reference, names, arguments.reference)
    model = mpc.current_problem() if arguments.plant is None else read_plant(arguments.plant, stated)
    log = None if arguments.log is None else read_log_with_options(arguments.log, stated, arguments)
    noise = (
        (draws.InBlocks if in_blocks else draws.resampled)(disturbances_of(model, log.transitions))
        if log
        else draws.from_set(arguments.noise, model.blocks.W)
    )
    return ModelPlant(model, noise, stated if arguments.plant is None else model, start, reference), log


def _loop_plant(
    control: tubegen.LoopController, arguments: argparse.Namespace, in_blocks: bool
) -> tuple[LoopPlant, Log | None]:

    other = None if arguments.plant is None else tubegen.Loop.from_file(arguments.plant).plant
    log = arguments.log and read_log_with_options(arguments.log, other or model_of(control), arguments)
    start, setpoint = (given and dict(given) for given in (arguments.start, arguments.reference))
    noise: object = log.transitions if log else arguments.noise
    if log and in_blocks:
        noise = draws.InBlocks(disturbances_in(other or model_of(control), log.transitions))
    return LoopPlant(control, other, setpoint=setpoint, start=start, noise=noise), log


def plant_warnings(mpc: tubegen.Controller, arguments: argparse.Namespace) -> list[str]:
    """Where the controller's own problem is a poor stand-in for the plant."""
    path, vary = arguments.controller, mpc.problem.blocks.vary
    may_be_learned = arguments.plant is None and not is_problem_file(path)
    causes = {
        "the plant is the controller's own model": vary("A", "B", "b"),
        "the cost is the folder's own H and h": path.is_dir()
        and vary("H", "h")
        and not isinstance(mpc, tubegen.LoopController),
    }
    return [
        f"Warning: {cause}, which may have been learned. Give the first problem file as --plant."
        for cause, is_present in causes.items()
        if may_be_learned and is_present
    ]


def _changed(flag: str, default: Array, names: Sequence[str], given: list[tuple[str, float]] | None) -> Array:
    values = default.copy()
    for name, value in given or ():
        if name not in names:
            raise ArgumentError(f"{flag} names {name!r}; choose from: {', '.join(names)}")
        values[names.index(name)] = as_number(f"{flag} {name}", value)
    return values
