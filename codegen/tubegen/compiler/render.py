"""Fills the templates with a problem's sizes, data and kernels."""

import textwrap
from functools import cache
from typing import Any

import jinja2
import numpy as np

from tubegen.arrays import Array
from tubegen.compiler.c_printer import literal
from tubegen.compiler.kernels import stage_kernels
from tubegen.compiler.sizing import terminal_capacity
from tubegen.problem.polytope import Polytope
from tubegen.problem.problem import Problem
from tubegen.runtime.manifest import Manifest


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


def _dense_model(model: Array) -> dict[str, Array] | None:
    """`[A B]` padded for SIMD, by columns and by rows, if that beats a kernel that skips its zeros."""
    entries = np.count_nonzero(model)
    if entries < 64 or entries < model.size / 3:
        return None
    return {
        layout: np.pad(matrix, [(0, 0), (0, -matrix.shape[1] % 8)])
        for layout, matrix in {"columns": model.T, "rows": model}.items()
    }


def _context(problem: Problem) -> dict[str, Any]:
    nx, nu = problem.B.shape
    disturbance = problem.disturbance or Polytope.box(np.zeros(nx), np.zeros(nx))
    rows, offsets = np.hstack([problem.constraints.C, problem.constraints.D]), problem.constraints.c
    if len(rows) == 0:  # C has no empty arrays, so one row that always holds stands in
        rows, offsets = np.zeros((1, nx + nu)), -np.ones(1)
    blocks = {"M": disturbance.M, "m": disturbance.m}
    starts = np.cumsum([0] + [blocks[block].size for block in problem.learn]).tolist()
    model = np.hstack([problem.A, problem.B])
    dense_model = _dense_model(model)
    return {
        "problem": problem,
        "name": problem.name,
        "NAME": problem.name.upper(),
        "nx": nx,
        "nu": nu,
        "rows": rows,
        "offsets": offsets,
        "row_kinds": [
            "STATE_ONLY" if not row[nx:].any() else "MIXED" if row[:nx].any() else "ACTION_ONLY"
            for row in rows
        ],
        "model": model,
        "dense_model": dense_model,
        "disturbance": disturbance,
        "fixed_box": disturbance._is_box and "M" not in problem.learn,
        "parameters": [
            {"name": block, "start": start, "shape": blocks[block].shape}
            for block, start in zip(problem.learn, starts, strict=False)
        ],
        "parameter_count": starts[-1],
        "terminal_capacity": terminal_capacity(problem, disturbance),
        "kernels": stage_kernels(problem, rows, dense_model is not None),
    }


def render(problem: Problem) -> tuple[dict[str, str], Manifest]:
    """The generated folder's files by relative path, and its manifest."""
    context = _context(problem)
    environment = _environment()
    files = {
        template.removesuffix(".j2").replace("NAME", problem.name): environment.get_template(template).render(
            context
        )
        for template in environment.list_templates(extensions=["j2"])
    }
    return files, Manifest.describe(problem, context["disturbance"], context["terminal_capacity"], files)
