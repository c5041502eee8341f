"""A log read as signals: unbroken runs of rows, one sampling step apart."""

import numbers
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from tubegen import limits
from tubegen.arrays import Array, as_positive
from tubegen.errors import ArgumentError, prefixed
from tubegen.files import log_clock
from tubegen.files.cells import Row
from tubegen.files.log_frames import Frame, as_rows
from tubegen.files.log_header import Header, find_header, is_column_number, without_unit
from tubegen.files.log_layout import find_layout
from tubegen.files.log_options import LogOptions
from tubegen.files.log_table import Clock, Table
from tubegen.files.storage import legible, read_bytes
from tubegen.names import require_name

Source: TypeAlias = str | os.PathLike[str] | Frame | Mapping[Any, Any]

_CLOCK_TOLERANCE = 0.02


@dataclass(frozen=True)
class Signals:
    names: list[str]
    runs: list[Array]  # with a column for each name
    lines: list[NDArray[np.int64]]  # of each run's rows; for a frame or a mapping, the rows counted from 1
    sampling_time: float | None
    splits: dict[str, int]  # by cause, apart from empty cells
    incomplete_rows: int
    unused_columns: list[str]

    def __str__(self) -> str:
        rows, runs = sum(map(len, self.runs)), len(self.runs)
        parts = [f"{_counted(rows, 'row')} of {', '.join(self.names)} in {_counted(runs, 'run')}"]
        if self.sampling_time is not None:
            parts.append(f"sampling time {self.sampling_time:g}")
        if self.splits:
            parts.append("splits: " + ", ".join(f"{n} at {cause}" for cause, n in self.splits.items()))
        if self.incomplete_rows:
            parts.append(f"left out: {_counted(self.incomplete_rows, 'row')} with an empty cell")
        if self.unused_columns:
            parts.append(f"columns not used: {', '.join(self.unused_columns)}")
        return " ".join("; ".join(parts).split())


def read_signals(
    log: Source, names: Sequence[str | int], sampling_time: float | None, options: LogOptions
) -> Signals:
    """The columns that `names` choose, by header or by number. Without a header, a number stays the name."""
    chosen = as_columns("names", names)
    if not chosen:
        raise ArgumentError("names is empty; give the header or the number of each column to read")
    for name in chosen:
        if chosen.count(name) > 1:
            raise ArgumentError(f"{name!r} is used twice; give each signal once")
    for name in options.columns or {}:
        require_name("columns", str(name), chosen)
    sampling_time = None if sampling_time is None else as_positive("sampling_time", sampling_time)
    wanted = [(options.columns or {}).get(name, name) for name in chosen]
    if isinstance(log, str | os.PathLike):
        with prefixed(f"{log}: "):
            found = _find_in_file(read_bytes(log, limits.LOG_MEGABYTES), wanted, options.encoding)
            return _signals(*found, chosen, sampling_time, options)
    if not isinstance(log, Mapping) and not hasattr(log, "columns"):
        raise ArgumentError(
            f"log must be a file's name, a data frame, or a mapping from names to columns; got {log!r:.80}"
        )
    try:
        # A frame has no lines to be blank: a row without values is a step that was missed.
        options = replace(options, decimal=options.decimal or ".", blank_rows=options.blank_rows or "gap")
        return _signals(*_find_in_frame(log, wanted), chosen, sampling_time, options)
    except ArgumentError as error:
        in_rows = re.sub(r"^line ", "row ", str(error).removeprefix("line 0: "))
        raise ArgumentError(f"log: {in_rows}") from None


def as_columns(argument: str, value: object) -> list[str]:
    """Headers and column numbers as text. A single one counts as a list of one."""
    entries = np.atleast_1d(np.asarray(value, dtype=object))
    for entry in entries:
        if isinstance(entry, bool) or not isinstance(entry, str | numbers.Integral) or not str(entry).strip():
            raise ArgumentError(f"{argument} must list columns by header or by number; got {value!r:.80}")
    return [str(entry) for entry in entries]


def _find_in_file(
    raw: bytes, wanted: Sequence[str], encoding: str | None
) -> tuple[Header, list[int], list[Row]]:
    titles = [name for name in wanted if not is_column_number(name)]
    if not titles:
        header, below = find_layout(raw, encoding)
        return header, _with_numbered(header, wanted, []), below
    try:
        header, columns, below = find_header(raw, titles, encoding)
    except ArgumentError:
        _require_header(raw, titles, encoding)
        raise
    return header, _with_numbered(header, wanted, columns), below


def _require_header(raw: bytes, titles: Sequence[str], encoding: str | None) -> None:
    try:
        header, _ = find_layout(raw, encoding)
    except ArgumentError:
        return  # the search for the names has said more
    if header.line == 0:
        flags = " ".join(f"--column {title}=NUMBER" for title in titles)
        raise ArgumentError(
            f"has no header, so no column is named {titles[0]!r}; choose columns by their numbers, 1 to "
            f"{len(header.cells)}, or name them with the option columns ({flags})"
        )


def _find_in_frame(
    log: Frame | Mapping[Any, Any], wanted: Sequence[str]
) -> tuple[Header, list[int], list[Row]]:
    header, rows = as_rows(log)
    titles = [name for name in wanted if not is_column_number(name)]
    columns = header.take(titles)
    if missing := [title for title, column in zip(titles, columns, strict=True) if column is None]:
        raise ArgumentError(
            f"lacks {', '.join(missing)} (its other columns: {', '.join(header.unused) or 'none'}); "
            "use those names, or map them with the option columns"
        )
    return header, _with_numbered(header, wanted, [column for column in columns if column is not None]), rows


def _with_numbered(header: Header, wanted: Sequence[str], titled: Sequence[int]) -> list[int]:
    remaining = iter(titled)
    return [header.take_numbered(name) if is_column_number(name) else next(remaining) for name in wanted]


def _signals(
    header: Header,
    columns: Sequence[int],
    below: Sequence[Row],
    chosen: Sequence[str],
    sampling_time: float | None,
    options: LogOptions,
) -> Signals:
    table = Table(header, columns, below, options)
    if len(table.rows) < 2:
        raise ArgumentError(f"holds {_counted(len(table.rows), 'row')} of numbers; give a row for each step")
    values = table.values()
    table.cut_episodes()
    if clock := table.find_clock():
        sampling_time = _follow_clock(table, clock, sampling_time, options.time_step)
    table.cut_blank_rows(has_clock=clock is not None)
    complete = ~np.asarray(np.isnan(values).any(axis=1))
    starts = np.flatnonzero(~(table.joined & complete[:-1] & complete[1:])) + 1
    runs = [run for run in np.split(np.arange(len(values)), starts) if complete[run[0]]]
    if not runs:
        raise ArgumentError(f"has no row with all of {', '.join(chosen)}; log them at the same instants")
    lines = np.array([row.line for row in table.rows])
    return Signals(
        names=_names(chosen, [legible(header.cells[column]) for column in columns]),
        runs=[values[run] for run in runs],
        lines=[lines[run] for run in runs],
        sampling_time=sampling_time,
        splits=table.cuts,
        incomplete_rows=int(np.count_nonzero(~complete)),
        unused_columns=header.unused,
    )


def _follow_clock(table: Table, clock: Clock, given: float | None, time_step: float | None) -> float | None:
    """Cuts the table at the clock's jumps, and returns the sampling time."""
    if clock.counts_steps:
        table.cut_jumps(clock, None)
        return given
    known_seconds = log_clock.SPELLED_SECONDS.get(clock.unit or table.units.get(clock.column, ""))
    seconds = known_seconds or 1.0
    rising = clock.intervals[table.joined & (clock.intervals > 0)]
    usual = float(np.quantile(rising, 0.5, method="higher")) if len(rising) else None
    # A given sampling time vouches for the usual interval, and is then held against it.
    table.cut_jumps(clock, usual if given else None)
    if not table.joined.any():
        return given
    logged = log_clock.without_jitter(clock.intervals[table.joined] * seconds)
    # With both steps given, the user has said what an unknown unit is worth.
    if given and (known_seconds or not time_step) and abs(given - logged) > _CLOCK_TOLERANCE * logged:
        unit = "" if known_seconds else f". If the clock is not in seconds, also give time_step {logged:g}"
        raise ArgumentError(
            f"sampling_time is {given:g}, but the log's clock steps by {logged:g}"
            f"{' seconds' if known_seconds else ''}; leave sampling_time out, or resample the log{unit}"
        )
    return given or logged


def _names(chosen: Sequence[str], titles: Sequence[str]) -> list[str]:
    """A number gives way to its column's title: without the unit, unless only that tells it from another."""
    names = list(chosen)
    bare = [without_unit(title) for title in titles]
    for index, name in enumerate(chosen):
        title = bare[index] if bare.count(bare[index]) == 1 else titles[index]
        if is_column_number(name) and title and title not in names:
            names[index] = title
    return names


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
