"""The kinds of option that several commands have. Help states a default wherever there is one."""

import argparse
from typing import Any


def add_option(
    parser: Any, flag: str, kind: Any, metavar: str | None, meaning: str, default: Any = None
) -> None:
    shown = "" if default is None else f" (default: {default})"
    flags = ("-o", flag) if flag == "--output" else (flag,)
    parser.add_argument(*flags, type=kind, default=default, metavar=metavar, help=meaning + shown)


def add_repeated(parser: Any, flags: str, kind: Any, metavar: str, meaning: str) -> None:
    parser.add_argument(
        *flags.split(), action="append", type=kind, metavar=metavar, help=f"{meaning}; may be repeated"
    )


def add_switch(parser: Any, flag: str, meaning: str) -> None:
    parser.add_argument(flag, action="store_true", help=meaning)


def add_confidence_option(parser: argparse.ArgumentParser) -> None:
    add_option(parser, "--confidence", float, "LEVEL", "of the risk bound", 0.99)


def name_and_number(text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    try:
        return name.strip(), float(number if name else "")
    except ValueError:
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, as in position=0.5; got {text!r}") from None
