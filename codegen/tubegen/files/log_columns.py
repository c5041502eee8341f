"""Reads the columns that matter from a sheet, a batch at a time, and keeps nothing else."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tubegen import limits
from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.files import log_clock
from tubegen.files.cell_numbers import Lines, NumberReader, is_missing
from tubegen.files.cell_times import TimeReader
from tubegen.files.cells import quoted
from tubegen.files.log_clock import Clock
from tubegen.files.log_header import Header
from tubegen.files.log_long import may_be_wanted
from tubegen.files.log_options import LogOptions
from tubegen.files.log_sheet import PREVIEW_ROWS, Batch, Cells, Mask, Sheet

_EPISODES = tuple(
    name + suffix
    for name in ("episode", "run", "trial", "experiment", "trajectory", "batch", "segment")
    for suffix in ("", " id")
)
_ENDS = ("done", "terminated", "truncated", "terminal")
_NO = re.compile(r"0([.,]0*)?(e\+0+)?|false|no|", re.IGNORECASE)
_DECIMAL_FIX = "give the decimal mark as decimal (--decimal)"

# What a column says of the rows' order, and its entry for each row. The kinds are `header`, `blank`,
# `episode`, `end`, `reset` and `counter`.
Mark = tuple[str, NDArray[Any]]


@dataclass
class Rows:
    lines: NDArray[np.int64]
    values: Array  # with NaN where a cell is empty
    times: Array  # NaN without a clock
    marks: list[Mark]
    clock: Clock | None
    signals: NDArray[np.int64] | None = None  # in long form, the one that each row holds, or -1

    def select(self, rows: Mask | NDArray[np.int64] | slice) -> None:
        self.lines, self.values, self.times = self.lines[rows], self.values[rows], self.times[rows]
        self.marks = [(kind, entries[rows]) for kind, entries in self.marks]
        self.signals = None if self.signals is None else self.signals[rows]


def read_unordered(sheet: Sheet, columns: Sequence[int], options: LogOptions) -> Rows:
    """Of a log in which no row needs another, so that neither clock nor episodes matter."""
    numbers = NumberReader(options.decimal, _DECIMAL_FIX)
    return _read(sheet, sheet.batches, [_Part(partial(_values, numbers, columns), None)], [], None, numbers)


def read_columns(sheet: Sheet, wanted: Sequence[str], step: float | None, options: LogOptions) -> Rows:
    """`step` is the sampling time that is expected, which helps to find the clock."""
    header, named = sheet.header, options.episode_column
    first = list(islice(sheet.batches, 1))
    if not first:
        return read_unordered(sheet, sheet.columns, options)
    episodes = header.take_any(_EPISODES) if named is None else []
    marks = [("episode", i) for i in ([header.take_named(named, "episode_column")] if named else episodes)]
    marks += [("end", i) for i in header.take_any(_ENDS)] + [("reset", i) for i in header.take_any(["reset"])]

    preview = partial(_first_times, first[0], _rows_of_one_signal(sheet, first[0]), options.decimal)
    clock, own = log_clock.find_clock(sheet, preview, step, options), []
    if clock and options.time_column is None:
        own = log_clock.own_clocks(sheet, preview, clock, wanted)
        marks += [("counter", i) for i in log_clock.counters_beside(sheet, preview, clock)]
        header.taken.update(own, (column for _, column in marks))

    numbers, time = NumberReader(options.decimal, _DECIMAL_FIX), clock.column if clock else None
    read = partial(_read, sheet, chain(first, sheet.batches), marks=marks, clock=clock, numbers=numbers)
    if sheet.tag_column is not None:
        tags = _Tags(sheet, sheet.tag_column, wanted, numbers)
        rows = read([_Part(tags.values, time, tags.codes)])
        rows.signals = tags.signals()[rows.signals]
        return rows
    if not own:
        return read([_Part(partial(_values, numbers, sheet.columns), time)])
    return read(
        [
            _Part(partial(_values, numbers, [column]), own[signal], partial(_all_of, signal))
            for signal, column in enumerate(sheet.columns)
        ]
    )


class _Part(NamedTuple):
    """Each batch is read once for each part, so signals with columns of times of their own take long form."""

    values: Callable[[Batch], Array]
    time_column: int | None
    signals: Callable[[Batch], NDArray[np.int64]] | None = None


def _read(
    sheet: Sheet,
    batches: Iterable[Batch],
    parts: Sequence[_Part],
    marks: Sequence[tuple[str, int]],
    clock: Clock | None,
    numbers: NumberReader,
) -> Rows:
    # A clock may have another decimal mark than the signals.
    times = TimeReader(clock.column if clock else 0, NumberReader(numbers.mark, _DECIMAL_FIX))
    readers: list[Callable[[Batch], NDArray[Any]]] = [lambda b: b.last_header, lambda b: b.last_blank]
    readers += [_mark_reader(kind, column, numbers.mark) for kind, column in marks]
    kept: list[list[NDArray[Any]]] = [[] for _ in range(3 + len(readers))]
    for batch in batches:
        marked = [reader(batch) for reader in readers]
        for part in parts:
            signals = part.signals(batch) if part.signals else np.empty(0, np.int64)
            for pieces, piece in zip(kept, (batch.lines, part.values(batch), signals, *marked), strict=True):
                pieces.append(piece)
            if part.time_column is not None:
                times.add(batch.cells(part.time_column), batch.lines)
    if not kept[0]:
        raise ArgumentError("holds no rows, and so no transition; give a row for each step below the header")
    numbers.settle(None if sheet.header.delimiter == ";" else ".")
    lines, values, signals, *entries = (np.concatenate(kept.pop(0)) for _ in range(len(kept)))
    moments = times.times() if clock else np.broadcast_to(np.nan, len(lines))
    times.settle(numbers.mark or ".")
    kinds = ["header", "blank", *(kind for kind, _ in marks)]
    marked_rows = list(zip(kinds, entries, strict=True))
    return Rows(lines, values, moments, marked_rows, clock, signals if parts[0].signals else None)


def _rows_of_one_signal(sheet: Sheet, batch: Batch) -> Mask:
    """Where signals take turns in the rows, a clock is even only along those of one."""
    cells = batch.cells(sheet.columns[0] if sheet.tag_column is None else sheet.tag_column)[:PREVIEW_ROWS]
    if sheet.tag_column is not None:
        return np.array([cell == cells[0] for cell in cells])
    is_filled = np.array([not is_missing(str(cell).strip()) for cell in cells])
    return is_filled if is_filled.sum() >= 3 else np.ones(len(cells), bool)


def _first_times(batch: Batch, rows: Mask, decimal: str | None, column: int) -> tuple[Array, str | None]:
    """A damaged cell must not hide a clock, so fewer rows are tried too."""
    form = None
    try:
        cells = batch.cells(column)
    except ArgumentError:  # a mapping may hold more than columns
        return np.empty(0), form
    for part in (slice(PREVIEW_ROWS), slice(30), slice(4, 34), slice(4)):
        reader = TimeReader(column, NumberReader(decimal, _DECIMAL_FIX))
        with suppress(ArgumentError):
            reader.add(cells[part], batch.lines[part])
            if reader.form or part.start is None:
                return reader.times()[rows[part]], reader.form
        form = form or ("stamp" if reader.form == "stamp" else None)
    return np.empty(0), form


def _values(numbers: NumberReader, columns: Sequence[int], batch: Batch) -> Array:
    return np.column_stack([_finite(numbers, batch.cells(i), batch.lines, i) for i in columns])


def _finite(numbers: NumberReader, cells: Cells, lines: Lines, column: int) -> Array:
    if not isinstance(cells, np.ndarray):
        values = numbers.read(cells, lines, column)
    elif cells.dtype.kind in "mM":
        raise ArgumentError(f"column {column + 1} holds times, and not numbers; choose another")
    else:
        values = cells.astype(float)
    for row in np.flatnonzero(np.isinf(values)).tolist():
        raise ArgumentError(
            f"line {lines[row]}: {quoted(str(cells[row]))} is infinite; empty the cell to leave it out"
        )
    return values


def _all_of(signal: int, batch: Batch) -> NDArray[np.int64]:
    return np.full(len(batch.lines), signal)


def _mark_reader(kind: str, column: int, decimal: str | None) -> Callable[[Batch], NDArray[Any]]:
    if kind == "counter":
        numbers = NumberReader(decimal, _DECIMAL_FIX)
        return lambda batch: _finite(numbers, batch.cells(column), batch.lines, column)
    if kind == "episode":
        labels: dict[str, int] = {}
        return lambda batch: _each(
            batch.cells(column), lambda cell: -1 if is_missing(cell) else labels.setdefault(cell, len(labels))
        )
    # Anything but a plain no counts as yes.
    return lambda batch: _each(batch.cells(column), lambda cell: not _NO.fullmatch(cell)).astype(bool)


def _each(cells: Cells, meaning: Callable[[str], int]) -> NDArray[np.int64]:
    """For cells that take few values."""
    listed = cells.tolist() if isinstance(cells, np.ndarray) else cells
    meanings = {cell: meaning(str(cell).strip()) for cell in dict.fromkeys(listed)}
    return np.fromiter(map(meanings.__getitem__, listed), np.int64, len(listed))


class _Tags:
    """Reads the values of a log in long form, but only of tags that may be wanted: others may hold text."""

    def __init__(self, sheet: Sheet, column: int, wanted: Sequence[str], numbers: NumberReader) -> None:
        self._sheet, self._column, self._wanted, self._numbers = sheet, column, wanted, numbers
        self._codes: dict[str, int] = {}
        self._is_wanted = cache(partial(may_be_wanted, wanted=wanted))
        self._qualities = sheet.header.take_any(["quality"])

    def codes(self, batch: Batch) -> NDArray[np.int64]:
        return _each(batch.cells(self._column), self._code)

    def _code(self, tag: str) -> int:
        limits.require_at_most("tags", len(self._codes))
        return self._codes.setdefault(tag, len(self._codes))

    def values(self, batch: Batch) -> Array:
        is_used = _each(batch.cells(self._column), self._is_wanted)
        for column in self._qualities:
            is_used &= _each(batch.cells(column), lambda cell: not cell.lower().startswith("bad"))
        rows, cells = np.flatnonzero(is_used), batch.cells(self._sheet.columns[0])
        used = cells[rows] if isinstance(cells, np.ndarray) else [cells[row] for row in rows.tolist()]
        values = np.full((len(cells), 1), np.nan)
        values[rows, 0] = _finite(self._numbers, used, batch.lines[rows], self._sheet.columns[0])
        return values

    def signals(self) -> NDArray[np.int64]:
        """For each code, the place of its tag among the wanted, or -1."""
        tags = Header(0, list(self._codes), "")
        found = tags.take(self._wanted, paths=True)
        if missing := [name for name, code in zip(self._wanted, found, strict=True) if code is None]:
            raise ArgumentError(
                f"has no tag {', '.join(missing)} in {quoted(self._sheet.header.cells[self._column])} "
                f"(its other tags: {', '.join(tags.unused) or 'none':.400}); map them with the option "
                "columns (--column NAME=TAG)"
            )
        self._sheet.unused_tags = tags.unused
        return np.array([found.index(code) if code in tags.taken else -1 for code in range(len(tags.cells))])
