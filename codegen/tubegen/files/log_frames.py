"""Data frames and mappings as rows of cells, so that they are read by the same rules as a file."""

import numbers
from collections.abc import Iterable, Mapping
from datetime import timedelta
from typing import Any, Protocol

import numpy as np

from tubegen.errors import ArgumentError
from tubegen.files.cells import Row
from tubegen.files.log_header import Header


class Frame(Protocol):
    """What the data frames of pandas and polars have in common."""

    @property
    def columns(self) -> Iterable[Any]: ...

    def __getitem__(self, title: Any, /) -> Any: ...


def as_rows(log: Frame | Mapping[Any, Any]) -> tuple[Header, list[Row]]:
    """Each row's number, counted from 1, stands in for its line."""
    titles = list(log if isinstance(log, Mapping) else log.columns)
    if not any(map(str, titles)):
        raise ArgumentError("has no columns; give one for each signal")
    columns = [_column(str(title), log[title]) for title in titles] + _index(log)
    (first_title, first), *others = columns
    for title, cells in others:
        if len(cells) != len(first):
            raise ArgumentError(
                f"{title!r} has {len(cells)} rows, but {first_title!r} has {len(first)}; "
                "give columns of equal length"
            )
    rows = zip(*(cells for _, cells in columns), strict=True)
    header = Header(0, [title for title, _ in columns], "\t")
    return header, [Row(number, list(cells)) for number, cells in enumerate(rows, 1)]


def _index(log: object) -> list[tuple[str, list[str]]]:
    """pandas keeps the times apart from the columns, or else numbers that show where rows were dropped."""
    index = getattr(log, "index", None)
    if index is None or callable(index):
        return []
    depth = getattr(index, "nlevels", 1)
    levels = [index] if depth == 1 else [index.get_level_values(level) for level in range(depth)]
    titles = {str(title).lower() for title in getattr(log, "columns", ())}
    titled = ((_level_title(level), level) for level in levels)
    return [_column(title, level) for title, level in titled if title and title.lower() not in titles]


def _level_title(level: object) -> str:
    labels, name = np.asarray(level), getattr(level, "name", None)
    if labels.dtype.kind in "mM" or any(hasattr(label, "isoformat") for label in labels[:1]):
        return "time"
    if name is None and labels.dtype.kind in "iu" and 2 * np.sum(np.diff(labels) == 1) > len(labels):
        return "index"
    return "" if name is None else str(name)


def _column(title: str, column: Any) -> tuple[str, list[str]]:
    try:
        values = np.asanyarray(column)
    except ValueError:
        values = np.empty(())
    if values.ndim == 0 or values.size != len(values):
        raise ArgumentError(f"{title!r} is not one column; give one value for each row, and each title once")
    return title, [_cell(value) for value in values.flat]


def _cell(value: object) -> str:
    if value is np.ma.masked or str(value) == "NaT":
        return ""
    if isinstance(value, timedelta | np.timedelta64):  # as a stamp, which needs no unit
        return str(np.datetime64("2000-01-01T00:00:00") + np.timedelta64(value))
    if isinstance(value, bool | np.bool_ | numbers.Integral):
        return str(int(value))
    return repr(float(value)) if isinstance(value, numbers.Real) else str(value).strip()
