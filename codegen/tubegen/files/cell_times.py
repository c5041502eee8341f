"""Cells as times: numbers, numbers with a unit, times of day, and stamps with a date."""

import math
import re
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.files.cell_numbers import Lines, NumberReader, is_missing
from tubegen.files.cells import folded, quoted

DAY = 86400.0
SECONDS = {"ns": 1e-9, "us": 1e-6, "\u03bcs": 1e-6, "ms": 1e-3, "s": 1.0, "h": 3.6e3} | {
    word + plural: seconds
    for words, seconds in (
        (("nanosecond", "nsec", "nanosec"), 1e-9),
        (("microsecond", "usec", "micro"), 1e-6),
        (("millisecond", "msec", "milli"), 1e-3),
        (("second", "sec"), 1.0),
        (("minute", "min"), 60.0),
        (("hour", "hr"), 3600.0),
        (("day",), DAY),
    )
    for word in words
    for plural in ("", "s")
}

_DATE = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/. ])(\d\d?|[A-Za-z]{3,9})\2\d\d(\d\d)?\b")
_TIME_OF_DAY = re.compile(
    r"(.*?)(\d{1,4}):(\d\d)(?::(\d\d?))?(?:[.,:](\d+))?\s*(?:([ap])\.?m\.?)?\s*(?:[a-z]{1,4})?"
    r"(?:\s*([+-]\d\d):?(\d\d))?(?: \d{4})?\]?",
    re.IGNORECASE,
)
_COMPACT = re.compile(
    r"(20\d\d)-?([01]\d)-?([0-3]\d)[T_ -]?([0-2]\d)[-.]?([0-5]\d)[-.]?([0-5]\d(?:\.\d+)?)Z?"
)
_PLAIN_CLOCKS = re.compile(r"[\d:.]*")
_ELAPSED_DAYS = re.compile(r"(-?\d+)( days?|d)")
_WITH_UNIT = re.compile(r"(.*\d)\s?([^\W\d]+)")
_LARGEST = 1e100  # some loggers write the largest number for none
_LEAP_YEAR = datetime(2000, 1, 1)  # for dates that have no year


def is_stamp(cell: str) -> bool:
    return bool(re.search(r"\d:\d\d", cell) or _DATE.match(cell) or _COMPACT.fullmatch(cell))


def is_time(cell: str) -> bool:
    """A stamp, or a number with a unit of time."""
    return is_stamp(cell) or _unit_of(cell) in SECONDS


def _unit_of(cell: str) -> str:
    return folded(found[2]) if len(cell) < 50 and (found := _WITH_UNIT.fullmatch(cell)) else ""


class TimeReader:
    """Reads one column, part by part. Its first cells decide the form."""

    def __init__(self, column: int, numbers: NumberReader) -> None:
        self._column, self._numbers = column, numbers
        self.form: str | None = None  # "number", "unit" or "stamp". The last two come out in seconds.
        self._parts: list[Array] = []
        # A date such as 01/02/2030 is read once all are known: each with its place, and its first line.
        self._dates: dict[str, tuple[int, int]] = {}
        self._date_parts: list[NDArray[np.int32]] = []
        self._origin: Any = None  # counting from the first stamp keeps the digits of the fractions

    def add(self, cells: Sequence[str] | NDArray[Any], lines: Lines) -> None:
        dates = np.full(len(cells), -1, np.int32)
        if isinstance(cells, np.ndarray):
            self.form = "stamp" if cells.dtype.kind in "mM" else "number"
            times = self._since_origin(cells) if self.form == "stamp" else cells.astype(float)
        else:
            self.form = self.form or _form(cells)
            if self.form == "stamp":
                times = self._stamps([cell.strip() for cell in cells], lines, dates)
            elif self.form == "unit":
                times = self._with_units(cells, lines)
            else:
                times = self._numbers.read(cells, lines, self._column)
        self._parts.append(np.where(np.abs(times) < _LARGEST, times, np.nan))
        self._date_parts.append(dates)

    def settle(self, likely_mark: str) -> None:
        self._numbers.settle(likely_mark)

    def times(self) -> Array:
        times = np.concatenate(self._parts)
        if list(self._dates) == [""]:  # a time of day starts again at midnight
            known = ~np.isnan(times)
            steps = np.diff(times[known], prepend=times[known][:1])
            times[known] -= DAY * np.cumsum(
                np.where(np.abs(np.abs(steps) - DAY) < DAY / 4, np.sign(steps), 0)
            )
        elif self._dates:
            times += np.append(self._days(), np.nan)[np.concatenate(self._date_parts)]
        return times

    def _since_origin(self, stamps: NDArray[Any]) -> Array:
        if self._origin is None and len(known := stamps[~np.isnat(stamps)]):
            self._origin = known[0]
        if self._origin is None:
            return np.full(len(stamps), np.nan)
        try:
            return np.asarray((stamps - self._origin) / np.timedelta64(1, "s"))
        except (TypeError, OverflowError):
            raise ArgumentError(
                f"column {self._column + 1} does not count in days or shorter units"
            ) from None

    def _with_units(self, cells: Sequence[str], lines: Lines) -> Array:
        unit = _unit_of(cells[0].strip())
        if unit in SECONDS and all(cell.endswith(unit) for cell in cells):
            bare = [cell[: -len(unit)] for cell in cells]
            if not "".join(bare).strip("0123456789.,+-e "):
                return self._numbers.read(bare, lines, self._column) * SECONDS[unit]
        bare, seconds = [], []
        for cell, line in zip(map(str.strip, cells), lines, strict=True):
            found = _WITH_UNIT.fullmatch(cell) if _unit_of(cell) in SECONDS else None
            if not found and not is_missing(cell):
                raise _no_time(cell, line)
            bare.append(found[1] if found else "")
            seconds.append(SECONDS[folded(found[2])] if found else 1.0)
        return np.asarray(self._numbers.read(bare, lines, self._column) * seconds)

    def _stamps(self, cells: Sequence[str], lines: Lines, dates: NDArray[np.int32]) -> Array:
        if _COMPACT.fullmatch(cells[0]):
            cells = [_COMPACT.sub(r"\1-\2-\3T\4:\5:\6", cell) for cell in cells]
        if not self._dates and (moments := _iso_stamps(cells)) is not None:
            return self._since_origin(moments)
        if self._origin is not None:
            odd = next(i for i, cell in enumerate(cells) if _iso_stamps([cell]) is None)
            raise _no_time(cells[odd], lines[odd])
        days, _, clocks = zip(*(cell.rpartition(" ") for cell in cells), strict=True)
        is_plain = min(map(len, clocks)) >= 8 and _PLAIN_CLOCKS.fullmatch("".join(clocks))
        if is_plain and (moments := _iso_stamps([f"1970-01-01 {clock}" for clock in clocks])) is not None:
            places = {day: self._place(day, lines[days.index(day)]) for day in dict.fromkeys(days)}
            dates[:] = [places[day] for day in days]
            return np.asarray((moments - np.datetime64("1970-01-01")) / np.timedelta64(1, "s"))
        times = np.full(len(cells), np.nan)
        for index, cell in enumerate(cells):
            if found := _TIME_OF_DAY.fullmatch(cell[:80]):
                date, times[index] = found[1], _seconds(*found.groups()[1:])
            elif _DATE.fullmatch(cell):  # spreadsheets leave out the time at midnight
                date, times[index] = cell, 0.0
            elif is_missing(cell):
                continue
            else:
                raise _no_time(cell, lines[index])
            dates[index] = self._place(date, lines[index])
        return times

    def _place(self, date: str, line: int) -> int:
        return self._dates.setdefault(date.rstrip("T ,_-").lstrip("["), (len(self._dates), line))[0]

    def _days(self) -> Array:
        """Seconds from the first date to each. Day and month are taken in the order that spans less."""
        if len(self._dates) == 1:
            return np.zeros(1)
        readings = [
            np.array([_day(date, line, day_first) for date, (_, line) in self._dates.items()])
            for day_first in (True, False)
        ]
        days: Array = min(readings, key=np.ptp)
        return np.asarray(DAY * (days - days[0]))


def _form(cells: Sequence[str]) -> str | None:
    first = next((cell for cell in map(str.strip, cells) if not is_missing(cell)), None)
    if first is None:
        return None
    return "stamp" if is_stamp(first) else "unit" if is_time(first) else "number"


def _iso_stamps(cells: Sequence[str]) -> NDArray[Any] | None:
    """NumPy is the quicker, but takes a bare number for a year, and no time zone."""
    if len(cells[0]) >= 10 and cells[0][4] == "-" and min(map(len, cells)) >= 10:
        with warnings.catch_warnings(action="error"):
            try:
                return np.array([cell.removesuffix("Z") for cell in cells], "datetime64[us]")
            except (ValueError, OverflowError, Warning):
                pass
    try:
        seconds = np.array([_iso_seconds(cell) for cell in cells])
    except ValueError:
        return None
    return np.asarray(np.round(seconds * 1e6).astype("datetime64[us]"))


def _iso_seconds(cell: str) -> float:
    if is_missing(cell):
        return math.nan
    moment = datetime.fromisoformat(cell)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _seconds(
    hour: str, minute: str, second: str, fraction: str, half: str, zone_hours: str, zone_minutes: str
) -> float:
    if fraction and not second:  # a spreadsheet's 59:59.9
        hour, minute, second = "0", hour, minute
    hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
    zone = 3600 * int(zone_hours) + 60 * int(zone_hours[0] + zone_minutes) if zone_hours else 0
    return 3600 * hours + 60 * int(minute) - zone + float(f"{second or 0}.{fraction or 0}")


def _day(date: str, line: int, day_first: bool) -> int:
    from dateutil import parser

    if elapsed := _ELAPSED_DAYS.fullmatch(date or "0d"):
        return int(elapsed[1])
    day_first = day_first and not re.match(r"\d{4}", date)
    try:
        return int(parser.parse(date, default=_LEAP_YEAR, dayfirst=day_first, ignoretz=True).toordinal())
    except (ValueError, OverflowError):
        raise _no_time(date, line) from None


def _no_time(cell: str, line: int) -> ArgumentError:
    return ArgumentError(
        f"line {line}: {quoted(cell)} is not a time like those before it; write a number, or "
        "2030-01-31 12:00:00.5, or give '' as time_column (--time-column)"
    )
