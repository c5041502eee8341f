"""The `tubegen` command."""

import argparse
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import tubegen


def main(argv: Sequence[str] | None = None) -> int:
    """Exits with 0 on success, 1 on an error, 2 on wrong usage and 130 on Ctrl-C."""
    arguments = _parser().parse_args(argv)
    try:
        arguments.run(arguments)
    except tubegen.Error as error:
        print(f"tubegen: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("tubegen: interrupted", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="tubegen", description=tubegen.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"tubegen {version('tubegen')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add_command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    generate = add_command("generate", "write a problem's C sources and Python package")
    generate.add_argument("problem", type=Path, metavar="PROBLEM.toml", help="the problem file")
    generate.add_argument("-o", "--output", type=Path, metavar="DIR", help="default: generated/NAME")
    generate.set_defaults(run=_generate)

    demo = add_command("demo", "learn the disturbance set of the paper's linear example, and draw it")
    demo.add_argument(
        "-o",
        "--output",
        type=Path,
        default="tubegen-demo",
        metavar="DIR",
        help="where the pictures go (default: %(default)s)",
    )
    demo.add_argument("--seed", type=int, default=0, help="of the noise (default: %(default)s)")
    demo.set_defaults(run=_demo)
    return parser


def _generate(arguments: argparse.Namespace) -> None:
    problem = tubegen.Problem.from_file(arguments.problem)
    folder = tubegen.generate(problem, arguments.output or Path("generated", problem.name))
    print(f"Generated {problem.name} in {folder}")


def _demo(arguments: argparse.Namespace) -> None:
    from tubegen.cli.demo import run_demo  # Matplotlib is slow to import

    run_demo(arguments.output, arguments.seed)
