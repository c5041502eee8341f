"""Finds a log's clock among the columns that are not wanted: by its header, or else by its values."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from tubegen.arrays import Array
from tubegen.files.cell_times import DAY, SECONDS
from tubegen.files.cells import folded, quoted
from tubegen.files.log_header import name_and_unit
from tubegen.files.log_options import LogOptions
from tubegen.files.log_sheet import Sheet

JITTER = 0.1
COUNTERS = ("step", "timestep", "time step", "k", "sample", "index")
NO_CLOCK = "If that column is no clock, give another or '' as time_column (--time-column)"

_TIMES = (
    *("time", "t", "timestamp", "time stamp", "datetime", "date time", "seconds"),
    *(f"{name} {unit}" for name in ("time", "t") for unit in SECONDS),
)
_TIME_WORD = re.compile(r"time|stamp|clock|elapsed|\b(tout|zeit|temps|tiempo|tempo|x value)\b")
_COUNT_WORD = re.compile(r"step|index|idx|count|tick|schritt")
# These may ramp as evenly as a clock does.
_RAMP_WORD = re.compile(r"\b(set ?point|sp|ref|reference|target|left|remaining|countdown|to go)\b")
_USUAL_UNITS = (1.0, 1e-3, 1e-6, 1e-9, 60.0, 3600.0, DAY)
_UNIX_TIMES = (9e8, 4.2e9)  # from 1998 to 2103
# A serial monitor stamps a line when it next looks at its port.
_ARRIVAL_DELAY = 0.05


class Trust(IntEnum):
    """Of several columns that could be the clock, the first in this order is taken."""

    NAMED = 0
    STAMPS = 1
    STEPS_AS_EXPECTED = 2
    RISES = 3
    ROUGH = 4
    NAMED_COUNTER = 5
    COUNTS = 6
    NAMED_ONLY = 7


@dataclass(frozen=True)
class Clock:
    column: int
    title: str  # to show in a sentence
    trust: Trust
    seconds: float | None = None  # in its unit, if that is known
    increment: float | None = None  # from one step to the next, if it counts and tells no time
    slack: float = 0.0  # by how many seconds a time may be off
    is_guess: bool = False  # only its even steps speak for it

    def duration(self, interval: float) -> str:
        return f"{interval * self.seconds:.4g} s" if self.seconds else f"{interval:.4g}"


# The first times in a column and their form, which is None if it holds no times.
Preview = Callable[[int], tuple[Array, str | None]]


def suggests_time(title: str) -> bool:
    return bool(name_and_unit(title)[0] in _TIMES or _unit(title) or _TIME_WORD.search(folded(title)))


def share_near(intervals: Array, step: float, tolerance: float = JITTER) -> float:
    return float(np.mean(np.abs(intervals - step) <= tolerance * abs(step))) if len(intervals) else 0.0


def usual_interval(intervals: Array) -> float:
    return float(np.quantile(intervals, 0.5, method="higher")) if len(intervals) else 0.0


def direction(times: Array) -> int:
    """1 or -1 if most changes go that way, and else 0."""
    signs = np.sign(_intervals(times))
    return int(np.sign(signs.sum())) if 2 * abs(signs.sum()) >= np.count_nonzero(signs) else 0


def find_clock(sheet: Sheet, preview: Preview, step: float | None, options: LogOptions) -> Clock | None:
    """`step` is the sampling time in seconds, if one is expected."""
    if options.time_column == "":
        return None
    if options.time_column:
        column = sheet.header.take_named(options.time_column, "time_column")
        return _Candidate(sheet, column, *preview(column)).as_chosen()
    candidates = (_Candidate(sheet, i, *preview(i)) for i in sheet.header.free)
    ranked = [(clock.trust, each.rank, clock) for each in candidates if (clock := each.as_clock(step))]
    if not ranked:
        return None
    clock = min(ranked, key=lambda entry: entry[:2])[2]
    sheet.header.taken.add(clock.column)
    return clock


def stays_a_clock(clock: Clock, times: Array) -> bool:
    """A signal may ramp for as long as the first rows last."""
    intervals = _intervals(times)
    usual = usual_interval(intervals)
    return not clock.is_guess or (usual != 0 and share_near(intervals, usual) >= 0.5)


def own_clocks(sheet: Sheet, clock: Clock, wanted: Sequence[str]) -> list[int]:
    """The column of each signal's times, as in `time,speed,time,force`; or none if they share one."""

    def stem(column: int) -> set[str]:
        words = set(re.findall(r"[^\W\d]+", folded(sheet.header.cells[column])))
        return words - {word for name in wanted for word in folded(name).split()}

    twins = [i for i in (clock.column, *sheet.header.free) if stem(i) and stem(i) == stem(clock.column)]
    nearest = [max((i for i in twins if i < column), default=-1) for column in sheet.columns]
    return nearest if min(nearest) >= 0 and len(set(nearest)) > 1 else []


class _Candidate:
    def __init__(self, sheet: Sheet, column: int, times: Array, form: str | None) -> None:
        self._column, self._times, self._form = column, times, form
        self._title = sheet.header.cells[column]
        self._name = name_and_unit(self._title)[0]
        self._is_arrival = column == sheet.arrival_column
        self._intervals = _intervals(times) * (direction(times) or 1)
        self._usual = usual_interval(self._intervals)
        self._seconds = _unit(self._title) or SECONDS.get(sheet.units.get(column, "")) or _unix_unit(times)
        if form in ("stamp", "unit"):
            self._seconds = 1.0
        self._is_first = column == 0 or self._title == "(index)"
        self._shown = (
            quoted(self._title) if self._title and not self._title.isdigit() else f"column {column + 1}"
        )
        self.rank = _TIMES.index(self._name) if self._name in _TIMES else len(_TIMES)

    def as_chosen(self) -> Clock:
        if self._name in COUNTERS and not self._seconds:
            return Clock(self._column, self._shown, Trust.NAMED_COUNTER, increment=1.0)
        return self._rough() or Clock(self._column, self._shown, Trust.NAMED, self._seconds)

    def as_clock(self, step: float | None) -> Clock | None:
        runs, is_even = direction(self._times) != 0, share_near(self._intervals, self._usual) >= 0.75
        if self._name in _TIMES:
            if len(self._times) and np.isnan(self._times).all():
                return None
            # T may be a temperature.
            is_likely = runs and (is_even or self._title != "T")
            return self.as_chosen() if is_likely else self._as(Trust.NAMED_ONLY)
        if not runs or _RAMP_WORD.search(self._name):
            return None
        if self._form == "stamp":
            return self._rough() or (self._as(Trust.STAMPS) if self._usual > 0 else None)
        if self._name in COUNTERS and not self._seconds:
            return self.as_chosen()
        return self._by_values(step) if self._usual > 0 else None

    def _by_values(self, step: float | None) -> Clock | None:
        count, usual, is_falling = len(self._intervals), self._usual, direction(self._times) < 0
        is_timely = bool(self._seconds or (suggests_time(self._title) and not _COUNT_WORD.search(self._name)))
        units = [self._seconds] if self._seconds else _USUAL_UNITS
        unit = next((each for each in units if step and abs(usual * each - step) <= JITTER * step), None)
        if is_timely or self._is_first or unit == 1:
            is_clock = count >= 2 and share_near(self._intervals, usual) >= 0.6
            is_clock |= is_timely and count >= 10 and bool(np.mean(self._intervals > 0) >= 0.95)
        else:
            is_clock = count >= 3 and share_near(self._intervals, usual, 0.001) >= 0.75
        if not is_clock:
            return None
        is_row_number = not self._title and usual.is_integer() and unit is None
        if not is_timely and (usual == 1 or is_row_number):
            counter = Clock(self._column, self._shown, Trust.COUNTS, increment=usual, is_guess=True)
            return None if is_falling else counter
        if is_falling and not (is_timely or self._is_first or unit):
            return None
        trust = Trust.STEPS_AS_EXPECTED if unit or (is_timely and not step) else Trust.RISES
        return Clock(self._column, self._shown, trust, self._seconds or unit, is_guess=not is_timely)

    def _rough(self) -> Clock | None:
        """Stamps that are too coarse or too late to show each step."""
        if self._is_arrival:
            return Clock(self._column, "the monitor's stamps", Trust.ROUGH, 1.0, slack=_ARRIVAL_DELAY)
        tick = usual_interval(self._intervals[self._intervals > 0])
        if self._form == "stamp" and tick in (1, 60) and np.mean(self._intervals == 0) > 0.25:
            return Clock(self._column, self._shown, Trust.ROUGH, 1.0, slack=tick)
        return None

    def _as(self, trust: Trust) -> Clock:
        return Clock(self._column, self._shown, trust, self._seconds)


def _intervals(times: Array) -> Array:
    return np.diff(times[~np.isnan(times)])


def _unit(title: str) -> float | None:
    name, unit = name_and_unit(title)
    *words, last = name.split() or [""]
    # A lone h or s is more often a height or a path, and `speed min` a limit.
    is_unit = len(last) > 3 or last == "ms" or bool(words and (words[-1] == "t" or _TIME_WORD.search(name)))
    return SECONDS.get(unit or (last if is_unit else ""))


def _unix_unit(times: Array) -> float | None:
    first = times[~np.isnan(times)][:1]
    earliest, latest = _UNIX_TIMES
    return next((unit for unit in _USUAL_UNITS[:4] if any(earliest < t * unit < latest for t in first)), None)
