"""All that the C of one controller depends on. Rendering asks nothing else."""

from collections.abc import Mapping
from dataclasses import dataclass

from tubegen.arrays import Array
from tubegen.compiler.c_printer import Kernel
from tubegen.compiler.constant_tables import ConstantTables
from tubegen.compiler.layout import Layout
from tubegen.compiler.lengths import Lengths
from tubegen.compiler.loop_tables import LoopTables
from tubegen.compiler.penalty import Penalty
from tubegen.compiler.precision import Precision
from tubegen.compiler.source import Source
from tubegen.compiler.tail_bound import TailBound
from tubegen.compiler.terminal_factors import TerminalFactors
from tubegen.files.storage import digest
from tubegen.loops.stored import stored_loop
from tubegen.problem.stored import StoredProblem
from tubegen.runtime.manifest import Manifest, ParameterLayout
from tubegen.tube.lines import Lines
from tubegen.tube.tightening import Tightening


@dataclass(frozen=True, eq=False)
class Build:
    """`closed` is for a loop, `tables` for a control-only build, and `factors` for a fixed tracking set."""

    source: Source
    precision: Precision
    layout: Layout
    margins: Array
    tightening: Tightening
    terminal_capacity: int
    lengths: Lengths
    tail_bound: TailBound
    penalty: Penalty
    factors: TerminalFactors | None
    lines: Lines | None
    closed: LoopTables | None
    kernels: list[Kernel]
    tables: ConstantTables | None


def manifest_of(build: Build, files: Mapping[str, str]) -> Manifest:
    source, layout, problem = build.source, build.layout, build.source.problem
    return Manifest(
        precision=build.precision.name,
        control_only=build.tables is not None,
        identity=source.identity,
        support=layout.support,
        set_size=layout.set_size,
        enlargements=layout.enlargement.numel(),
        terminal_capacity=build.terminal_capacity,
        parameters=ParameterLayout({name: problem.blocks[name].shape for name in problem.learn}),
        data_starts={name: block.start for name, block in layout.blocks.items() if block.varies},
        data_size=layout.data_size,
        problem=StoredProblem.of(problem),
        files={relative: digest(text.encode()) for relative, text in files.items()},
        loop=stored_loop(source.loop) if source.loop else None,
    )
