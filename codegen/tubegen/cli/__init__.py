"""The `tubegen` command. Each module in `commands` is one subcommand."""

import argparse
import pkgutil
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from importlib.metadata import version
from importlib.resources import files

import tubegen
from tubegen.cli import commands
from tubegen.cli.options import add_switch
from tubegen.cli.outcome import Outcome


def main(argv: Sequence[str] | None = None) -> int:
    """Exits with 0 on success, 1 on an error or a failed check, 2 on wrong usage and 130 on Ctrl-C."""
    words = sys.argv[1:] if argv is None else list(argv)
    arguments = _parser(words[0] if words else "").parse_args(words)
    try:
        with _plain_warnings():
            outcome: Outcome = arguments.run(arguments)
    except tubegen.Error as error:
        return _fail(f"error: {error}", arguments.json, 1)
    except OSError as error:
        return _fail(f"error: {error.filename or 'the system'}: {error.strerror}", arguments.json, 1)
    except KeyboardInterrupt as interruption:
        return _fail("; ".join(["interrupted", *map(str, interruption.args)]), arguments.json, 130)
    _print(outcome.as_json() if arguments.json else outcome.text)
    return 0 if outcome.ok else 1


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Python would add a path and a line of source, which say nothing to the user of a command."""
    usual = warnings.formatwarning
    warnings.formatwarning = lambda message, *_, **__: f"tubegen: warning: {message}\n"
    try:
        yield
    finally:
        warnings.formatwarning = usual


def _fail(message: str, as_json: bool, code: int) -> int:
    print(f"tubegen: {message}", file=sys.stderr)
    if as_json:
        _print(Outcome({"error": message.removeprefix("error: ")}, "", ok=False).as_json())
    return code


def _print(text: str) -> None:
    """A user's names may not exist in the terminal's encoding."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def _parser(chosen: str) -> argparse.ArgumentParser:
    """Only the chosen command is imported, so that `--help` is quick."""
    parser = argparse.ArgumentParser(prog="tubegen", description=tubegen.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"tubegen {version('tubegen')}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for found in pkgutil.iter_modules(commands.__path__):
        source = files(commands).joinpath(f"{found.name}.py").read_text("utf-8")
        description = source.split('"""')[1]
        command = subparsers.add_parser(
            found.name, help=description.splitlines()[0], description=description, allow_abbrev=False
        )
        if found.name != chosen:
            continue
        module = import_module(f"{commands.__name__}.{found.name}")
        module.configure(command)
        add_switch(command, "--json", "print the result as one JSON object")
        command.set_defaults(run=module.run)
    return parser
