"""Fit a model and its noise to a log of inputs and outputs, and write a loop that runs as it stands.

A signal's limits are its range in the log, unless --limit gives others. Where the worst-case tube does not
fit, the loop gets the replay tube, and the command says so. Exits with 1 if the limits that were given leave
no room for the worst-case tube, or for the one that --tube names; the file is written all the same.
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
from tubegen.errors import ArgumentError
from tubegen.files.storage import require_new
from tubegen.identification.first_loop import Wishes, first_loop
from tubegen.identification.identify import identify_log
from tubegen.report.files import require_replaceable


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
    add_option(parser, "--margin", float, "FRACTION", "by which sets exceed the errors (default: 0.2)")
    parser.add_argument(
        "--tube", choices=("worst-case", "replay"), help="default: worst-case if it fits, and else replay"
    )
    add_option(parser, "--report", Path, "FILE.html", "draw predictions, step responses and residuals")
    add_log_options(parser)


def run(arguments: argparse.Namespace) -> Outcome:
    require_new(output := arguments.output)
    if report := arguments.report:
        require_replaceable(report)
        if report.resolve() == output.resolve():
            raise ArgumentError(f"--report and --output both name {output}; give each its own file")
    columns = [_split(getattr(arguments, kind) or []) for kind in ("inputs", "outputs", "measured")]
    inputs, outputs, measured = columns
    options = arguments.sampling_time, arguments.margin, log_options(arguments)
    found = identify_log(arguments.log, inputs, outputs, measured, *options)
    limits, moves = dict(arguments.limit or ()), dict(arguments.move or ())
    wishes = Wishes(
        name_after(output), arguments.horizon, limits, moves, arguments.tube, arguments.margin is None
    )
    first = first_loop(found, wishes)
    loop, found = first.loop, first.found
    loop.to_file(output)

    data = {
        "name": loop.name,
        "output": output,
        "report": report,
        "sampling_time": loop.plant.sampling_time,
        "tube": loop.tube,
        "residual_margin": loop.plant.residual_margin,
        "slower_sampling_time": first.slower_sampling_time,
        "warnings": [*(f"Warning: {warning}." for warning in found.warnings), *first.notes],
        "notes": found.notes,
        **as_read(found.signals),
        "fits": {name: asdict(fit) for name, fit in found.fits.items()},
        "misses": asdict(found.misses),
    }
    try:
        data["setpoint_ranges"], held = setpoint_lines(loop, loop.problem)
    except tubegen.TubeError as error:
        data["error"], held = str(error), [f"Failed: {error}."]
    if first.failure:
        data["error"], held = first.failure, [*held, f"Failed: {first.failure}."]
    lines = [str(found), *(textwrap.fill(note, 100) for note in first.notes), *held, f"Wrote {output}"]
    if report:
        notes = [*first.notes, *held[-1:] * ("error" in data)]
        lines.append(f"Wrote {tubegen.write_identification_report(report, found, notes=notes)}")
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
