"""Puts a log's rows in the order of time, with a column for each signal."""

from collections.abc import Sequence

import numpy as np

from tubegen.errors import ArgumentError
from tubegen.files.intervals import direction
from tubegen.files.log_columns import Rows
from tubegen.files.log_sheet import Remarks


def put_in_order(rows: Rows, names: Sequence[str], remarks: Remarks) -> None:
    if rows.signals is not None:
        _widen(rows, names)
        remarks.notes.append("the signals' rows were matched by their times")
    elif rows.clock and direction(rows.times) < 0:
        rows.select(slice(None, None, -1))
        remarks.notes.append("the newest row is first, so the rows were reversed")


def _widen(rows: Rows, names: Sequence[str]) -> None:
    """Rows of the same episode and time become one. A row's line is that of its first signal."""
    assert rows.signals is not None
    if rows.clock is None:
        raise ArgumentError(
            "has a row for each value, but no clock; name it with time_column (--time-column)"
        )
    rows.marks = [(kind, entries) for kind, entries in rows.marks if kind in ("episode", "end", "reset")]
    rows.select((rows.signals >= 0) & ~np.isnan(rows.times))
    episodes = [entries for kind, entries in rows.marks if kind == "episode"]
    rows.select(np.lexsort([rows.signals, rows.times, *episodes]))

    is_new = np.ones(len(rows.times), bool)
    is_new[1:] = np.diff(rows.times) != 0
    for kind, entries in rows.marks:
        is_new[1:] |= (kind == "episode") & (entries[1:] != entries[:-1])
    filled = np.flatnonzero(~np.isnan(rows.values[:, 0]))
    place, signal, value = (np.cumsum(is_new) - 1)[filled], rows.signals[filled], rows.values[filled, 0]
    for at in np.flatnonzero((np.diff(place) == 0) & (np.diff(signal) == 0) & (np.diff(value) != 0)):
        raise ArgumentError(
            f"line {rows.lines[filled[at + 1]]}: {names[signal[at]]} has another value at the same time as "
            f"in line {rows.lines[filled[at]]}; keep one, write the times with more digits, or name the "
            "column that tells runs apart with episode_column (--episode-column)"
        )
    rows.signals = None
    rows.select(is_new)
    rows.values = np.full((len(rows.lines), len(names)), np.nan)
    rows.values[place, signal] = value
