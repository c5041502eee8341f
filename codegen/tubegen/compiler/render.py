"""Fills the templates with a problem's sizes, data and kernels."""

import json
from dataclasses import dataclass
from functools import cache
from typing import Any

import jinja2
import numpy as np

from tubegen.arrays import Array
from tubegen.compiler import closed_loop, firmware
from tubegen.compiler.host_qp import HostQP
from tubegen.compiler.kernels import parameter_kernels, stage_kernels
from tubegen.compiler.layout import Layout
from tubegen.compiler.penalty import penalty_of
from tubegen.compiler.precision import Precision, row_spans
from tubegen.compiler.terminal_factors import terminal_factors
from tubegen.loops.loop import Loop
from tubegen.loops.settings import listed_limits
from tubegen.loops.stored import to_plain as plain_loop
from tubegen.problem.blocks import DISTURBANCE_BLOCKS
from tubegen.problem.disturbances import enters_directly, left_inverse
from tubegen.problem.problem import Problem
from tubegen.problem.stored import to_plain
from tubegen.runtime.manifest import FORMAT, Manifest, digest
from tubegen.tube.host_tube import HostTube
from tubegen.tube.steady import SHARE
from tubegen.tube.tracking import Freedom

# The most numbers in a SIMD register. A tracking set's values are written in whole ones.
_PACK = 8
# From this many states on, the feedback of a sparse model is worth SIMD.
_WIDE = 14


def _headers(problem: Problem, full: bool, is_loop: bool) -> list[str]:
    """The templates under library/ that become the headers under internal/, as they are included."""
    tracking, can_move_limits = problem.terminal_set == "tracking", full or is_loop
    groups = (
        (True, "names numerics/precision data tables numerics/packs numerics/vectors numerics/matrices"),
        (True, "kernels qp/stage"),
        (can_move_limits, "numerics/simplex tube/action_bounds"),
        (can_move_limits and tracking, "tube/steady"),
        (full, "tube/support tube/tightening"),
        (full and problem.terminal_set, "tube/tracking" if tracking else "tube/terminal"),
        (True, "qp/feedforward qp/terminal_rows qp/rows qp/tolerance qp/factor qp/working_set"),
        (True, "qp/active_set qp/ranking qp/mpc qp/fallback"),
        (full, "qp/riccati qp/priorities qp/exploration tube/update tube/blob"),
        (full, "derivatives/tube_slopes derivatives/sensitivity"),
        (is_loop, "loop/signals loop/loop_limits loop/predictor loop/references loop/step"),
        (True, "start"),
    )
    return [header for is_needed, group in groups if is_needed for header in group.split()]


@dataclass(frozen=True)
class Source:
    """A controller starts as `problem` with its set grown by `enlargement`, which is `effective`."""

    problem: Problem
    effective: Problem
    enlargement: Array
    identity: str
    loop: Loop | None = None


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


def _closed_loop_varies(layout: Layout) -> bool:
    return layout.blocks["model"].varies or layout.blocks["K"].varies


def _margins(source: Source, precision: Precision) -> Array:
    of_signals = closed_loop.rounding_margins(source.loop, source.problem, precision)
    return precision.margins(source.problem) + of_signals


def _rounded_up(count: int, multiple: int = 8) -> int:
    return -(-count // multiple) * multiple


def _padded(matrix: Array) -> Array:
    return np.pad(matrix, [(0, 0), (0, -matrix.shape[1] % 8)])


def _lengths(source: Source, tube: HostTube, capacity: int, dense_model: bool) -> dict[str, int]:
    problem = source.problem
    nx, nu = problem.B.shape
    constraints, stored = max(len(problem.constraints.c), 1), 8 if dense_model else 1
    first_terminal, terminal = (
        _rounded_up(problem.horizon * constraints),
        _rounded_up(max(capacity, 1) + (_PACK if tube.tracking else 0)),
    )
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
        "LATE_TERMS": max(terminal, tube.tracking.late_terms if tube.tracking else 0),
    } | ({"LIMITS": len(listed_limits(source.loop))} if source.loop else {})


def _steady(tube: HostTube) -> dict[str, Any] | None:
    """A tracking set's tables. C has no empty arrays, so one row that always holds stands in for none."""
    if (tracking := tube.tracking) is None:
        return None
    room = tracking.room
    tables = {
        "opposite": room.opposite,
        "scales": room.scales,
        "at_center": room.at_center,
        "tails": tracking.tails,
    }
    tables |= {"kept_steps": tracking.kept_steps, "settling_steps": tracking.settling_steps}
    return {"share": SHARE} | {
        name: table if len(table) else np.array([-1 if name == "opposite" else 0])
        for name, table in tables.items()
    }


def _context(
    source: Source, layout: Layout, tube: HostTube, capacity: int, precision: Precision, full: bool
) -> dict[str, Any]:
    problem = source.problem
    nx, nu = problem.B.shape
    rows = np.hstack([problem.constraints.C, problem.constraints.D])
    if len(rows) == 0:
        rows = np.zeros((1, nx + nu))
    model, dense_model = layout.blocks["model"].value, _is_dense(layout)
    lengths, bounds = _lengths(source, tube, capacity, dense_model), np.array(firmware.stated_bounds(problem))
    kernels = stage_kernels(layout, rows, dense_model, precision)
    return {
        "problem": problem,
        "name": problem.name,
        "NAME": problem.name.upper(),
        "nx": nx,
        "nu": nu,
        "single": precision.is_single,
        "full": full,
        "headers": [header.rpartition("/")[2] for header in _headers(problem, full, bool(source.loop))],
        "tracking": problem.terminal_set == "tracking",
        "steady": _steady(tube),
        "factors": terminal_factors(tube.tracking)
        if tube.tracking and not _closed_loop_varies(layout)
        else None,
        "closed": source.loop and closed_loop.loop_tables(source.loop, problem, precision),
        "penalty": penalty_of(problem, row_spans(problem), bool(source.loop)),
        "has_entry": not enters_directly(problem.Bw),
        "entry_inverse": left_inverse(problem.Bw),
        "closed_loop_varies": _closed_loop_varies(layout),
        "lengths": lengths,
        "max_iterations": 400 + 20 * (lengths["ROWS"] + problem.horizon * nu),
        "rows": rows,
        "row_kinds": [
            "STATE_ONLY" if not row[nx:].any() else "MIXED" if row[:nx].any() else "ACTION_ONLY"
            for row in rows
        ],
        "row_spans": row_spans(problem) if len(problem.constraints.c) else np.ones(1),
        "row_margins": np.resize(_margins(source, precision), len(rows)),
        "stated_bounds": {"STATE": bounds[:, :nx], "ACTION": bounds[:, nx:]},
        "layout": layout,
        "enlargement": source.enlargement,
        "identity": bytes.fromhex(source.identity),
        "has_bounded_parameters": not problem._parameters.keys().isdisjoint(problem.learn),
        "varies": {name: block.varies for name, block in layout.blocks.items()},
        "tube_has_slopes": not problem._varying.isdisjoint(("A", "B", "K", *DISTURBANCE_BLOCKS)),
        "dense_model": dense_model,
        "wide_states": not dense_model and nx >= _WIDE,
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
    layout, loop = Layout(problem, can_grow=not control_only), source.loop
    freedom = Freedom(_closed_loop_varies(layout), layout.blocks["c"].varies or loop is not None)
    tube = HostTube(effective, _margins(source, precision), control_only, freedom)
    capacity = max(tube.capacity, least_capacity, int(tube.tracking is not None))
    context = _context(source, layout, tube, capacity, precision, not control_only)

    def filled(templates: dict[str, str]) -> dict[str, str]:
        return {
            path: environment.get_template(f"{name}.j2").render(context) for path, name in templates.items()
        }

    qp = HostQP(effective, tube) if control_only or as_project else None
    if qp and control_only:
        context["tables"] = firmware.constant_tables(
            effective, tube, qp, context["lengths"], precision, bool(loop)
        )
    headers = ["workspace", *_headers(problem, not control_only, bool(loop))]
    files = filled(
        {f"{problem.name}.{kind}": f"library/NAME.{kind}" for kind in "hc"}
        | {f"internal/{header.rpartition('/')[2]}.h": f"library/{header}.h" for header in headers}
        | {path: path for path in ("python/binding.c", "__init__.py")}
    )
    if qp and as_project:
        declarations = files[f"{problem.name}.h"] + files["internal/workspace.h"]
        context["footprint"] = firmware.footprint(
            problem.name, declarations, problem, layout.set_size, precision
        )
        if loop:
            context |= closed_loop.self_test(loop, context["closed"], effective, tube, qp, precision)
        else:
            context |= firmware.self_test(effective, tube, qp, precision)
        files |= filled(
            {path: path for path in ("Makefile", "CMakeLists.txt", "README.md")}
            | {
                f"{folder}/main.c": f"{folder}/{'loop' if loop else 'main'}.c"
                for folder in ("example", "selftest")
            }
        )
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
        loop=plain_loop(loop) if loop else None,
    )
