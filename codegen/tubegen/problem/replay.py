"""The logged disturbances that a replay tube is made of."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tubegen import limits
from tubegen.arrays import Array, as_floats, frozen, is_named
from tubegen.errors import ArgumentError


def as_runs(argument: str, value: Any, width: int, as_rows: Callable[[str, Any], Array]) -> tuple[Array, ...]:
    """From one run or a list of them. A row with NaN is a gap, which ends its run."""
    if value is None or (isinstance(value, list | tuple) and not value):
        return ()
    if _lists_runs(argument, value, width):
        given = {f"{argument}[{index}]": run for index, run in enumerate(value)}
    else:
        given = {argument: value}
    runs, count = [], 0
    for name, run in given.items():
        rows = as_rows(name, run)
        limits.require_at_most("residuals", count := count + rows.size)
        for row in np.flatnonzero(np.isinf(rows).any(axis=1)):
            raise ArgumentError(f"row {row} of {name} is infinite; give finite numbers, or NaN for a gap")
        gaps = np.flatnonzero(np.isnan(rows).any(axis=1))
        runs += [rows[start + 1 : stop] for start, stop in zip([-1, *gaps], [*gaps, None], strict=True)]
    if not any(map(len, runs)):
        raise ArgumentError(f"{argument} has no complete row; give at least one, or leave it out")
    return tuple(frozen(run.copy()) for run in runs if len(run))


def _lists_runs(argument: str, value: Any, width: int) -> bool:
    if not isinstance(value, list | tuple):
        return isinstance(value, np.ndarray) and value.ndim == 3
    if is_named(value[0]):
        return True
    first = as_floats(argument, value[0])
    return first.ndim > 1 or (width == 1 and first.size > 1)
