"""Write a controller's C sources and Python package, or pack it for another tool.

From a checkpoint, the learned parameters become the defaults.
"""

import argparse
from pathlib import Path

import tubegen
from tubegen.cli.controllers import (
    add_controller_argument,
    is_problem_file,
    model_warnings,
    open_controller,
    read_problem_file,
)
from tubegen.cli.options import add_option, add_repeated, add_switch
from tubegen.cli.outcome import Outcome
from tubegen.errors import ArgumentError
from tubegen.files.storage import require_new, write_new
from tubegen.targets.boards import BOARDS
from tubegen.targets.export import SUFFIXES, write_target
from tubegen.targets.platforms import PLATFORMS


def configure(parser: argparse.ArgumentParser) -> None:
    add_controller_argument(parser)
    add_option(parser, "--output", Path, "PATH", "default: generated/NAME, with a target's suffix")
    parser.add_argument(
        "--precision", choices=("double", "single"), help="default: double, but single for Arduino"
    )
    parser.add_argument("--target", choices=SUFFIXES, help="pack a control-only build for this tool")
    add_repeated(
        parser,
        "--platform",
        str,
        "NAME",
        f"of an FMU's binaries: {', '.join(PLATFORMS)} (default: all that can be built here)",
    )
    parser.add_argument("--board", choices=BOARDS, help="refuse an Arduino library that is too large for it")
    add_switch(parser, "--control-only", "leave out updates and gradients; keep the tables in flash")
    add_option(
        parser, "--blob", Path, "FILE", "also write the parameters to a new file, for a running target"
    )


def run(arguments: argparse.Namespace) -> Outcome:
    path, blob, target = arguments.controller, arguments.blob, arguments.target
    if target and blob:
        raise ArgumentError(
            "a target is a control-only build, which takes no blob; leave out --blob or --target"
        )
    if not target and (arguments.platform or arguments.board):
        raise ArgumentError("--platform needs --target fmu, and --board needs --target arduino")
    source: tubegen.Problem | tubegen.Loop | tubegen.Controller
    learner = None
    if blob or not is_problem_file(path):
        source, learner = open_controller(path)
        name, parameters = source.problem.name, source.to_blob() if blob else b""
    else:  # needs no C compiler
        source = read_problem_file(path)
        name, parameters = source.name, b""
    warnings = model_warnings(learner)
    if target:
        output = arguments.output or Path("generated", name + SUFFIXES[target])
        notes = write_target(source, output, target, arguments.precision, arguments.platform, arguments.board)
        result = {"name": name, "target": target, "path": output, "notes": notes, "warnings": warnings}
        return Outcome(result, "\n".join([f"Exported {name} to {output}", *notes, *warnings]))
    if blob:
        require_new(blob)
    output, precision = arguments.output or Path("generated", name), arguments.precision or "double"
    folder = tubegen.generate(source, output, precision, control_only=arguments.control_only)
    lines = [f"Generated {name} in {folder}"]
    if blob:
        lines.append(f"Wrote {write_new(blob, parameters)}")
    result = {"name": name, "folder": folder, "blob": blob, "warnings": warnings}
    return Outcome(result, "\n".join(lines + warnings))
