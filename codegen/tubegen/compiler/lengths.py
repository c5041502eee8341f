"""The lengths of the C's arrays."""

from dataclasses import dataclass

from tubegen.compiler.layout import Layout
from tubegen.compiler.source import Source
from tubegen.loops.settings import listed_limits
from tubegen.tube.tightening import Tightening

# The most numbers in a SIMD register. A tracking set's values are written in whole ones.
_PACK = 8


@dataclass(frozen=True)
class Lengths:
    """By their names in the C. Only a loop has `LIMITS`."""

    NZ: int
    NX_STORED: int
    NZ_STORED: int
    NC: int
    NV_PADDED: int
    NT: int
    FIRST_TERMINAL_ROW: int
    ROWS: int
    LATE_TERMS: int
    LIMITS: int | None


def lengths_of(source: Source, layout: Layout, tightening: Tightening, capacity: int) -> Lengths:
    problem, tracking = source.problem, tightening.tracking
    (nx, nu), stored = problem.B.shape, 8 if layout.is_dense else 1
    first_terminal = _rounded_up(problem.horizon * len(layout.rows))
    terminal = _rounded_up(max(capacity, 1) + (_PACK if tracking else 0))
    if terminal % 64 == 0:  # the terminal columns would compete for the same cache sets
        terminal += 8
    return Lengths(
        NZ=nx + nu,
        NX_STORED=_rounded_up(nx, stored),
        NZ_STORED=_rounded_up(nx + nu, stored),
        NC=len(layout.rows),
        NV_PADDED=_rounded_up(problem.horizon * nu),
        NT=terminal,
        FIRST_TERMINAL_ROW=first_terminal,
        ROWS=_rounded_up(first_terminal + terminal, 32),
        LATE_TERMS=max(terminal, tracking.late_terms if tracking else 0),
        LIMITS=len(listed_limits(source.loop)) if source.loop else None,
    )


def _rounded_up(count: int, multiple: int = 8) -> int:
    return -(-count // multiple) * multiple
