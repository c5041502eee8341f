"""What a generated folder needs for a target: constant tables, self-test cases and its footprint."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cffi
import numpy as np

from tubegen.arrays import Array
from tubegen.compiler.host_qp import HostQP
from tubegen.compiler.precision import Precision
from tubegen.problem.problem import Problem
from tubegen.tube.host_tube import HostTube

CASES = 4


@dataclass(frozen=True)
class Case:
    state: Array
    reference: Array
    action: Array


def stated_bounds(problem: Problem) -> tuple[Array, Array]:
    """The bounds that constraints put on single states and actions."""
    rows = np.hstack([problem.constraints.C, problem.constraints.D])
    lower, upper = np.full(rows.shape[1], -np.inf), np.full(rows.shape[1], np.inf)
    for row, offset in zip(rows, problem.constraints.c, strict=True):
        if np.count_nonzero(row) == 1:
            j = np.flatnonzero(row)[0]
            if row[j] > 0:
                upper[j] = min(upper[j], -offset / row[j])
            else:
                lower[j] = max(lower[j], -offset / row[j])
    return lower, upper


def constant_tables(
    problem: Problem,
    tube: HostTube,
    qp: HostQP,
    lengths: Mapping[str, int],
    precision: Precision,
    is_loop: bool,
) -> dict[str, Any]:
    """The fields of the C `tables`. A loop adds its own offsets and margins to the limits."""
    count, path, nx = len(tube.terminal_bounds), tube.path_limits.size, len(problem.A)
    places = np.concatenate([np.arange(path), lengths["FIRST_TERMINAL_ROW"] + np.arange(count)])
    limit, priority = np.zeros((2, lengths["ROWS"]))
    tracking = tube.tracking if is_loop else None
    limit[places] = -precision.upward(
        np.append(tube.path_back_offs, tracking.back_offs) if tracking else -qp.limits
    )
    priority[places] = 1 / np.maximum(qp.lengths, 1e-10 if precision.is_single else 1e-77)
    lower, upper = stated_bounds(problem)
    return {
        "limit": limit,
        "priority": priority,
        "terminal_columns": np.pad(tube.terminal_rows.T, [(0, 0), (0, lengths["NT"] - count)]),
        "stages": qp.stages,
        "action_lower": precision.upward(lower[nx:]),
        "action_upper": -precision.upward(-upper[nx:]),
        "terminal_origin": tube.terminal_origins,
    }


def self_test(problem: Problem, tube: HostTube, qp: HostQP, precision: Precision) -> dict[str, Any]:
    """Cases near the steady state, with references that pull toward the constraints."""
    nx, rng = len(problem.A), np.random.default_rng(0)
    lower, upper = stated_bounds(problem)
    reach = np.minimum(upper - tube.steady_point, tube.steady_point - lower)
    weights = np.diag(problem.H)
    reach = np.where(np.isfinite(reach) & (reach > 0), reach, 1 / np.sqrt(np.where(weights > 0, weights, 1)))
    cases: list[Case] = []
    for attempt in range(3 * CASES):
        # Fewer tries succeed far out, so each starts nearer than the last.
        shrink = 0.7**attempt if attempt < 3 * CASES - 1 else 0
        state = tube.steady_point[:nx] + 0.3 * shrink * reach[:nx] * rng.uniform(-1, 1, nx)
        reference = tube.steady_point + 2 * shrink * reach * rng.uniform(-1, 1, len(reach))
        if len(cases) < CASES and (action := qp.first_action(state, reference)) is not None:
            cases.append(Case(state, reference, action))
    span = np.where(np.isfinite(upper - lower) & (upper > lower), upper - lower, 2 * reach)[nx:]
    low, high = problem._bounded_set.bounding_box
    return {
        "cases": cases[::-1],
        "start": cases[0].state if cases else tube.steady_point[:nx],
        "action_tolerance": span * (1e-3 if precision.is_single else 1e-6),
        "disturbance_sample": problem.Bw @ (low + high) / 2,
    }


def footprint(
    name: str, headers: str, problem: Problem, set_size: int, precision: Precision
) -> dict[str, int]:
    """The workspace's size, from its own declaration, and estimates of the stack."""
    code = re.sub(r"(?s)/\*.*?\*/", "", headers)
    code = re.sub(r"(?s)typedef enum \{.*?\}", "typedef int", code)
    declarations = cffi.FFI()
    declarations.cdef(
        "\n".join(
            re.findall(r"(?m)^#define \w+ \d+\s*$", code)
            + re.findall(r"(?s)typedef (?:float|double|int) \w+;|typedef struct \{.*?\} \w+;", code)
        )
    )
    nx, nu = problem.B.shape
    nz, rows, real = nx + nu + 8, len(problem.constraints.c) + 1, 4 if precision.is_single else 8
    solving = 16 * nz
    updating = 6 * (nx + nu) ** 2 + 4 * rows * (nx + 2) + set_size * (problem.Bw.shape[1] + 1) + 24 * nz
    return {
        "workspace": declarations.sizeof(f"{name}_workspace"),
        "solve_stack": 128 * -(-(768 + real * solving) // 128),
        "stack": 128 * -(-(1536 + real * (solving + updating)) // 128),
    }
