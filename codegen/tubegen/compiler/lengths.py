"""The lengths of the C's arrays."""

from typing import Literal

from tubegen.compiler.layout import Layout
from tubegen.compiler.source import Source
from tubegen.loops.settings import listed_limits
from tubegen.tube.tracking import TrackingSet

# The most numbers in a SIMD register. A tracking set's values are written in whole ones.
_PACK = 8
# With more variables in a stage, a pass is bound by its arithmetic, and a table only adds to that.
_WIDEST_LEAPING_STAGE = 10
# A checkpoint nearer the end would save less than it costs.
_LEAST_SAVED_STAGES = 3
_MOST_CHECKPOINTS = 48

Memory = Literal["spare", "modest", "scarce"]
# The fewest active rows that a stored factor holds, and the entries of Q up to which it holds more.
_STORED_FACTORS = {"spare": (64, 128**2), "modest": (64, 128**2), "scarce": (12, 1100)}


def memory_for(is_single: bool, control_only: bool) -> Memory:
    """Single precision and control-only builds are for small targets, and both together for the smallest."""
    if is_single and control_only:
        return "scarce"
    return "modest" if is_single or control_only else "spare"


class Lengths:
    """By their names in the C. Only a loop has `LIMITS`, and only a solver that leaps has `LEAP`.

    With `SIGNS`, a working set keeps one byte for each row.
    """

    def __init__(
        self,
        source: Source,
        layout: Layout,
        tracking: TrackingSet | None,
        capacity: int,
        memory: Memory,
        has_tail_bound: bool,
    ) -> None:
        (nx, nu), horizon, stored = (
            source.problem.B.shape,
            source.problem.horizon,
            8 if layout.is_dense else 1,
        )
        self.NZ, self.NX_STORED, self.NZ_STORED = (
            nx + nu,
            _rounded_up(nx, stored),
            _rounded_up(nx + nu, stored),
        )
        self.NC, self.NV_PADDED = len(layout.rows), _rounded_up(horizon * nu)
        least, entries = _STORED_FACTORS[memory]
        self.STORED_ROWS = min(horizon * nu, max(least, entries // (horizon * nu)))
        self.R_STRIDE = self.STORED_ROWS if memory == "scarce" else _rounded_up(self.STORED_ROWS)
        stored_factor = self.STORED_ROWS * (self.NV_PADDED + self.R_STRIDE + self.NZ)
        filter_factor = horizon * nu * self.NZ_STORED if horizon * nu > self.STORED_ROWS else 0
        self.FACTOR = _rounded_up(max(stored_factor, filter_factor))
        self.SIGNS = memory == "scarce"
        self.NT = _rounded_up(max(capacity, 1) + (_PACK if tracking else 0))
        if self.NT % 64 == 0:  # the terminal columns would compete for the same cache sets
            self.NT += 8
        self.FIRST_TERMINAL_ROW = _rounded_up(horizon * self.NC)
        self.ROWS = _rounded_up(self.FIRST_TERMINAL_ROW + self.NT, 32)
        self.LATE_TERMS = max(self.NT, tracking.late_terms if tracking else 0)
        self.LIMITS = len(listed_limits(source.loop)) if source.loop else None
        self.PLAN_STAGES, self.LEAP, self.LEAP_WIDTH = horizon + 1, None, None
        if memory == "spare" and not source.loop and self.NZ <= _WIDEST_LEAPING_STAGE:
            self.LEAP = 8 if self.NZ_STORED % 2 else 4  # so that each starts on a whole pack
            self.LEAP_WIDTH = _rounded_up(self.LEAP * self.NZ_STORED + nx)
            self.PLAN_STAGES = _rounded_up(horizon + 1 + _PACK // self.NZ_STORED, self.LEAP)
        self.STRIDE = self.LEAP or (2 if memory == "spare" else 4)
        last = horizon - _LEAST_SAVED_STAGES
        self.CHECKPOINTS = min(max(last // self.STRIDE + 1, 0), _MOST_CHECKPOINTS) if has_tail_bound else 0


def _rounded_up(count: int, multiple: int = 8) -> int:
    return -(-count // multiple) * multiple
