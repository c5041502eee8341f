"""The compiler's two entry points."""

import os
from pathlib import Path
from typing import overload

import numpy as np

from tubegen.arrays import as_choice
from tubegen.compiler.identity import identity
from tubegen.compiler.output import write_folder
from tubegen.compiler.precision import Precision
from tubegen.compiler.render import Source, render
from tubegen.errors import ArgumentError
from tubegen.loops.loop import Loop
from tubegen.loops.stored import loop_of
from tubegen.problem.problem import Problem
from tubegen.problem.stored import from_plain
from tubegen.runtime.controller import Controller
from tubegen.runtime.loading import controller_class
from tubegen.runtime.loop_controller import LoopController
from tubegen.runtime.manifest import as_folder

# Below this weight on the last stage, its share of the Riccati recursion leaves single precision's range.
_LEAST_SINGLE_WEIGHT = 1e-12


def generate(
    problem: Problem | Loop | Controller,
    directory: str | os.PathLike[str],
    precision: str = "double",
    *,
    control_only: bool = False,
) -> Path:
    """Write a controller's sources to `directory`, and return that. Needs no C compiler.

    Given a `Controller`, its present parameters and limits become the defaults. `control_only` leaves out
    updates and gradients, and makes the tube and the Riccati recursion constant tables.
    """
    folder, source = as_folder(directory), _source(problem)
    if control_only:
        fixed = source.effective.replace(learn=())
        source = Source(fixed, fixed, np.empty(0), source.identity, source.loop)
    write_folder(folder, *render(source, _precision(precision, source), bool(control_only), as_project=True))
    return folder


@overload
def compile(problem: Loop | LoopController, precision: str = "double") -> LoopController: ...
@overload
def compile(problem: Problem | Controller, precision: str = "double") -> Controller: ...
def compile(problem: Problem | Loop | Controller, precision: str = "double") -> Controller:
    """Generate, build and load a controller. The build stays in the user's cache folder."""
    return compile_source(_source(problem), precision)


def compile_source(source: Source, precision: str, least_capacity: int = 0) -> Controller:
    files, manifest = render(source, _precision(precision, source), False, False, least_capacity)
    sources = {relative: text.encode() for relative, text in files.items()}
    return controller_class(manifest)._from_sources(manifest, sources)


def _source(given: Problem | Loop | Controller) -> Source:
    if isinstance(given, Problem):
        return Source(given, given, np.empty(0), identity(given))
    if isinstance(given, Loop):
        return Source(given.problem, given.problem, np.empty(0), identity(given.problem), given)
    if not isinstance(given, Controller):
        raise ArgumentError(
            "problem must be a tubegen.Problem or a tubegen.Loop; read a file with Problem.from_file(path) "
            "or Loop.from_file(path)"
        )
    with given._lock:
        stated = from_plain(given._manifest.problem, given._present_blocks())
        loop = loop_of(given) if isinstance(given, LoopController) else None
        return Source(stated, given.current_problem(), given._enlargement, given._manifest.identity, loop)


def _precision(name: str, source: Source) -> Precision:
    precision = Precision(as_choice("precision", name, ("double", "single")))
    if precision.is_single and source.problem.discount**source.problem.horizon < _LEAST_SINGLE_WEIGHT:
        raise ArgumentError(
            f"discount ** horizon is below {_LEAST_SINGLE_WEIGHT:g}, too small for single precision; "
            "raise discount or shorten horizon"
        )
    return precision
