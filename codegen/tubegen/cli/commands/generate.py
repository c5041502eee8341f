"""Write a controller's C sources and Python package.

From a checkpoint, the learned parameters become the defaults.
"""

import argparse
from pathlib import Path

import tubegen
from tubegen.cli.controllers import (
    add_controller_argument,
    is_problem_file,
    open_controller,
    read_problem_file,
)
from tubegen.cli.options import add_option, add_switch
from tubegen.cli.outcome import Outcome
from tubegen.files.storage import require_new, write_new


def configure(parser: argparse.ArgumentParser) -> None:
    add_controller_argument(parser)
    add_option(parser, "--output", Path, "DIR", "default: generated/NAME")
    parser.add_argument("--precision", choices=("double", "single"), default="double", help="default: double")
    add_switch(parser, "--control-only", "leave out updates and gradients; keep the tables in flash")
    add_option(
        parser, "--blob", Path, "FILE", "also write the parameters to a new file, for a running target"
    )


def run(arguments: argparse.Namespace) -> Outcome:

    path, blob = arguments.controller, arguments.blob
    source: tubegen.Problem | tubegen.Loop | tubegen.Controller
    if blob or not is_problem_file(path):
        source, _ = open_controller(path)
        name, parameters = source.problem.name, source.to_blob() if blob else b""
    else:  # needs no C compiler
        source = read_problem_file(path)
        name, parameters = source.name, b""
    if blob:
        require_new(blob)
    output = arguments.output or Path("generated", name)
    folder = tubegen.generate(source, output, arguments.precision, control_only=arguments.control_only)
    lines = [f"Generated {name} in {folder}"]
    if blob:
        lines.append(f"Wrote {write_new(blob, parameters)}")
    return Outcome({"name": name, "folder": folder, "blob": blob}, "\n".join(lines))
