"""Fit a model and its noise to a log of inputs and outputs, and write a loop that runs as it stands.

A signal's limits are its range in the log, unless --limit gives others. Exits with 1 if the limits that were
given leave no room; the file is written all the same.
"""

import argparse
import textwrap
from dataclasses import asdict
from pathlib import Path

import tubegen
from tubegen.cli.controllers import name_after
from tubegen.cli.log_options import add_log_options, as_read, log_options
from tubegen.cli.loop_room import setpoint_lines
from tubegen.cli.options import add_option, add_repeated, name_and_number
from tubegen.cli.outcome import Outcome
from tubegen.files.storage import require_new
from tubegen.identification.first_loop import first_loop
from tubegen.identification.identify import identify_log


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", type=Path, metavar="LOG", help="a table with a row for each sampling time")
    signals = {
        "inputs": "that the controller sets",
        "outputs": "that it holds",
        "measured": "that disturb the plant",
    }
    for kind, meaning in signals.items():
        parser.add_argument(
            f"--{kind}",
            nargs="+",
            action="extend",
            required=kind != "measured",
            metavar="COLUMN",
            help=f"the columns {meaning}, by header or by number from 1",
        )
    add_option(parser, "--output", Path, "FILE", "a new file", "loop.toml")
    add_option(parser, "--sampling-time", float, "TIME", "default: by the log's clock, or 1")
    add_repeated(
        parser,
        "--limit",
        _name_and_limits,
        "NAME=LOWER:UPPER",
        "the limits of an input or an output; leave a side empty for none",
    )
    add_repeated(parser, "--move", name_and_number, "NAME=SIZE", "the largest change of an input in one step")
    add_option(parser, "--horizon", int, "STEPS", "of the plan", 20)
    add_option(
        parser, "--margin", float, "FRACTION", "by which the noise set is wider than the log's errors", 0.2
    )
    add_log_options(parser)


def run(arguments: argparse.Namespace) -> Outcome:

    require_new(output := arguments.output)
    columns = [_split(getattr(arguments, kind) or []) for kind in ("inputs", "outputs", "measured")]
    inputs, outputs, measured = columns
    options = arguments.sampling_time, arguments.margin, log_options(arguments)
    found = identify_log(arguments.log, inputs, outputs, measured, *options)
    limits, moves = dict(arguments.limit or ()), dict(arguments.move or ())
    loop, notes = first_loop(found, name_after(output), arguments.horizon, limits, moves)
    loop.to_file(output)

    assert found.plant.noise is not None
    lines = [f"Read {found.signals}"]
    for (name, fit), lower, upper in zip(found.fits.items(), *found.plant.noise.bounding_box, strict=True):
        delays = ", ".join(f"{steps} from {source}" for source, steps in fit.delays.items())
        lines += [
            f"{name}: order {fit.order}; steps of dead time: {delays}",
            f"  rms error: {fit.one_step_error:.3g} one step ahead, {fit.ten_step_error:.3g} ten ahead",
            f"  noise set: {lower:.3g} to {upper:.3g}",
        ]
    warnings = [*(f"Warning: {warning}." for warning in found.warnings), *notes]
    data = {
        "name": loop.name,
        "output": output,
        "sampling_time": loop.plant.sampling_time,
        "warnings": warnings,
        **as_read(found.signals),
    }
    data["fits"] = {name: asdict(fit) for name, fit in found.fits.items()}
    try:
        data["setpoint_ranges"], held = setpoint_lines(loop, loop.problem)
    except tubegen.TubeError as error:
        data["error"], held = str(error), [f"Failed: {error}."]
    lines += [*(textwrap.fill(warning, 100) for warning in warnings), *held, f"Wrote {output}"]
    return Outcome(data, "\n".join(lines), ok="error" not in data)


def _split(given: list[str]) -> list[str]:
    """`a,b` is two columns. A comma in a header comes before a space, or inside brackets."""
    return [
        name
        for text in given
        for name in ([text] if set(text) & set("([") or ", " in text else text.split(","))
    ]


def _name_and_limits(text: str) -> tuple[str, tuple[float | None, float | None]]:
    name, _, sides = text.rpartition("=")
    try:
        lower, upper = (float(side) if side.strip() else None for side in (sides if name else "").split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"write NAME=LOWER:UPPER, as in heater=0:100; got {text!r}"
        ) from None
    return name.strip(), (lower, upper)
