"""The compiler's two entry points."""

import os
from pathlib import Path

from tubegen.compiler.output import write_folder
from tubegen.compiler.render import render
from tubegen.errors import ArgumentError
from tubegen.problem.problem import Problem
from tubegen.runtime.build import cache_folder
from tubegen.runtime.controller import Controller
from tubegen.runtime.manifest import Manifest, as_folder, digest


def generate(problem: Problem, directory: str | os.PathLike[str], precision: str = "double") -> Path:
    """Write the controller's sources to `directory`, and return that. Needs no C compiler."""
    folder = as_folder(directory)
    write_folder(folder, *_render(problem, precision))
    return folder


def compile(problem: Problem, precision: str = "double") -> Controller:
    """Generate, build and load a controller, in the user's cache folder."""
    files, manifest = _render(problem, precision)
    folder = cache_folder() / "sources" / f"{problem.name}-{digest(manifest.to_json().encode())[:24]}"
    write_folder(folder, files, manifest)
    return Controller(folder)


def _render(problem: Problem, precision: str) -> tuple[dict[str, str], Manifest]:
    if not isinstance(problem, Problem):
        raise ArgumentError("problem must be a tubegen.Problem; read a file with Problem.from_file(path)")
    if precision != "double":
        raise ArgumentError(f'precision is {precision!r}; this release generates "double" only')
    return render(problem)
