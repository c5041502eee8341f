"""The rows below a log's header. Two of them follow one another only if nothing speaks against it."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.files import log_clock
from tubegen.files.cells import Row, as_numbers, folded, is_comment, is_missing, is_number, quoted
from tubegen.files.log_header import Header, name_and_unit
from tubegen.files.log_options import LogOptions
from tubegen.files.storage import legible

_TIMES = ("time", "t", "timestamp", "time stamp", "datetime", "date time", "seconds")
_TIMES_WITH_UNIT = tuple(f"{name} {unit}" for name in ("time", "t") for unit in log_clock.SECONDS)
_COUNTERS = ("step", "timestep", "time step", "k", "sample", "index")
_EPISODES = tuple(
    name + suffix
    for name in ("episode", "run", "trial", "experiment", "trajectory", "batch", "segment")
    for suffix in ("", " id")
)
_ENDS = ("done", "terminated", "truncated", "terminal")
_NO = re.compile(r"0([.,]0*)?(e\+0+)?|false|no|", re.IGNORECASE)
_SUMMARIES = frozenset(("total", "totals", "sum", "mean", "average"))

Mask = NDArray[np.bool_]


class Clock(NamedTuple):
    column: int
    intervals: Array  # from each row to the next
    unit: str  # as the header gives it, or empty
    counts_steps: bool


class Table:
    """`joined` says for each row whether the next follows it, and `cuts` counts why not, by cause.

    If the rows are `paired`, each holds its own successor, and `joined` says whether it may be used.
    """

    def __init__(
        self,
        header: Header,
        columns: Sequence[int],
        below: Sequence[Row],
        options: LogOptions,
        paired: bool = False,
    ) -> None:
        self._header, self._columns, self._options = header, columns, options
        self.rows: list[Row] = []
        self.units: dict[int, str] = {}  # by column, from a row of their own
        # For each row, what stands between it and the row before.
        self._blank_lines: list[int] = []
        self._follows_header: list[bool] = []
        self._collect(below)
        commas = (
            "," in cell and "." not in cell
            for row in self.rows[:100]
            for cell in (row.cells[i] for i in columns)
        )
        self._decimal = "," if any(commas) else "."
        self.cuts: dict[str, int] = {}
        self.joined = np.ones(max(len(self.rows) - (not paired), 0), dtype=bool)

    def values(self, further_columns: Sequence[int] = ()) -> Array:
        """The wanted columns and then the further ones, with NaN where a cell is empty."""
        values = self._numbers([*self._columns, *further_columns])
        for column in np.array(self._columns)[np.isnan(values[:, : len(self._columns)]).all(axis=0)]:
            raise ArgumentError(f"the column {quoted(self._header.cells[column])} has no numbers; fill it in")
        return values

    def _collect(self, below: Sequence[Row]) -> None:
        header, blank_line, follows_header = self._header, 0, True
        width = max(i for i, cell in enumerate(header.cells) if cell) + 1
        titles = [folded(cell) for cell in header.cells[:width]]
        for row in below:
            if row.cells and not is_number(row.cells[min(len(row.cells) - 1, self._columns[0])]):
                if [folded(cell.lstrip("#%")) for cell in row.cells[:width]] == titles:
                    follows_header = True
                    continue
                if follows_header and self._holds_units(row):
                    self.units = {i: folded(cell).strip("[]()") for i, cell in enumerate(row.cells)}
                    continue
            if row.is_blank or is_comment(header.delimiter.join(row.cells)):
                blank_line = blank_line or row.line
                continue
            if len(row.cells) < width or any(row.cells[width:]):
                raise ArgumentError(
                    f"line {row.line} has {len(row.cells)} cells, from {quoted(row.cells[0])} on, "
                    f"but the header has {width}; mend or remove the line. A number that holds the "
                    "delimiter needs quotes"
                )
            self.rows.append(row)
            self._blank_lines.append(blank_line)
            self._follows_header.append(follows_header)
            blank_line, follows_header = 0, False
        for row in self.rows[-1:]:
            if row.cells[0].lower().rstrip(":") in _SUMMARIES:
                raise ArgumentError(f"line {row.line}: {quoted(row.cells[0])} starts a summary; remove it")

    def _holds_units(self, row: Row) -> bool:
        cells = [row.cells[column] for column in self._columns if column < len(row.cells)]
        return not any(map(is_number, row.cells)) and not any(
            cell[:1].isdigit() for cell in cells if "/" not in cell
        )

    def _numbers(self, columns: Sequence[int], likely: str | None = None) -> Array:
        fix = "give the decimal mark as decimal (--decimal)"
        values = as_numbers(self.rows, columns, self._header.delimiter, self._options.decimal, fix, likely)
        for i, j in np.argwhere(np.isinf(values)):
            raise ArgumentError(
                f"line {self.rows[i].line}: {quoted(self.rows[i].cells[columns[j]])} is infinite; "
                "empty the cell to leave it out"
            )
        return values

    def _column(self, column: int) -> Array:
        return self._numbers([column], self._decimal)[:, 0]

    def cut(self, cause: str, where: Mask | Sequence[bool]) -> None:
        if count := int(np.count_nonzero(self.joined & where)):
            self.cuts[cause] = self.cuts.get(cause, 0) + count
            self.joined &= np.logical_not(where)

    def cut_episodes(self) -> None:
        cause, header, named = "an episode boundary", self._header, self._options.episode_column
        self.cut("a repeated header", self._follows_header[1:])
        if named is not None:
            columns = [header.take_named(named, "episode_column")] if named else []
        else:
            columns = header.take_any(_EPISODES)
        for column in columns:
            labels = list(pairwise(row.cells[column] for row in self.rows))
            self.cut("an empty cell", [is_missing(one) or is_missing(other) for one, other in labels])
            self.cut(cause, [one != other for one, other in labels])
        for column in header.take_any(_ENDS):
            self.cut(cause, self._flags(column)[:-1])
        for column in header.take_any(["reset"]):  # it may mark the last row or the first
            flags = self._flags(column)
            self.cut(cause, flags[:-1] | flags[1:])

    def _flags(self, column: int) -> Mask:
        """Anything but a plain no counts as yes."""
        return np.array([not _NO.fullmatch(row.cells[column]) for row in self.rows])

    def find_clock(self) -> Clock | None:
        """Also cuts where a counter beside the clock starts again."""
        header, options = self._header, self._options
        if options.time_column == "":
            return None
        times = [header.take_named(options.time_column, "time_column")] if options.time_column else []
        for name in (*_TIMES, *_TIMES_WITH_UNIT):
            times = times or header.take_any([name])
        counters = [] if options.time_column else header.take_any(_COUNTERS)
        if not times and not counters:
            self._require_no_clock()
            return None
        for counter in counters[not times :]:  # a count that starts again marks an episode
            self.cut("an episode boundary", np.diff(self._column(counter)) < 0)
        column = (times or counters)[0]
        name, unit = name_and_unit(header.cells[column])
        if any(log_clock.is_stamp(row.cells[column]) for row in self.rows[:10]):
            return Clock(column, log_clock.stamp_intervals(self.rows, column), "s", name in _COUNTERS)
        last_word = name.rpartition(" ")[2]
        unit = unit or (last_word if last_word in log_clock.SPELLED_SECONDS else "")
        return Clock(column, np.diff(self._column(column)), unit, name in _COUNTERS)

    def cut_jumps(self, clock: Clock, step: float | None) -> None:
        """`step` is in the clock's unit, and yields to the option `time_step`."""
        step = self._options.time_step or (1.0 if clock.counts_steps else step)
        regular = log_clock.one_step_apart(clock.intervals, self.joined, step, self.rows, clock.column)
        self.cut("a jump in time", ~regular)

    def _require_no_clock(self) -> None:
        """A time column under a name that is not known must not hide its jumps."""
        if self._options.time_step is not None:
            raise ArgumentError("time_step needs a time column; name it with time_column (--time-column)")
        for column in set(range(min(len(row.cells) for row in self.rows))) - self._header.taken:
            intervals = np.empty(0)
            with suppress(ArgumentError):
                is_stamp = log_clock.is_stamp(self.rows[0].cells[column])
                intervals = (
                    log_clock.stamp_intervals(self.rows, column)
                    if is_stamp
                    else np.diff(self._column(column))
                )
            if (jump := log_clock.first_jump(intervals, self.joined)) is not None:
                row, title = self.rows[jump + 1], legible(self._header.cells[column])
                raise ArgumentError(
                    f"line {row.line}: column {column + 1} ({title!r}) counts like a clock, and jumps to "
                    f"{quoted(row.cells[column])}; give its header as time_column (--time-column), "
                    "or '' for none"
                )

    def cut_blank_rows(self, has_clock: bool) -> None:
        blank = np.array(self._blank_lines[1:])
        if self._options.blank_rows == "gap":
            self.cut("a blank row", blank > 0)
        elif self._options.blank_rows is None and not has_clock:
            for line in blank[self.joined & (blank > 0)]:
                raise ArgumentError(
                    f"line {line} holds no data, and no time column tells whether steps are missing there; "
                    "set blank_rows (--blank-rows) to 'gap' or 'skip'"
                )
