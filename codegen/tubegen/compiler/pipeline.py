"""The compiler, from top to bottom: a `Source`, the `Build` that describes its C, and then text."""

from pathlib import Path
from typing import overload

from tubegen.compiler.build import Build, manifest_of
from tubegen.compiler.constant_tables import ConstantTables
from tubegen.compiler.kernels import parameter_kernels, stage_kernels
from tubegen.compiler.layout import Layout
from tubegen.compiler.lengths import Lengths, memory_for
from tubegen.compiler.loop_tables import LoopTables
from tubegen.compiler.margins import margins_of, row_spans
from tubegen.compiler.output import write_folder
from tubegen.compiler.penalty import penalty_of
from tubegen.compiler.precision import precision_for
from tubegen.compiler.project import project_of
from tubegen.compiler.render import library_files, project_files
from tubegen.compiler.source import Source, source_of
from tubegen.compiler.tail_bound import TailBound
from tubegen.compiler.terminal_factors import terminal_factors
from tubegen.errors import MisfitError
from tubegen.files.storage import PathName, as_path
from tubegen.loops.loop import Loop
from tubegen.problem.problem import Problem
from tubegen.runtime.controller import Controller
from tubegen.runtime.loading import controller_of
from tubegen.runtime.loop_controller import LoopController
from tubegen.tube.advice import with_advice
from tubegen.tube.lines import lines_of
from tubegen.tube.tightening import Tightening
from tubegen.tube.tracking import Freedom


def generate(
    problem: Problem | Loop | Controller,
    directory: PathName,
    precision: str = "double",
    *,
    control_only: bool = False,
) -> Path:
    """Write a controller's sources to `directory`, and return that. Needs no C compiler.

    Given a `Controller`, its present parameters and limits become the defaults. `control_only` leaves out
    updates and gradients, and makes the tube and the Riccati recursion constant tables.
    """
    folder, build = as_path(directory, "directory"), build_of(problem, precision, bool(control_only))
    files = library_files(build)
    files |= project_files(build, project_of(build, files))
    write_folder(folder, files, manifest_of(build, files))
    return folder


@overload
def compile(problem: Loop | LoopController, precision: str = "double") -> LoopController: ...
@overload
def compile(problem: Problem | Controller, precision: str = "double") -> Controller: ...
def compile(problem: Problem | Loop | Controller, precision: str = "double") -> Controller:
    """Generate, build and load a controller. The build stays in the user's cache folder."""
    return compile_source(source_of(problem), precision)


def compile_source(source: Source, precision: str, least_capacity: int = 0) -> Controller:
    build = _describe(source, precision, False, least_capacity)
    files = library_files(build)
    return controller_of(manifest_of(build, files), {path: text.encode() for path, text in files.items()})


def build_of(problem: Problem | Loop | Controller, precision: str, control_only: bool) -> Build:
    source = source_of(problem)
    return _describe(source.fixed() if control_only else source, precision, control_only)


def _describe(source: Source, precision_name: str, control_only: bool, least_capacity: int = 0) -> Build:
    problem, loop = source.problem, source.loop
    precision = precision_for(problem, precision_name)
    layout = Layout(problem, can_grow=not control_only)
    margins = margins_of(problem, loop, precision)
    freedom = Freedom(layout.closed_loop_varies, layout.blocks["c"].varies or loop is not None)
    try:
        tightening = Tightening(source.effective, margins, control_only, freedom)
    except MisfitError as misfit:
        raise (misfit if loop else with_advice(source.effective, misfit)) from None
    capacity = max(tightening.capacity, least_capacity, int(tightening.tracking is not None))
    tail_bound, memory = TailBound(problem), memory_for(precision.is_single, control_only)
    lengths = Lengths(source, layout, tightening.tracking, capacity, memory, tail_bound.applies and not loop)
    fixed_tracking = None if freedom.closed_loop else tightening.tracking
    kernels = stage_kernels(layout, precision)
    return Build(
        source=source,
        precision=precision,
        layout=layout,
        margins=margins,
        tightening=tightening,
        terminal_capacity=capacity,
        lengths=lengths,
        tail_bound=tail_bound,
        penalty=penalty_of(problem, row_spans(problem), loop is not None),
        factors=terminal_factors(fixed_tracking) if fixed_tracking else None,
        lines=lines_of(problem, tightening.steps) if problem.terminal_set is True else None,
        closed=LoopTables(loop, problem, precision) if loop else None,
        kernels=kernels if control_only else parameter_kernels(layout, precision) + kernels,
        tables=ConstantTables(source, tightening, lengths, tail_bound, precision) if control_only else None,
    )
