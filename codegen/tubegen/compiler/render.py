"""Fills the templates with a problem's sizes, data and kernels."""

import json
from dataclasses import dataclass
from functools import cache
from typing import Any

import jinja2
import numpy as np

from tubegen.arrays import Array
from tubegen.compiler import firmware
from tubegen.compiler.host_qp import HostQP
from tubegen.compiler.host_tube import HostTube
from tubegen.compiler.kernels import parameter_kernels, stage_kernels
from tubegen.compiler.layout import Layout
from tubegen.compiler.precision import Precision
from tubegen.problem.blocks import DISTURBANCE_BLOCKS
from tubegen.problem.problem import Problem
from tubegen.problem.stored import to_plain
from tubegen.runtime.manifest import FORMAT, Manifest, digest

# The headers under internal/, in the order of their inclusion, and whether a control-only build has them.
_HEADERS = {
    **dict.fromkeys(("names", "precision", "data", "tables", "packs", "vectors"), True),
    **dict.fromkeys(("matrices", "kernels", "stage"), True),
    **dict.fromkeys(("simplex", "support", "tightening", "terminal"), False),
    **dict.fromkeys(("feedforward", "rows", "tolerance", "factor", "working_set"), True),
    **dict.fromkeys(("active_set", "mpc", "fallback"), True),
    **dict.fromkeys(("riccati", "priorities", "exploration", "update", "blob"), False),
    **dict.fromkeys(("tube_slopes", "sensitivity"), False),
    "start": True,
}
_LIBRARY = ("NAME.h", "NAME.c", "internal/workspace.h", "python/binding.c", "__init__.py")
_PROJECT = ("Makefile", "CMakeLists.txt", "README.md", "example/main.c", "selftest/main.c")


@dataclass(frozen=True)
class Source:
    """A controller starts as `problem` with its set grown by `enlargement`, which is `effective`."""

    problem: Problem
    effective: Problem
    enlargement: Array
    identity: str


@cache
def _environment(precision: Precision) -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tubegen.templates", "."),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    for name in ("literal", "initialiser", "matrix_initialiser", "macro_initialiser", "upward"):
        environment.filters[name] = getattr(precision, name)
    environment.filters["quoted"] = _quoted
    return environment


def _quoted(text: str) -> str:
    """One printable line."""
    return json.dumps(text, ensure_ascii=not text.isprintable())


def _is_dense(layout: Layout) -> bool:
    """Whether SIMD over the whole model beats a kernel that skips its zeros."""
    model = layout.matrix("model")
    return bool(model.nnz() >= max(64, model.numel() / 3))


def _rounded_up(count: int, multiple: int = 8) -> int:
    return -(-count // multiple) * multiple


def _padded(matrix: Array) -> Array:
    return np.pad(matrix, [(0, 0), (0, -matrix.shape[1] % 8)])


def _lengths(problem: Problem, capacity: int, dense_model: bool) -> dict[str, int]:
    nx, nu = problem.B.shape
    constraints, stored = max(len(problem.constraints.c), 1), 8 if dense_model else 1
    first_terminal, terminal = _rounded_up(problem.horizon * constraints), _rounded_up(max(capacity, 1))
    if terminal % 64 == 0:  # the terminal columns would compete for the same cache sets
        terminal += 8
    return {
        "NZ": nx + nu,
        "NX_STORED": _rounded_up(nx, stored),
        "NZ_STORED": _rounded_up(nx + nu, stored),
        "NC": constraints,
        "NV_PADDED": _rounded_up(problem.horizon * nu),
        "NT": terminal,
        "FIRST_TERMINAL_ROW": first_terminal,
        "ROWS": _rounded_up(first_terminal + terminal, 32),
    }


def _context(
    source: Source, layout: Layout, capacity: int, margins: Array, precision: Precision, full: bool
) -> dict[str, Any]:
    problem = source.problem
    nx, nu = problem.B.shape
    rows = np.hstack([problem.constraints.C, problem.constraints.D])
    if len(rows) == 0:
        rows = np.zeros((1, nx + nu))
    model, dense_model = layout.blocks["model"].value, _is_dense(layout)
    lengths, bounds = _lengths(problem, capacity, dense_model), np.array(firmware.stated_bounds(problem))
    kernels = stage_kernels(layout, rows, dense_model, precision)
    return {
        "problem": problem,
        "name": problem.name,
        "NAME": problem.name.upper(),
        "nx": nx,
        "nu": nu,
        "single": precision.is_single,
        "full": full,
        "headers": [header for header, always in _HEADERS.items() if always or full],
        "lengths": lengths,
        "max_iterations": 400 + 20 * (lengths["ROWS"] + problem.horizon * nu),
        "rows": rows,
        "row_kinds": [
            "STATE_ONLY" if not row[nx:].any() else "MIXED" if row[:nx].any() else "ACTION_ONLY"
            for row in rows
        ],
        "row_spans": np.abs(rows @ np.concatenate(problem.terminal_center) + layout.blocks["c"].value),
        "row_margins": np.resize(margins, len(rows)),
        "stated_bounds": {"STATE": bounds[:, :nx], "ACTION": bounds[:, nx:]},
        "layout": layout,
        "enlargement": source.enlargement,
        "identity": bytes.fromhex(source.identity),
        "has_bounded_parameters": not problem._parameters.keys().isdisjoint(problem.learn),
        "varies": {name: block.varies for name, block in layout.blocks.items()},
        "tube_has_slopes": not problem._varying.isdisjoint(("A", "B", "K", *DISTURBANCE_BLOCKS)),
        "dense_model": dense_model,
        "model_columns": _padded(np.vstack([model.T, problem.b])),
        "model_rows": _padded(model),
        "parameter_shapes": {name: problem._value(name).shape for name in problem.learn},
        "terminal_capacity": capacity,
        "kernels": parameter_kernels(layout, precision) + kernels if full else kernels,
    }


def render(
    source: Source, precision: Precision, control_only: bool, as_project: bool, least_capacity: int = 0
) -> tuple[dict[str, str], Manifest]:
    """The files by relative path, and their manifest. `as_project` adds what only a C project needs."""
    problem, effective, environment = source.problem, source.effective, _environment(precision)
    margins = precision.margins(problem)
    tube = HostTube(effective, margins, is_final=control_only)
    capacity = max(tube.capacity, least_capacity)
    layout = Layout(problem, can_grow=not control_only)
    context = _context(source, layout, capacity, margins, precision, not control_only)

    def filled(*templates: str) -> dict[str, str]:
        return {
            template.replace("NAME", problem.name): environment.get_template(f"{template}.j2").render(context)
            for template in templates
        }

    qp = HostQP(effective, tube) if control_only or as_project else None
    if qp and control_only:
        context["tables"] = firmware.constant_tables(effective, tube, qp, context["lengths"], precision)
    files = filled(*_LIBRARY, *(f"internal/{header}.h" for header in context["headers"]))
    if qp and as_project:
        declarations = files[f"{problem.name}.h"] + files["internal/workspace.h"]
        context["footprint"] = firmware.footprint(
            problem.name, declarations, problem, layout.set_size, precision
        )
        context |= firmware.self_test(effective, tube, qp, precision)
        files |= filled(*_PROJECT)
    return files, Manifest(
        format=FORMAT,
        precision=precision.name,
        control_only=control_only,
        identity=source.identity,
        support=layout.support,
        set_size=layout.set_size,
        enlargements=layout.enlargement.numel(),
        terminal_capacity=capacity,
        parameters={name: list(shape) for name, shape in context["parameter_shapes"].items()},
        data_starts={name: block.start for name, block in layout.blocks.items() if block.varies},
        data_size=layout.data_size,
        problem=to_plain(problem),
        files={relative: digest(text.encode()) for relative, text in files.items()},
    )
