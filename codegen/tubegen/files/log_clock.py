"""Which rows of a log are one sampling step apart."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.files.cells import Row, is_missing, quoted

JITTER = 0.1
SECONDS = {"ns": 1e-9, "us": 1e-6, "\u03bcs": 1e-6, "ms": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3.6e3}
SPELLED_SECONDS = SECONDS | {
    word + plural: seconds
    for words, seconds in (
        (("microsecond", "usec"), 1e-6),
        (("millisecond", "msec", "milli"), 1e-3),
        (("second", "sec"), 1.0),
        (("minute", "min"), 60.0),
        (("hour", "hr"), 3600.0),
        (("day",), 86400.0),
    )
    for word in words
    for plural in ("", "s")
}
_MOST_ROUNDING = 0.005

_TIME_OF_DAY = re.compile(r"(.*?)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?", re.IGNORECASE)
_EPOCH = datetime(2000, 1, 1, tzinfo=UTC)


def is_stamp(cell: str) -> bool:
    return ":" in cell or re.match(r"\d{4}-\d\d-\d\d", cell) is not None


def stamp_intervals(rows: Sequence[Row], column: int) -> Array:
    """Seconds from each row to the next. 01/02 may be either date, so across such dates they are unknown."""
    days, seconds = zip(*(_stamp(row, column) for row in rows), strict=True)
    return np.where(np.array(days[1:]) == np.array(days[:-1]), np.diff(seconds), np.nan)


def _stamp(row: Row, column: int) -> tuple[str, float]:
    cell = row.cells[column]
    if is_missing(cell):
        return "", np.nan
    try:
        moment = datetime.fromisoformat(cell)
        return "", (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH).total_seconds()
    except ValueError:
        found = _TIME_OF_DAY.fullmatch(cell)
    if found is None:
        raise ArgumentError(
            f"line {row.line}: {quoted(cell)} is not a time; write a number, or 2030-01-31 12:00:00.5"
        )
    day, hour, minute, second, half = found.groups()
    hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
    return day, 3600 * hours + 60 * int(minute) + float((second or "0").replace(",", "."))


def one_step_apart(
    intervals: Array, joinable: NDArray[np.bool_], step: float | None, rows: Sequence[Row], column: int
) -> NDArray[np.bool_]:
    """Without a `step`, the log's usual interval is taken for it."""
    known = joinable & ~np.isnan(intervals)
    if not known.any():
        return known
    usual = float(np.quantile(intervals[known], 0.5, method="higher"))

    def fault(at: NDArray[np.bool_], cause: str) -> ArgumentError:
        before, after = rows[int(at.argmax())], rows[int(at.argmax()) + 1]
        times = f"{quoted(before.cells[column])} to {quoted(after.cells[column])}"
        return ArgumentError(f"line {after.line}: the time goes from {times}, {cause}")

    if usual <= 0:
        raise fault(
            known & (intervals <= 0),
            "and mostly does not rise; put the oldest row first, write the times with more digits, "
            "or name another time_column (--time-column)",
        )
    fix = "give the sampling step in this column's unit as time_step (--time-step)"
    early = known & (intervals > 0) & (intervals < 0.75 * usual)
    if step is None and early.any():
        raise fault(early, f"but most rows are {usual:g} apart; {fix}")
    regular = known & (np.abs(intervals - (step or usual)) <= JITTER * (step or usual))
    if step is not None and not regular.any():
        raise fault(known, f"and no rows are one step of {step:g} apart; resample the log, or {fix}")
    return regular


def without_jitter(intervals: Array) -> float:
    """The roundest number that is as near to the mean interval as the intervals themselves are."""
    mean = float(intervals.mean())
    slack = np.clip(np.abs(intervals - mean).max(), 1e-9 * mean, _MOST_ROUNDING * mean)
    roundings = (float(f"{mean:.{digits}e}") for digits in range(12))
    return next(rounded for rounded in roundings if abs(rounded - mean) <= slack)


def first_jump(intervals: Array, joinable: NDArray[np.bool_]) -> int | None:
    """Where a column that mostly rises in even steps first does not."""
    known = intervals[~np.isnan(intervals)]
    usual = np.median(known) if len(known) >= 4 else 0.0
    if usual <= 0 or np.mean(np.abs(known - usual) <= JITTER * usual) < 0.75:
        return None
    jumps = joinable & (np.abs(intervals - usual) > usual / 2)
    return int(jumps.argmax()) if jumps.any() else None
