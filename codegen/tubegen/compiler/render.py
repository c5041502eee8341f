"""Fills the templates with a problem's sizes, data and kernels."""

import textwrap
from functools import cache
from typing import Any

import jinja2
import numpy as np

from tubegen.arrays import Array
from tubegen.compiler.c_printer import literal
from tubegen.compiler.kernels import parameter_kernels, stage_kernels
from tubegen.compiler.layout import Layout
from tubegen.compiler.sizing import terminal_capacity
from tubegen.problem.blocks import DISTURBANCE_BLOCKS
from tubegen.problem.problem import Problem
from tubegen.problem.stored import to_plain
from tubegen.runtime.manifest import FORMAT, Manifest, digest


def _initialiser(array: Array) -> str:
    """A C initialiser for a vector, or for a matrix row after row."""
    lines = []
    for row in np.atleast_2d(array):
        lines += textwrap.wrap(", ".join(map(literal, row)) + ",", 100, break_on_hyphens=False)
    if len(lines) == 1:
        return "{" + lines[0].rstrip(",") + "}"
    return "{\n" + textwrap.indent("\n".join(lines), "    ") + "\n}"


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tubegen.templates", "."),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(literal=literal, initialiser=_initialiser)
    return environment


def _is_dense(layout: Layout) -> bool:
    """Whether SIMD over the whole model beats a kernel that skips its zeros."""
    model = layout.matrix("model")
    return bool(model.nnz() >= max(64, model.numel() / 3))


def _padded(matrix: Array) -> Array:
    return np.pad(matrix, [(0, 0), (0, -matrix.shape[1] % 8)])


def _context(problem: Problem, layout: Layout, capacity: int) -> dict[str, Any]:
    nx, nu = problem.B.shape
    rows = np.hstack([problem.constraints.C, problem.constraints.D])
    if len(rows) == 0:
        rows = np.zeros((1, nx + nu))
    model, dense_model = layout.blocks["model"].value, _is_dense(layout)
    varies = {name: block.varies for name, block in layout.blocks.items()}
    return {
        "problem": problem,
        "name": problem.name,
        "NAME": problem.name.upper(),
        "nx": nx,
        "nu": nu,
        "rows": rows,
        "row_kinds": [
            "STATE_ONLY" if not row[nx:].any() else "MIXED" if row[:nx].any() else "ACTION_ONLY"
            for row in rows
        ],
        "row_spans": np.abs(rows @ np.concatenate(problem.terminal_center) + layout.blocks["c"].value),
        "layout": layout,
        "has_bounded_parameters": not problem._parameters.keys().isdisjoint(problem.learn),
        "varies": varies,
        "tube_has_slopes": not problem._varying.isdisjoint(("A", "B", "K", *DISTURBANCE_BLOCKS)),
        "dense_model": dense_model,
        "model_columns": _padded(np.vstack([model.T, problem.b])),
        "model_rows": _padded(model),
        "parameter_shapes": {name: problem._value(name).shape for name in problem.learn},
        "terminal_capacity": capacity,
        "kernels": parameter_kernels(layout) + stage_kernels(layout, rows, dense_model),
    }


def render(problem: Problem) -> tuple[dict[str, str], Manifest]:
    """The generated folder's files by relative path, and its manifest."""
    layout, capacity = Layout(problem), terminal_capacity(problem, problem._bounded_set)
    context, environment = _context(problem, layout, capacity), _environment()
    files = {
        template.removesuffix(".j2").replace("NAME", problem.name): environment.get_template(template).render(
            context
        )
        for template in environment.list_templates(extensions=["j2"])
        if not template.startswith("supports/")
    }
    return files, Manifest(
        format=FORMAT,
        precision="double",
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
