"""What makes a library a C project: its self-test, and the memory that its README states."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import cffi

from tubegen.compiler.build import Build
from tubegen.compiler.host_qp import HostQP
from tubegen.compiler.self_test import LoopSelfTest, SelfTest, loop_self_test, problem_self_test
from tubegen.compiler.short_cuts import has_pairs, has_tableau


class Footprint(NamedTuple):
    workspace: int
    solve_stack: int
    stack: int


class Project(NamedTuple):
    self_test: SelfTest | LoopSelfTest
    footprint: Footprint


def project_of(build: Build, library: Mapping[str, str]) -> Project:
    problem, loop = build.source.effective, build.source.loop
    solved = problem, build.tightening, HostQP(problem, build.tightening), build.precision
    self_test = (
        loop_self_test(loop, build.closed, *solved) if loop and build.closed else problem_self_test(*solved)
    )
    return Project(self_test, footprint_of(build, library))


def workspace_bytes(name: str, library: Mapping[str, str], on_avr: bool = False) -> int:
    """From the workspace's own declaration."""
    code = re.sub(r"(?s)/\*.*?\*/", "", library[f"{name}.h"] + library["internal/workspace.h"])
    code = re.sub(r"(?s)typedef enum \{.*?\}", "typedef int", code)
    if on_avr:
        code = re.sub(r"\bint\b", "int16_t", code).replace("unsigned long", "uint32_t")
    declarations = cffi.FFI()
    declarations.cdef(
        "\n".join(
            re.findall(r"(?m)^#define \w+ \d+\s*$", code)
            + re.findall(r"(?s)typedef (?:float|double|int|int16_t) \w+;|typedef struct \{.*?\} \w+;", code)
        ),
        packed=on_avr,
    )
    return int(declarations.sizeof(f"{name}_workspace"))


def footprint_of(build: Build, library: Mapping[str, str]) -> Footprint:
    """The workspace's size, and estimates of the stack."""
    problem, set_size = build.source.problem, build.layout.set_size
    nx, nu = problem.B.shape
    nz, rows, real = nx + nu + 8, len(problem.constraints.c) + 1, 4 if build.precision.is_single else 8
    solving = 16 * nz + (build.factors.feature_columns.shape[1] if build.factors else 0)
    updating = 6 * (nx + nu) ** 2 + 4 * rows * (nx + 2) + set_size * (problem.Bw.shape[1] + 1) + 24 * nz
    if has_tableau(build):  # two can be open at once, each with a skewed box
        width = problem.Bw.shape[1] + 8
        updating += 2 * width * (set_size + 8 + 5 * width * has_pairs(build))
    stacks = (128 * -(-size // 128) for size in (768 + real * solving, 1536 + real * (solving + updating)))
    return Footprint(workspace_bytes(problem.name, library), *stacks)
