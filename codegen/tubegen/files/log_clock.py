"""Finds a log's clock among the columns that are not wanted: by its header, or else by its values."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from tubegen.arrays import Array
from tubegen.files.cell_times import DAY, SECONDS
from tubegen.files.cells import folded, quoted
from tubegen.files.intervals import JITTER, direction, intervals_of, is_ticking, share_near, usual_interval
from tubegen.files.log_header import name_and_unit
from tubegen.files.log_options import LogOptions
from tubegen.files.log_sheet import Sheet

_COUNTERS = ("step", "timestep", "time step", "k", "sample", "index")
NO_CLOCK = "If that column is no clock, give another or '' as time_column (--time-column)"

_TIMES = (
    *("time", "t", "timestamp", "time stamp", "datetime", "date time", "seconds"),
    *(f"{name} {unit}" for name in ("time", "t") for unit in SECONDS),
)
_TIME_WORD = re.compile(r"time|stamp|clock|elapsed|\b(tout|zeit|temps|tiempo|tempo|x value)\b")
_COUNT_WORD = re.compile(r"step|index|idx|count|tick|schritt")
# These may ramp as evenly as a clock does.
_RAMP_WORD = re.compile(r"\b(set ?point|sp|ref|reference|target|left|remaining|countdown|to go)\b")
# A simulation's log may also have the computer's own time.
_COMPUTER_WORD = re.compile(r"wall|cpu|solve|comput")
_USUAL_UNITS = (1.0, 1e-3, 1e-6, 1e-9, 60.0, 3600.0, DAY)
_UNIX_TIMES = (9e8, 4.2e9)  # from 1998 to 2103
_DAY_NUMBERS = ((36e3, 73e3), (730e3, 767e3))  # of spreadsheets and of MATLAB, for about the same years
_ROUND_STEPS = (0.01, 0.05, 0.1, 0.2, 0.25, 0.5, 1, 2, 3, 4, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 3600)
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
    has_plain_unit: bool = True
    doubt: str | None = None  # to warn of, if it serves

    @property
    def may_hide_gaps(self) -> bool:
        """Rows may have been numbered after some were lost."""
        return bool(self.slack or self.increment)

    def duration(self, interval: float) -> str:
        return f"{interval:.4g}{' s' if self.seconds else ''}"

    @property
    def note(self) -> str | None:
        """For a clock or a unit that its header does not make plain."""
        if self.trust in (Trust.NAMED, Trust.NAMED_COUNTER, Trust.NAMED_ONLY) and self.has_plain_unit:
            return None
        if self.increment:
            return f"{self.title} counts the steps"
        if self.seconds in (None, 1):
            return f"times from {self.title}{'' if self.seconds else ', taken as seconds'}"
        return f"times from {self.title}, in units of {self.seconds:g} s"


# The first times in a column and their form, as `TimeReader` has it.
Preview = Callable[[int], tuple[Array, str | None]]


def suggests_time(title: str) -> bool:
    return bool(name_and_unit(title)[0] in _TIMES or _unit(title) or _TIME_WORD.search(folded(title)))


def find_clock(sheet: Sheet, preview: Preview, step: float | None, options: LogOptions) -> Clock | None:
    """`step` is the sampling time in seconds, if one is expected."""
    if options.time_column == "":
        return None
    if options.time_column:
        column = sheet.header.take_named(options.time_column, "time_column")
        return _Candidate(sheet, column, *preview(column)).as_chosen()
    candidates = [_Candidate(sheet, i, *preview(i)) for i in sheet.header.free]
    ranked = [(clock.trust, each.rank, clock) for each in candidates if (clock := each.as_clock(step))]
    clock = min(ranked, key=lambda entry: entry[:2])[2] if ranked else None
    if clock is None or clock.increment:
        others = (each for each in candidates if not each.as_clock(step))
        sheet.remarks.warnings += [doubt for each in others if (doubt := each.doubt(step))]
    if clock is None:
        return None
    sheet.header.taken.add(clock.column)
    # Whoever asks for either has a clock in mind.
    if clock.doubt and (options.time_step or options.resample):
        return replace(clock, increment=None, doubt=None)
    return clock


def counters_beside(sheet: Sheet, preview: Preview, clock: Clock) -> list[int]:
    """They mark episodes by starting again, and may show gaps that the clock does not."""

    def counts(column: int) -> bool:
        times, form = preview(column)
        if name_and_unit(sheet.header.cells[column])[0] in _COUNTERS:
            return form == "number"
        intervals = intervals_of(times)
        return clock.may_hide_gaps and len(intervals) >= 4 and share_near(intervals, 1, 0) >= 0.75

    return list(filter(counts, sheet.header.free))


def stays_a_clock(clock: Clock, times: Array) -> bool:
    """A signal may ramp for as long as the first rows last."""
    intervals = intervals_of(times)
    usual = usual_interval(intervals)
    return not clock.is_guess or (usual > 0 and share_near(intervals, usual) >= 0.75)


def own_clocks(sheet: Sheet, preview: Preview, clock: Clock, wanted: Sequence[str]) -> list[int]:
    """The column of each signal's times, as in `time,speed,time,force`; or none if they share one."""

    def stem(column: int) -> set[str]:
        words = re.findall(r"[^\W\d_]+", sheet.header.cells[column])
        return {word for word in words if not any(folded(word) in folded(name).split() for name in wanted)}

    def is_twin(column: int) -> bool:
        """T1 may be a temperature that rises."""
        intervals = intervals_of(preview(column)[0])
        is_even = share_near(intervals, usual_interval(intervals)) >= 0.75
        return direction(preview(column)[0]) != 0 and (is_even or stem(column) not in ({"t"}, {"T"}))

    twins = [
        clock.column,
        *(i for i in sheet.header.free if stem(i) == stem(clock.column) != set() and is_twin(i)),
    ]
    nearest = [max((i for i in twins if i < column), default=-1) for column in sheet.columns]
    return nearest if min(nearest) >= 0 and len(set(nearest)) > 1 else []


class _Candidate:
    def __init__(self, sheet: Sheet, column: int, times: Array, form: str | None) -> None:
        # The rows of a long form may come in any order.
        times = times if sheet.tag_column is None else np.sort(times)
        self._column, self._times, self._form = column, times, form
        self._title = sheet.header.cells[column]
        self._name, unit = name_and_unit(self._title)
        self._is_arrival = column == sheet.arrival_column
        self._intervals = intervals_of(times) * (direction(times) or 1)
        self._usual = usual_interval(self._intervals)
        stated = (
            1.0
            if form in ("stamp", "unit")
            else _unit(self._title) or SECONDS.get(sheet.units.get(column, ""))
        )
        self._seconds = stated or _calendar_unit(times, self._usual)
        self._has_plain_unit = bool(stated) or not (self._seconds or sheet.units.get(column) or unit)
        self._is_first = column == 0 or self._title == "(index)"
        self._shown = (
            quoted(self._title) if self._title and not self._title.isdigit() else f"column {column + 1}"
        )
        self.rank = _TIMES.index(self._name) if self._name in _TIMES else len(_TIMES)

    def doubt(self, step: float | None) -> str | None:
        """What to say of a column that may be a clock but cannot serve, if nothing else tells the time."""
        if direction(self._times) < 0 and self._form != "stamp":
            is_like_one = self._is_first or self._unit_for(step)
            if is_like_one and self._ticks and not _RAMP_WORD.search(self._name):
                return (
                    f"{self._shown} falls in even steps, as a clock does if the newest row is first, but the "
                    "rows were read as they stand. If it is one, give it as --time-column"
                )
            return None
        is_even = len(self._intervals) >= 4 and share_near(self._intervals, self._usual) >= 0.75
        if (
            self._form != "stamp"
            and self._usual > 0
            and is_even
            and share_near(self._intervals, self._usual, 0.5) < 1
        ):
            return (
                f"{self._shown} counts much like a clock, and jumps. If it is one, give it as --time-column"
            )
        if self._form != "stamp" or (len(self._times) and not self._intervals.any()):
            return None
        return f"{self._shown} holds times that cannot be read or are out of order, so gaps go unseen"

    def as_chosen(self) -> Clock:
        if self._name in _COUNTERS and not self._seconds:
            return Clock(self._column, self._shown, Trust.NAMED_COUNTER, increment=1.0)
        return self._rough() or self._as(Trust.NAMED)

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
        is_in_step = abs(self._usual * (self._seconds or 1) / step - 1) <= JITTER if step else is_even
        if _COMPUTER_WORD.search(self._name) and not is_in_step:
            return None
        if self._form == "stamp":
            return self._rough() or (self._as(Trust.STAMPS) if self._usual > 0 else None)
        if self._name in _COUNTERS and not self._seconds:
            return self.as_chosen()
        return self._by_values(step) if self._usual > 0 else None

    def _by_values(self, step: float | None) -> Clock | None:
        if not (self._seconds or (suggests_time(self._title) and not _COUNT_WORD.search(self._name))):
            return self._guess(step) if self._ticks and direction(self._times) > 0 else None
        count, unit = len(self._intervals), self._unit_for(step)
        is_clock = count >= 2 and share_near(self._intervals, self._usual) >= 0.6
        is_clock |= count >= 10 and bool(np.mean(self._intervals > 0) >= 0.95)
        trust = Trust.STEPS_AS_EXPECTED if unit or not step else Trust.RISES
        return Clock(self._column, self._shown, trust, self._seconds or unit) if is_clock else None

    def _guess(self, step: float | None) -> Clock:
        """A signal may ramp just as evenly, so such a column does not overrule the expected step."""
        usual, unit = self._usual, self._unit_for(step)
        guess = Clock(self._column, self._shown, Trust.RISES, unit, is_guess=True)
        if usual == 1 or (not self._title and usual.is_integer() and unit is None):
            return replace(guess, trust=Trust.COUNTS, seconds=None, increment=usual)
        if unit or not step:
            return replace(guess, trust=Trust.STEPS_AS_EXPECTED) if unit else guess
        doubt = (
            f"{self._shown} rises by {usual:.4g} from row to row, as a clock would, but the rows were taken "
            f"to be {step:g} apart. If it is the clock, give it as --time-column"
        )
        return replace(guess, increment=usual, doubt=doubt)

    @property
    def _ticks(self) -> bool:
        return len(self._intervals) >= 3 - self._is_first and self._usual > 0 and is_ticking(self._intervals)

    def _unit_for(self, step: float | None) -> float | None:
        """In which the rows are one step apart."""
        units = [self._seconds] if self._seconds else _USUAL_UNITS
        return next(
            (each for each in units if step and abs(self._usual * each - step) <= JITTER * step), None
        )

    def _rough(self) -> Clock | None:
        """Stamps that are too coarse or too late to show each step."""
        if self._is_arrival:
            return Clock(self._column, "the monitor's stamps", Trust.ROUGH, 1.0, slack=_ARRIVAL_DELAY)
        tick = usual_interval(self._intervals[self._intervals > 0])
        if self._form == "stamp" and tick in (1, 60) and np.mean(self._intervals == 0) > 0.25:
            return Clock(self._column, self._shown, Trust.ROUGH, 1.0, slack=tick)
        return None

    def _as(self, trust: Trust) -> Clock:
        return Clock(self._column, self._shown, trust, self._seconds, has_plain_unit=self._has_plain_unit)


def _unit(title: str) -> float | None:
    name, unit = name_and_unit(title)
    *words, last = name.split() or [""]
    # A lone h or s is more often a height or a path, and `speed min` a limit.
    is_unit = len(last) > 3 or last == "ms" or bool(words and (words[-1] == "t" or _TIME_WORD.search(name)))
    return SECONDS.get(unit or (last if is_unit else ""))


def _calendar_unit(times: Array, usual: float) -> float | None:
    """The size of a date that is written as a number tells its unit."""
    first = times[~np.isnan(times)][:1]
    is_day = any(earliest < t < latest for t in first for earliest, latest in _DAY_NUMBERS)
    if is_day and any(abs(usual * DAY / step - 1) < 0.01 for step in _ROUND_STEPS):
        return DAY
    earliest, latest = _UNIX_TIMES
    return next((unit for unit in _USUAL_UNITS[:4] if any(earliest < t * unit < latest for t in first)), None)
