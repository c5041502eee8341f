"""The constant tables of a control-only build."""

from dataclasses import dataclass

import numpy as np

from tubegen.arrays import Array
from tubegen.compiler.host_qp import HostQP, Stage
from tubegen.compiler.lengths import Lengths
from tubegen.compiler.precision import Precision
from tubegen.compiler.source import Source
from tubegen.problem.problem import Problem
from tubegen.tube.tightening import Tightening


def stated_bounds(problem: Problem) -> tuple[Array, Array]:
    """The bounds that constraints put on single states and actions."""
    rows = problem.constraints.rows
    lower, upper = np.full(rows.shape[1], -np.inf), np.full(rows.shape[1], np.inf)
    for row, offset in zip(rows, problem.constraints.c, strict=True):
        if np.count_nonzero(row) == 1:
            j = np.flatnonzero(row)[0]
            if row[j] > 0:
                upper[j] = min(upper[j], -offset / row[j])
            else:
                lower[j] = max(lower[j], -offset / row[j])
    return lower, upper


@dataclass(frozen=True, eq=False)
class ConstantTables:
    """The fields of the C `tables`."""

    limit: Array
    priority: Array
    terminal_columns: Array
    stages: list[Stage]
    action_lower: Array
    action_upper: Array
    terminal_origin: list[tuple[int, int]]


def constant_tables(
    source: Source, tube: Tightening, lengths: Lengths, precision: Precision
) -> ConstantTables:
    """A loop adds its own offsets and margins to the limits."""
    problem, qp = source.effective, HostQP(source.effective, tube)
    count, path, nx = len(tube.terminal_bounds), tube.path_limits.size, len(problem.A)
    places = np.concatenate([np.arange(path), lengths.FIRST_TERMINAL_ROW + np.arange(count)])
    limit, priority = np.zeros((2, lengths.ROWS))
    tracking = tube.tracking if source.loop else None
    limit[places] = -precision.upward(
        np.append(tube.path_back_offs, tracking.back_offs) if tracking else -qp.limits
    )
    priority[places] = 1 / np.maximum(qp.lengths, 1e-10 if precision.is_single else 1e-77)
    lower, upper = stated_bounds(problem)
    columns = np.pad(tube.terminal_rows.T, [(0, 0), (0, lengths.NT - count)])
    bounds = precision.upward(lower[nx:]), -precision.upward(-upper[nx:])
    return ConstantTables(limit, priority, columns, qp.stages, *bounds, tube.terminal_origins)
