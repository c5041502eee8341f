"""The options of every command that reads a log."""

import argparse
from dataclasses import fields
from pathlib import Path

from tubegen.cli.options import add_option, add_repeated, add_switch
from tubegen.files.log_options import LogOptions
from tubegen.files.signal_log import Signals
from tubegen.identification.logs import Log, read_transitions
from tubegen.loops.plant import Plant
from tubegen.problem.problem import Problem


def add_log_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the log", "These settle what a file leaves open.")
    add_repeated(
        group, "--column", _name_and_header, "NAME=HEADER", "the column of a signal, if it has another name"
    )
    group.add_argument("--time-column", metavar="HEADER", help="the column of times, or '' for none")
    add_option(group, "--time-step", float, "STEP", "one step, in the time column's unit")
    group.add_argument(
        "--episode-column", metavar="HEADER", help="the column that labels runs, or '' for none"
    )
    group.add_argument(
        "--blank-rows",
        choices=("gap", "skip"),
        help="whether a blank row is a gap in the log, or means nothing",
    )
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument("--encoding", help="the code page, such as cp1252")
    add_switch(group, "--resample", "put a faster or an uneven log on the sampling time")
    group.add_argument("--sheet", metavar="NAME", help="of a workbook that has the signals in several")
    group.add_argument("--value-column", metavar="HEADER", help="of a log that has a row for each value")


def read_log_with_options(path: Path, model: Problem | Plant, arguments: argparse.Namespace) -> Log:
    """The result has `transitions`, and prints as one line on what was read and what was left out."""

    return read_transitions(path, model, log_options(arguments))


def as_read(log: Log | Signals | None) -> dict[str, object]:
    """For a command's JSON, what its text says about the reading."""
    return {} if log is None else {"log": {"read": str(log), "warnings": log.remarks.warnings}}


def log_options(arguments: argparse.Namespace) -> LogOptions:
    others = {field.name: getattr(arguments, field.name) for field in fields(LogOptions)[1:]}
    return LogOptions(dict(arguments.column or ()), **others)


def _name_and_header(text: str) -> tuple[str, str]:
    name, _, header = text.partition("=")
    if not name or not header:
        raise argparse.ArgumentTypeError(f"write NAME=HEADER, as in position=x1; got {text!r}")
    return name, header
