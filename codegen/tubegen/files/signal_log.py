"""A log read as signals: unbroken runs of rows, one sampling step apart."""

import numbers
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from tubegen.arrays import Array, as_positive
from tubegen.errors import ArgumentError
from tubegen.files.cell_times import DAY
from tubegen.files.cells import counted
from tubegen.files.intervals import JITTER, usual_interval, without_jitter
from tubegen.files.log_header import is_column_number, without_unit
from tubegen.files.log_options import LogOptions
from tubegen.files.log_sheet import Remarks
from tubegen.files.log_source import Source as Source
from tubegen.files.log_source import open_log
from tubegen.files.log_table import Table
from tubegen.files.storage import legible

_CLOCK_TOLERANCE = 0.02
# With more intervals than this out of step, cutting at each would leave only short runs.
_MOST_UNEVEN = 0.1


@dataclass(frozen=True)
class Signals:
    names: list[str]
    runs: list[Array]  # with a column for each name
    lines: list[NDArray[np.int64]]  # of each run's rows; for a frame or a mapping, the rows counted from 1
    sampling_time: float | None
    splits: dict[str, int]  # by cause, apart from empty cells
    incomplete_rows: int
    unused_columns: list[str]
    remarks: Remarks = field(default_factory=Remarks)

    def __str__(self) -> str:
        rows, runs = sum(map(len, self.runs)), len(self.runs)
        parts = [f"{counted(rows, 'row')} of {', '.join(self.names)} in {counted(runs, 'run')}"]
        if self.sampling_time is not None:
            parts.append(f"sampling time {self.sampling_time:g}")
        if self.splits:
            parts.append("splits: " + ", ".join(f"{n} at {cause}" for cause, n in self.splits.items()))
        if self.incomplete_rows:
            parts.append(f"left out: {counted(self.incomplete_rows, 'row')} with an empty cell")
        if self.unused_columns:
            parts.append(f"columns not used: {', '.join(self.unused_columns)}")
        return " ".join(("; ".join(parts) + str(self.remarks)).split())


def read_signals(
    log: Source,
    names: Sequence[str | int],
    sampling_time: float | None,
    options: LogOptions,
    held: Collection[str] = (),
    for_model: bool = False,
) -> Signals:
    """The columns that `names` choose, by header or by number. Without a header, a number stays the name.

    `held` names those that keep their value between samples, as inputs do. A log that is faster than
    `sampling_time`, or uneven, is resampled; but if it is read `for_model` that exists, only when asked.
    """
    chosen = as_columns("names", names)
    if not chosen:
        raise ArgumentError("names is empty; give the header or the number of each column to read")
    for name in chosen:
        if chosen.count(name) > 1:
            raise ArgumentError(f"{name!r} is used twice; give each signal once")
    sampling_time = None if sampling_time is None else as_positive("sampling_time", sampling_time)
    with open_log(log, chosen, options) as sheet:
        table = Table(sheet, options.headers_of(chosen), sampling_time, options)
        if len(table.lines) < 2:
            raise ArgumentError("holds 1 row of numbers; give a row for each step")
        if table.clock:
            inputs = [column for column, name in enumerate(chosen) if name in held]
            sampling_time = _follow_clock(table, sampling_time, inputs, options, for_model)
        complete = ~np.asarray(np.isnan(table.values).any(axis=1))
        if not complete.any():
            raise ArgumentError(
                f"has no row with all of {', '.join(chosen)}; log them at the same time, and with a clock"
            )
    edges = np.flatnonzero(np.r_[True, ~(table.joined & complete[:-1] & complete[1:]), True])
    runs = [slice(start, stop) for start, stop in pairwise(edges.tolist()) if complete[start]]
    titles = chosen if sheet.tag_column is not None else [sheet.header.cells[i] for i in sheet.columns]
    return Signals(
        names=_names(chosen, list(map(legible, titles))),
        runs=[table.values[run] for run in runs],
        lines=[table.lines[run] for run in runs],
        sampling_time=sampling_time,
        splits=table.cuts,
        incomplete_rows=int(np.count_nonzero(~complete)),
        unused_columns=sheet.unused,
        remarks=table.remarks,
    )


def as_columns(argument: str, value: object) -> list[str]:
    """Headers and column numbers as text. A single one counts as a list of one."""
    entries = np.atleast_1d(np.asarray(value, dtype=object))
    for entry in entries:
        if isinstance(entry, bool) or not isinstance(entry, str | numbers.Integral) or not str(entry).strip():
            raise ArgumentError(f"{argument} must list columns by header or by number; got {value!r:.80}")
    return [str(entry) for entry in entries]


def _follow_clock(
    table: Table, given: float | None, held: Collection[int], options: LogOptions, for_model: bool
) -> float | None:
    """Resamples the table if need be, cuts it at the clock's jumps, and returns the sampling time."""
    assert table.clock is not None
    clock = table.clock
    # With both steps given, the user has said what an unknown unit is worth.
    is_comparable = not clock.increment and bool(clock.seconds or not options.time_step)
    target = given if given and is_comparable else table.stated_step
    table.even_out(target)
    reason = table.reason_to_resample or (None if for_model else _unfit_pace(table, target))
    if reason:
        step = table.resample(target, held, reason)
        table.cut_jumps(step)
        return given or (None if clock.increment else step)

    intervals = table.intervals
    table.cut_jumps(table.stated_step or usual_interval(intervals[intervals > 0]) or None)
    if clock.increment or not table.joined.any():
        return given
    logged = without_jitter(table.intervals)
    is_off = given is not None and is_comparable and abs(given - logged) > _CLOCK_TOLERANCE * logged
    if clock.is_guess and (is_off or not given) and not options.time_step:
        taken = f"the sampling time stays {given:g}" if given else "that was taken for the sampling time"
        table.remarks.warnings.append(
            f"{clock.title} rises by {logged:g} from row to row, as a clock would, and {taken}. If it is the "
            "clock, give it as time_column (--time-column), and otherwise give ''"
        )
    elif given and is_off:
        cures = ["set resample (--resample)"] * (given > logged) + ["use the log's own sampling time"]
        unit = "" if clock.seconds else f". If the clock is not in seconds, also give time_step {logged:g}"
        raise ArgumentError(
            f"sampling_time is {given:g}, but the log's clock steps by {logged:g}"
            f"{' seconds' if clock.seconds else ''} in {clock.title}; {', or '.join(cures)}{unit}"
        )
    return given or logged


def _unfit_pace(table: Table, target: float | None) -> str | None:
    """Why rows that hold every signal cannot be used as they are."""
    assert table.clock is not None
    intervals = table.intervals
    usual = usual_interval(rising := intervals[intervals > 0])
    if table.clock.increment or 2 * len(rising) <= len(intervals):
        return None
    if target and target > (1 + JITTER) * usual and target != table.stated_step:
        # Such a ratio points to a clock in minutes, hours or days.
        is_unit = any(abs(target / usual / each - 1) < _CLOCK_TOLERANCE for each in (60, 3600, DAY))
        if not table.clock.is_guess and (table.clock.seconds or not is_unit):
            return f"the rows are {table.clock.duration(usual)} apart"
    is_uneven = (np.abs(rising - usual) > JITTER * usual) & (rising < 1.5 * usual)
    if is_uneven.mean() > _MOST_UNEVEN and not table.stated_step:
        return "the rows are unevenly spaced"
    return None


def _names(chosen: Sequence[str], titles: Sequence[str]) -> list[str]:
    """A number gives way to its column's title: without the unit, unless only that tells it from another."""
    names = list(chosen)
    bare = [without_unit(title) for title in titles]
    for index, name in enumerate(chosen):
        title = bare[index] if bare.count(bare[index]) == 1 else titles[index]
        if is_column_number(name) and title and title not in names:
            names[index] = title
    return names
