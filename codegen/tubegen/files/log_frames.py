"""Data frames and mappings as sheets, so that they are read by the same rules as a file."""

import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import timedelta
from functools import cache, partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from tubegen.errors import ArgumentError
from tubegen.files.intervals import share_near, usual_interval
from tubegen.files.log_header import Header, is_column_number
from tubegen.files.log_long import long_sheet
from tubegen.files.log_options import LogOptions
from tubegen.files.log_sheet import PREVIEW_ROWS, Batch, Cells, Sheet

_BATCH_ROWS = 50_000

# Each column's title, and what fetches it. A column that is not needed is fetched once, for a look.
Columns = Sequence[tuple[str, Callable[[], Any]]]


class Frame(Protocol):
    """What the data frames of pandas and polars have in common."""

    @property
    def columns(self) -> Iterable[Any]: ...

    def __getitem__(self, title: Any, /) -> Any: ...


def columns_of(log: Any) -> Columns:
    """Of a mapping, a record array, or a frame of pandas, polars or Arrow."""
    if hasattr(log, "collect_schema") and hasattr(log, "collect"):  # polars' lazy frame
        log = log.collect()
    if isinstance(log, Mapping):
        titles = list(log)
    elif isinstance(log, np.ndarray) and log.dtype.names:
        titles = list(log.dtype.names)
    elif hasattr(log, "columns"):
        titles = list(log.column_names if hasattr(type(log), "column_names") else log.columns)
    else:
        raise ArgumentError(
            f"must be a file's name, a data frame, or a mapping from names to columns; "
            f"got a {type(log).__name__}"
        )
    # pandas may have titles of several levels.
    names = [
        "/".join(filter(None, map(str, each))) if isinstance(each, tuple) else str(each) for each in titles
    ]
    return [(name, partial(log.__getitem__, title)) for name, title in zip(names, titles, strict=True)] + [
        (title, partial(lambda level: level, level)) for title, level in _index(log, names)
    ]


def frame_sheet(columns: Columns, wanted: Sequence[str], options: LogOptions) -> Sheet:
    """Each row's number, counted from 1, stands in for its line."""
    header = Header(0, [title for title, _ in columns], "\t")
    if not any(header.cells):
        raise ArgumentError("has no columns; give one for each signal")

    def fetched(index: int) -> NDArray[Any]:
        return _array(columns[index][0], columns[index][1]())

    titles = [name for name in wanted if not is_column_number(name)]
    found = header.take(titles, paths=True)
    sheet = None
    if titles and not header.taken:
        sheet = long_sheet(header, lambda i: _preview(partial(fetched, i)), titles, options)
    if sheet is None:
        header.require_all(titles, found)
        sheet = Sheet(header, header.with_numbered(wanted, found), None)
    sheet.batches = _batches(header, sheet.columns[0], fetched)
    return sheet


def _batches(header: Header, key: int, fetched: Callable[[int], NDArray[Any]]) -> Iterator[Batch]:
    kept = cache(fetched)
    count = len(kept(key))

    def cells(rows: slice, index: int) -> Cells:
        column = kept(index) if index in header.taken else fetched(index)
        if len(column) != count:
            raise ArgumentError(
                f"{header.cells[index]!r} has {len(column)} rows, but {header.cells[key]!r} has {count}; "
                "give columns of equal length"
            )
        return _cells(column[rows])

    starts = [0, *range(PREVIEW_ROWS, count, _BATCH_ROWS)] if count else []
    for start, stop in zip(starts, [*starts[1:], count], strict=False):
        none = np.zeros(stop - start, np.int32)
        yield Batch(np.arange(start, stop) + 1, partial(cells, slice(start, stop)), none, none)


def _preview(fetch: Callable[[], NDArray[Any]]) -> list[str]:
    try:
        return [_cell(value) for value in fetch()[:PREVIEW_ROWS]]
    except ArgumentError:
        return []


def index_doubts(log: object) -> list[str]:
    """pandas itself would match such columns by their labels."""
    first, *others = _series_indexes(log) or [None]
    said = "its columns have different indexes, and were matched by position; to match by label, give a frame"
    return [said] * any(not other.equals(first) for other in others)


def _series_indexes(log: object) -> list[Any]:
    indexes = (getattr(column, "index", None) for column in log.values()) if isinstance(log, dict) else ()
    return [index for index in indexes if hasattr(index, "nlevels")]


def _index(log: object, titles: Sequence[str]) -> list[tuple[str, object]]:
    """pandas keeps the times apart from the columns, or else numbers that show where rows were dropped."""
    titled: Iterable[tuple[str, object]] = []
    if (indexes := _series_indexes(log)) and not index_doubts(log):
        titled = [_as_counter(_array("index", indexes[0]))]
    elif (index := getattr(log, "index", None)) is not None and hasattr(log, "columns"):
        depth = getattr(index, "nlevels", 1)
        titled = map(_titled, [index] if depth == 1 else map(index.get_level_values, range(depth)))
    return [
        (title, level) for title, level in titled if title and title.lower() not in map(str.lower, titles)
    ]


def _titled(level: object) -> tuple[str, object]:
    labels, name = _array("index", level), getattr(level, "name", None)
    if labels.dtype.kind in "mM" or any(hasattr(label, "isoformat") for label in labels[:1]):
        return "time", level
    if name is not None:
        return str(name), level
    return _as_counter(labels) if labels.dtype.kind in "iu" else ("(index)", level)


def _as_counter(labels: NDArray[Any]) -> tuple[str, object]:
    """Labels in their usual steps, which show gaps and no rate. Without such a step they get no title."""
    if labels.dtype.kind in "iufmM" and len(labels) > 1:
        steps = np.diff(labels if labels.dtype.kind == "f" else labels.astype(np.int64)).astype(float)
        usual = usual_interval(steps)
        if usual and 2 * share_near(steps, usual) * len(steps) > len(labels):
            return "index", np.append(0, np.cumsum(np.round(steps / usual)))
    return "", labels


def _array(title: str, column: Any) -> NDArray[Any]:
    # As objects, pandas' stamps with a time zone would take a hundred times as long.
    has_zone = getattr(getattr(column, "dtype", None), "tz", None) is not None
    try:
        values: NDArray[Any] = np.asanyarray(
            getattr(column, "dt", column).tz_convert(None) if has_zone else column
        )
    except (TypeError, ValueError):
        values = np.empty(())
    if values.ndim == 0 or values.size != len(values):
        raise ArgumentError(f"{title!r} is not one column; give one value for each row, and each title once")
    return values.reshape(-1) if np.ma.isMaskedArray(values) else np.asarray(values).reshape(-1)


def _cells(values: NDArray[Any]) -> Cells:
    if values.dtype.kind in "biufmM" and not np.ma.isMaskedArray(values):
        return values
    return [value if type(value) is str else _cell(value) for value in values]


def _cell(value: object) -> str:
    if value is np.ma.masked or str(value) == "NaT":
        return ""
    if isinstance(value, timedelta | np.timedelta64):  # as a stamp, which needs no unit
        return str(np.datetime64("2000-01-01T00:00:00") + np.timedelta64(value))
    if isinstance(value, bool | np.bool_ | numbers.Integral):
        return str(int(value))
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return repr(float(value)) if isinstance(value, numbers.Real) else str(value).strip()
