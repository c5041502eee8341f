"""The constant tables of a control-only build."""

import numpy as np

from tubegen.arrays import Array
from tubegen.compiler.host_qp import HostQP
from tubegen.compiler.lengths import Lengths
from tubegen.compiler.precision import Precision
from tubegen.compiler.source import Source
from tubegen.compiler.tail_bound import TailBound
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


class ConstantTables:
    """The fields of the C `tables`. A loop adds its own offsets and margins to the limits."""

    def __init__(
        self,
        source: Source,
        tightening: Tightening,
        lengths: Lengths,
        tail_bound: TailBound,
        precision: Precision,
    ) -> None:
        qp, count = HostQP(source.effective, tightening), len(tightening.terminal_bounds)
        places = np.append(
            np.arange(tightening.path_limits.size), lengths.FIRST_TERMINAL_ROW + np.arange(count)
        )
        self.limit, self.priority = np.zeros((2, lengths.ROWS))
        tracking = tightening.tracking if source.loop else None
        back_offs = np.append(tightening.path_back_offs, tracking.back_offs) if tracking else -qp.limits
        self.limit[places] = -precision.upward(back_offs)
        self.priority[places] = 1 / np.maximum(qp.lengths, 1e-10 if precision.is_single else 1e-77)
        self.terminal_columns = np.pad(tightening.terminal_rows.T, [(0, 0), (0, lengths.NT - count)])
        self.stages, self.terminal_origin = qp.stages, tightening.terminal_origins
        if lengths.CHECKPOINTS:
            gramians = tail_bound.gramians(qp.stages, tightening, precision)
            # What is beyond the range would make the bound fail anyway.
            self.tail_gramians = [
                gramian
                if np.abs(gramian).max() < precision.largest
                else np.diag(np.full(len(gramian), np.nan))
                for gramian in gramians[:: lengths.STRIDE][: lengths.CHECKPOINTS]
            ]
        lower, upper = np.array(stated_bounds(source.effective))[:, len(source.effective.A) :]
        self.action_lower, self.action_upper = precision.upward(lower), -precision.upward(-upper)
