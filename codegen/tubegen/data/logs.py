"""Reader of a plant's logs. Two rows make a transition only if nothing speaks against it."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from tubegen.arrays import Array, as_choice, as_number
from tubegen.data import log_clock
from tubegen.data.cells import Row, as_numbers, folded, is_comment, is_missing, is_number, quoted
from tubegen.data.files import legible, read_bytes
from tubegen.data.log_header import Header, find_header, name_and_unit
from tubegen.errors import ArgumentError
from tubegen.learning.transitions import Transitions
from tubegen.problem import limits
from tubegen.problem.problem import Problem
from tubegen.problem.toml_values import require_name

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


@dataclass(frozen=True)
class LogOptions:
    columns: Mapping[str, str] | None = None
    time_column: str | None = None
    time_step: float | None = None
    episode_column: str | None = None
    blank_rows: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for name, choices in (("blank_rows", ("gap", "skip")), ("decimal", (".", ","))):
            if getattr(self, name) is not None:
                as_choice(name, getattr(self, name), choices)
        if self.time_step is not None and as_number("time_step", self.time_step) <= 0:
            raise ArgumentError(f"time_step must be positive; got {self.time_step}")
        if not isinstance(self.columns or {}, Mapping):
            raise ArgumentError('columns must map names to headers, as in {"position": "x1"}')
        for title in (self.time_column or "", self.episode_column or "", *(self.columns or {}).values()):
            if not isinstance(title, str):
                raise ArgumentError(f"a column is given by its header, as text; got {title!r:.80}")


@dataclass(frozen=True)
class Log:
    transitions: Transitions
    left_out: dict[str, int]  # pairs of rows that made no transition, by cause
    unused_columns: list[str]
    lines: NDArray[np.int64]  # where each transition's next state stands

    def largest_residual(self, problem: Problem) -> str:
        """Where to look first if the set around the residuals is too large."""
        residuals = self.transitions._residuals(problem)
        distances = np.abs(residuals - np.median(residuals, axis=0))
        typical = distances.mean(axis=0)
        step, state = np.unravel_index(
            (distances / np.where(typical > 0, typical, 1)).argmax(), distances.shape
        )
        return (
            f"The residual that stands out most is {residuals[step, state]:.4g}, in "
            f"{problem.state_names[state]} at line {self.lines[step]} of the log or the row before; half "
            f"of them are within {np.median(distances[:, state]):.2g} of their median"
        )

    def __str__(self) -> str:
        causes = ", ".join(f"{count} at {cause}" for cause, count in self.left_out.items())
        return (
            f"{len(self.transitions)} transitions"
            + (f"; left out: {causes}" if causes else "")
            + (f"; columns not used: {', '.join(self.unused_columns)}" if self.unused_columns else "")
        )


def read_log(
    path: str | os.PathLike[str],
    problem: Problem,
    *,
    columns: Mapping[str, str] | None = None,
    time_column: str | None = None,
    time_step: float | None = None,
    episode_column: str | None = None,
    blank_rows: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Transitions:
    """The transitions in a table that has a column for each of the problem's states and actions.

    A row holds a state and the action taken there. The options settle what a file leaves open.
    """
    options = LogOptions(columns, time_column, time_step, episode_column, blank_rows, decimal, encoding)
    return read(path, problem, options).transitions


def read(path: str | os.PathLike[str], problem: Problem, options: LogOptions) -> Log:
    if not isinstance(problem, Problem):
        raise ArgumentError("problem must be a tubegen.Problem; read a file with Problem.from_file(path)")
    try:
        log = _Reader(read_bytes(path, limits.LOG_MEGABYTES), problem, options).log()
        if not len(log.transitions):
            raise ArgumentError(f"holds {log}; give at least two full rows that follow one another")
    except ArgumentError as error:
        raise ArgumentError(f"{path}: {error}") from None
    return log


class _Reader:
    def __init__(self, raw: bytes, problem: Problem, options: LogOptions) -> None:
        self._problem, self._options = problem, options
        names, renamed = problem.state_names + problem.action_names, options.columns or {}
        for name in renamed:
            require_name("columns", str(name), names)
        wanted = [renamed.get(name, name) for name in names]
        self._header, self._columns, below = find_header(raw, wanted, options.encoding)
        self._next_columns = _next_state_columns(self._header, wanted[: len(problem.A)])
        self._rows: list[Row] = []
        # For each row, what stands between it and the row before.
        self._blank_lines: list[int] = []
        self._follows_header: list[bool] = []
        self._collect(below)
        commas = (
            "," in cell and "." not in cell
            for row in self._rows[:100]
            for cell in (row.cells[i] for i in self._columns)
        )
        self._decimal = "," if any(commas) else "."
        self._left_out: dict[str, int] = {}
        self._joined = np.ones(max(len(self._rows) - (not self._next_columns), 0), dtype=bool)

    def log(self) -> Log:
        if len(self._joined) == 0:
            raise ArgumentError("holds no transition; give at least two rows below the header")
        states, stage = len(self._problem.A), len(self._columns)
        values = self._numbers(self._columns + self._next_columns)
        for column in np.array(self._columns)[np.isnan(values[:, :stage]).all(axis=0)]:
            raise ArgumentError(f"the column {quoted(self._header.cells[column])} has no numbers; fill it in")
        if self._next_columns:
            now, after = values[:, :stage], values[:, stage:]
        else:
            now, after = values[:-1], values[1:, :states]
            self._cut_episodes()
            has_clock = self._cut_jumps()
            self._cut_blank_rows(has_clock)
        self._cut("an empty cell", np.asarray(np.isnan(np.hstack([now, after])).any(axis=1)))
        now, after = now[self._joined], after[self._joined]
        transitions = Transitions(now[:, :states], now[:, states:], after)
        lines = np.array([row.line for row in self._rows[-len(self._joined) :]])[self._joined]
        return Log(transitions, self._left_out, self._header.unused, lines)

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
            self._rows.append(row)
            self._blank_lines.append(blank_line)
            self._follows_header.append(follows_header)
            blank_line, follows_header = 0, False
        for row in self._rows[-1:]:
            if row.cells[0].lower().rstrip(":") in _SUMMARIES:
                raise ArgumentError(f"line {row.line}: {quoted(row.cells[0])} starts a summary; remove it")

    def _holds_units(self, row: Row) -> bool:
        cells = [row.cells[column] for column in self._columns if column < len(row.cells)]
        return not any(map(is_number, row.cells)) and not any(
            cell[:1].isdigit() for cell in cells if "/" not in cell
        )

    def _numbers(self, columns: Sequence[int], likely: str | None = None) -> Array:
        fix = "give the decimal mark as decimal (--decimal)"
        values = as_numbers(self._rows, columns, self._header.delimiter, self._options.decimal, fix, likely)
        for i, j in np.argwhere(np.isinf(values)):
            raise ArgumentError(
                f"line {self._rows[i].line}: {quoted(self._rows[i].cells[columns[j]])} is infinite; "
                "empty the cell to leave it out"
            )
        return values

    def _column(self, column: int) -> Array:
        return self._numbers([column], self._decimal)[:, 0]

    def _cut(self, cause: str, where: Mask | Sequence[bool]) -> None:
        if count := int(np.count_nonzero(self._joined & where)):
            self._left_out[cause] = self._left_out.get(cause, 0) + count
            self._joined &= np.logical_not(where)

    def _cut_episodes(self) -> None:
        cause, header, named = "an episode boundary", self._header, self._options.episode_column
        self._cut("a repeated header", self._follows_header[1:])
        if named is not None:
            columns = [header.take_named(named, "episode_column")] if named else []
        else:
            columns = header.take_any(_EPISODES)
        for column in columns:
            labels = list(pairwise(row.cells[column] for row in self._rows))
            self._cut("an empty cell", [is_missing(one) or is_missing(other) for one, other in labels])
            self._cut(cause, [one != other for one, other in labels])
        for column in header.take_any(_ENDS):
            self._cut(cause, self._flags(column)[:-1])
        for column in header.take_any(["reset"]):  # it may mark the last row or the first
            flags = self._flags(column)
            self._cut(cause, flags[:-1] | flags[1:])

    def _flags(self, column: int) -> Mask:
        """Anything but a plain no counts as yes."""
        return np.array([not _NO.fullmatch(row.cells[column]) for row in self._rows])

    def _cut_jumps(self) -> bool:
        """Returns whether the log has a clock."""
        cause, header, options = "a jump in time", self._header, self._options
        if options.time_column == "":
            return False
        times = [header.take_named(options.time_column, "time_column")] if options.time_column else []
        for name in (*_TIMES, *_TIMES_WITH_UNIT):
            times = times or header.take_any([name])
        counters = [] if options.time_column else header.take_any(_COUNTERS)
        if not times and not counters:
            self._require_no_clock()
            return False
        for counter in counters[not times :]:  # a count that starts again marks an episode
            self._cut("an episode boundary", np.diff(self._column(counter)) < 0)
        column = (times or counters)[0]
        name, unit = name_and_unit(header.cells[column])
        if any(log_clock.is_stamp(row.cells[column]) for row in self._rows[:10]):
            intervals, seconds = log_clock.stamp_intervals(self._rows, column), 1.0
        else:
            intervals = np.diff(self._column(column))
            seconds = log_clock.SECONDS.get(unit or name.rpartition(" ")[2], 1.0)
        step = self._problem.sampling_time and self._problem.sampling_time / seconds
        step = options.time_step or (1.0 if name in _COUNTERS else step)
        self._cut(cause, ~log_clock.one_step_apart(intervals, self._joined, step, self._rows, column))
        return True

    def _require_no_clock(self) -> None:
        """A time column under a name that is not known must not hide its jumps."""
        if self._options.time_step is not None:
            raise ArgumentError("time_step needs a time column; name it with time_column (--time-column)")
        for column in set(range(min(len(row.cells) for row in self._rows))) - self._header.taken:
            intervals = np.empty(0)
            with suppress(ArgumentError):
                is_stamp = log_clock.is_stamp(self._rows[0].cells[column])
                intervals = (
                    log_clock.stamp_intervals(self._rows, column)
                    if is_stamp
                    else np.diff(self._column(column))
                )
            if (jump := log_clock.first_jump(intervals, self._joined)) is not None:
                row, title = self._rows[jump + 1], legible(self._header.cells[column])
                raise ArgumentError(
                    f"line {row.line}: column {column + 1} ({title!r}) counts like a clock, and jumps to "
                    f"{quoted(row.cells[column])}; give its header as time_column (--time-column), "
                    "or '' for none"
                )

    def _cut_blank_rows(self, has_clock: bool) -> None:
        blank = np.array(self._blank_lines[1:])
        if self._options.blank_rows == "gap":
            self._cut("a blank row", blank > 0)
        elif self._options.blank_rows is None and not has_clock:
            for line in blank[self._joined & (blank > 0)]:
                raise ArgumentError(
                    f"line {line} holds no data, and no time column tells whether steps are missing there; "
                    "set blank_rows (--blank-rows) to 'gap' or 'skip'"
                )


def _next_state_columns(header: Header, states: Sequence[str]) -> list[int]:
    for pattern in ("next_{}", "{}_next"):
        names = [pattern.format(name) for name in states]
        columns = header.take_any(names)
        if 0 < len(columns) < len(names):
            raise ArgumentError(f"line {header.line} has only some of {', '.join(names)}; give all or none")
        if columns:
            return columns
    return []
