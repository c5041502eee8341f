"""A log's rows in the order of time. Two of them follow one another only if nothing speaks against it."""

import math
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.files import log_clock
from tubegen.files.cells import quoted
from tubegen.files.intervals import JITTER, direction, usual_interval
from tubegen.files.log_clock import NO_CLOCK, Trust
from tubegen.files.log_columns import Rows, read_columns
from tubegen.files.log_options import LogOptions
from tubegen.files.log_order import put_in_order
from tubegen.files.log_sheet import Mask, Sheet
from tubegen.files.resampling import INTERPOLATED, evened_out, resample

_BOUNDARY = "an episode boundary"
_MOST_FALLS = 0.25
_STEP_FIX = "give the sampling step in this column's unit as time_step (--time-step)"


class Table:
    """`joined` says for each row whether the next follows it, and `cuts` counts why not, by cause."""

    def __init__(self, sheet: Sheet, wanted: Sequence[str], step: float | None, options: LogOptions) -> None:
        """`step` is the sampling time in seconds, if one is expected."""
        self._options, self._names, self.remarks = options, wanted, sheet.remarks
        rows = read_columns(sheet, wanted, step, options)
        if rows.clock and not log_clock.stays_a_clock(rows.clock, _times_of_first_signal(rows)):
            sheet.header.taken.discard(rows.clock.column)
            rows.clock = None
        put_in_order(rows, wanted, self.remarks)
        require_numbers(rows.values, wanted)
        self.values, self.lines, self.clock = rows.values, rows.lines, rows.clock
        # From here on all times are seconds, or are taken for them.
        unit = (rows.clock and rows.clock.seconds) or 1.0
        self._times = _in_seconds(rows.times, unit)
        increment = rows.clock.increment if rows.clock else None
        self.stated_step = options.time_step * unit if options.time_step else increment
        self.cuts: dict[str, int] = {}
        self.joined = np.ones(len(self.lines) - 1, dtype=bool)
        self._miscounted = np.zeros_like(self.joined)
        for kind, entries in sorted(rows.marks, key=lambda mark: mark[0] == "blank"):
            self._cut_at(kind, entries)
        tells_time = self.clock and (options.time_step or not self.clock.increment)
        if not tells_time and (options.time_step or options.resample):
            option = "time_step" if options.time_step else "resample"
            raise ArgumentError(f"{option} needs a time column; name it with time_column (--time-column)")
        if self.clock and self.clock.note:
            self.remarks.notes.append(self.clock.note)
        if self.clock and self.clock.doubt:
            self.remarks.warnings.append(self.clock.doubt)

    @property
    def intervals(self) -> Array:
        """Between rows that are joined so far."""
        intervals = np.diff(self._times)
        return intervals[self.joined & ~np.isnan(intervals)]

    @property
    def reason_to_resample(self) -> str | None:
        if self._has_own_clocks:
            return "the signals are on their own clocks"
        if self.clock and self._options.resample:
            return f"the rows are about {self.clock.duration(usual_interval(self.intervals))} apart"
        return None

    @property
    def _has_own_clocks(self) -> bool:
        """Whether the signals seldom share a row, or other rows stand between those that they share."""
        full = ~np.asarray(np.isnan(self.values).any(axis=1))
        if self.clock is None or len(full) <= 2 or full.all():
            return False
        intervals, are_adjacent = np.diff(self._times[full]), np.diff(np.flatnonzero(full)) == 1
        if 2 * full.sum() <= len(full) and 2 * are_adjacent.sum() <= full.sum():
            return True
        usual = usual_interval(intervals[are_adjacent & (intervals > 0)])
        return bool(np.any(np.abs(intervals[~are_adjacent] - usual) < JITTER * usual))

    def cut(self, cause: str, where: Mask) -> None:
        if count := int(np.count_nonzero(self.joined & where)):
            self.cuts[cause] = self.cuts.get(cause, 0) + count
            self.joined &= ~where

    def _cut_at(self, kind: str, entries: NDArray[np.generic]) -> None:
        before, after = entries[:-1].astype(float), entries[1:].astype(float)
        if kind == "header":
            self.cut("a repeated header", before != after)
        elif kind == "episode":
            self.cut("an empty cell", np.minimum(before, after) < 0)
            self.cut(_BOUNDARY, before != after)
        elif kind == "end":
            self.cut(_BOUNDARY, before > 0)
        elif kind == "reset":  # it may mark the last row or the first
            self.cut(_BOUNDARY, before + after > 0)
        elif kind == "counter":  # a frame's row numbers fall once its rows are reversed
            counts = (after - before) * (direction(entries.astype(float)) or 1)
            self.cut(_BOUNDARY, counts < 0)
            if self.clock is None and usual_interval(counts) == 1:
                self.cut("a jump in time", counts != 1)
            elif self.clock and self.clock.may_hide_gaps and usual_interval(counts) == 1:
                self._miscounted |= counts != 1
        elif self._options.blank_rows == "gap":
            self.cut("a blank row", before != after)
        elif self._options.blank_rows is None and self.clock is None:
            for line in np.maximum(before, after)[self.joined & (before != after)]:
                raise ArgumentError(
                    f"line {line:.0f} holds no data, and no time column tells whether steps are missing "
                    "there; set blank_rows (--blank-rows) to 'gap' or 'skip'"
                )

    def even_out(self, step: float | None) -> None:
        """Spaces the rows of a rough clock by their mean interval, or by `step` if that may be the same."""
        if self.clock is None or not self.clock.slack or self._has_own_clocks:
            return
        self._times = evened_out(self._times, self.joined, self.clock.slack, step)
        if self.clock.slack >= (step or usual_interval(self.intervals)):
            self.remarks.warnings.append(
                f"{self.clock.title} cannot show a gap shorter than {self.clock.slack:g} s, so rows that "
                "were lost may go unseen"
            )

    def resample(self, step: float | None, held: Collection[int], reason: str) -> float:
        """Puts all signals on one even clock, and returns its step. `held` are the columns of inputs."""
        assert self.clock is not None
        # Signals may overtake one another in the rows, but none goes back this often by itself.
        is_read = ~np.isnan(self.values[:, 0] + self._times)
        is_joined = np.diff(np.append(0, np.cumsum(~self.joined))[is_read]) == 0
        if (falls := np.diff(self._times[is_read])[is_joined] < 0).sum() > _MOST_FALLS * len(falls):
            raise ArgumentError(f"the time in {self.clock.title} falls in many rows; sort the rows by time")
        grid = resample(self._times, self.values, self.joined, self._names, held, step, self.clock)
        self.values, self.lines, self._times = grid.values, self.lines[grid.rows], grid.times
        self.joined, self._miscounted = grid.joined, np.zeros_like(grid.joined)
        said = f"{reason}, so they were resampled every {self.clock.duration(grid.step)}"
        changes = (f"{', '.join(self._names[i] for i in each)} {how}" for how, each in grid.changes.items())
        said += f", with {' and '.join(changes)}" if grid.changes else ""
        is_expected = self._options.resample and INTERPOLATED not in grid.changes
        (self.remarks.notes if is_expected else self.remarks.warnings).append(said)
        return grid.step

    def cut_jumps(self, step: float | None) -> None:
        """Without a `step`, the log's usual interval is taken for it."""
        assert self.clock is not None
        clock, intervals = self.clock, np.diff(self._times)
        known = self.joined & ~np.isnan(intervals)
        usual = usual_interval(intervals[known])

        def fault(at: Mask, cause: str) -> ArgumentError:
            row, doubt = int(at.argmax()), f". {NO_CLOCK}" if clock.trust is not Trust.NAMED else ""
            return ArgumentError(
                f"line {self.lines[row + 1]}: the time in {clock.title} moves by "
                f"{clock.duration(intervals[row])}, {cause}{doubt}"
            )

        if known.any() and usual <= 0:
            raise fault(
                known & (intervals <= 0),
                "and mostly does not rise; sort the rows by time, write the times with more digits, "
                "or name another time_column (--time-column)",
            )
        apart = f"most rows are {clock.duration(usual)} apart"
        early = known & (intervals > 0) & (intervals < 0.75 * usual)
        if step is None and early.any():
            raise fault(early, f"but {apart}; set resample (--resample), or {_STEP_FIX}")
        step = step or usual
        regular = known & (np.abs(intervals - step) <= JITTER * step)
        if known.any() and not regular.any():
            cure = "set resample (--resample)" if usual < step else "use a model with the log's sampling time"
            raise fault(
                known,
                f"and {apart}, but none are one step of {clock.duration(step)} apart; {cure}, or {_STEP_FIX}",
            )
        if known.any() and abs(usual - step) > JITTER * step:
            self.remarks.warnings.append(f"{apart}, but only those {clock.duration(step)} apart are used")
        self.cut("a jump in time", ~regular | self._miscounted)


def require_numbers(values: Array, names: Sequence[str]) -> None:
    for column in np.flatnonzero(np.isnan(values[:, : len(names)]).all(axis=0)).tolist():
        raise ArgumentError(f"the column {quoted(names[column])} has no numbers; fill it in")


def _in_seconds(times: Array, unit: float) -> Array:
    """From the earliest on, and without the digits that a large count of days or seconds cannot hold."""
    largest = np.fmax.reduce(np.abs(times), initial=1e-12)
    digits = -math.ceil(math.log10(4 * np.spacing(largest) * unit))
    return np.asarray(np.round((times - np.fmin.reduce(times)) * unit, digits))


def _times_of_first_signal(rows: Rows) -> Array:
    is_filled = ~np.isnan(rows.values[:, 0]) if rows.signals is None else rows.signals == 0
    return rows.times[is_filled] if is_filled.sum() >= 3 else rows.times
