"""Vectors whose entries are named signals, as users give them: in order, by name, or as one number."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_floats, as_sides, holds_objects, is_named, none_as
from tubegen.errors import ArgumentError
from tubegen.names import require_name

Signals: TypeAlias = ArrayLike | Mapping[str, Any]
Limits: TypeAlias = tuple[Signals | None, Signals | None] | Mapping[str, Any] | None

_FORMS = "(all lower limits, all upper limits), or by name as in {name: (lower, upper)}"


def as_rows(argument: str, value: Any, names: Sequence[str], absent: ArrayLike | None = None) -> Array:
    """One or more rows with a column for each name. NaN and infinity pass.

    `absent` stands for the names that a mapping leaves out; `None` asks for all.
    """
    if is_named(value):
        return _rows_by_name(argument, value, names, absent)
    array = as_floats(argument, value)
    if array.ndim == 0:
        return np.full((1, len(names)), array)
    rows = array
    if array.ndim == 1 or (array.ndim == 2 and array.shape[1] != len(names) and 1 in array.shape):
        rows = array.reshape(-1, 1) if len(names) == 1 else array.reshape(1, array.size)
    elif array.ndim == 3 and 1 in array.shape[1:]:  # a list of columns, or of rows
        rows = array.reshape(len(array), array.shape[1] * array.shape[2])
    if rows.ndim != 2 or rows.shape[1] != len(names) or not len(rows):
        raise ArgumentError(f"{argument} has shape {array.shape}; give {_one_for_each(names)}")
    return rows


def as_vector(argument: str, value: Signals, names: Sequence[str], absent: ArrayLike | None = None) -> Array:
    """As `as_rows`, for one row."""
    rows = as_rows(argument, value, names, absent)
    if len(rows) != 1:
        raise ArgumentError(f"{argument} has {rows.size} numbers; give {_one_for_each(names)}")
    vector: Array = rows[0]
    return vector


def as_finite(argument: str, value: Signals, names: Sequence[str], absent: ArrayLike | None = None) -> Array:
    vector = as_vector(argument, value, names, absent)
    require_each(argument, names, vector, np.isfinite(vector), "give a finite number")
    return vector


def as_sizes(argument: str, value: Signals, names: Sequence[str], absent: ArrayLike | None = None) -> Array:
    vector = as_finite(argument, value, names, absent)
    require_each(argument, names, vector, vector >= 0, "give zero or more")
    return vector


def as_limits(argument: str, value: Limits, names: Sequence[str], present: Array | None = None) -> Array:
    """The rows `lower` and `upper`, from such a pair or from a pair for each name.

    What is left out keeps its `present` value, or has no limit.
    """
    limits = np.tile([[-np.inf], [np.inf]], len(names)) if present is None else present.copy()
    if value is None:
        return limits
    for row, side in zip(limits, _sides(argument, value, names), strict=True):
        row[:] = as_vector(argument, _filled(side, names, row), names, row)
        require_each(argument, names, row, ~np.isnan(row), "give a number, or inf for no limit")
    # For two signals, a pair for each has the shape of (lower, upper).
    is_by_signal = len(names) == 2 and not is_named(value) and limits[0, 0] < limits[0, 1]
    is_by_signal = is_by_signal and (limits[0] == limits[1]).all()
    for name, lower, upper in zip(names, *limits, strict=True):
        if lower > upper or lower == np.inf or upper == -np.inf or is_by_signal:
            raise ArgumentError(
                f"{argument} leave {name} no room, from {lower:g} up to {upper:g}; give {_FORMS}"
            )
    return limits


def as_move_limits(argument: str, value: Signals | None, names: Sequence[str], present: ArrayLike) -> Array:
    moves = as_vector(argument, _filled(value, names, np.broadcast_to(present, len(names))), names, present)
    require_each(argument, names, moves, moves > 0, "give the largest change in one step, above zero")
    return moves


def require_each(argument: str, names: Sequence[str], values: Array, is_right: ArrayLike, fix: str) -> None:
    for index in np.flatnonzero(np.logical_not(is_right)).tolist():
        raise ArgumentError(f"{argument} has {values[index]:g} for {names[index]}; {fix}")


def _sides(argument: str, value: Any, names: Sequence[str]) -> Sequence[Any]:
    if not is_named(value) or set(value.keys()) <= {"lower", "upper"} - set(names):
        return as_sides(argument, value, _FORMS)
    pairs = {}
    for name, pair in value.items():
        require_name(argument, name, names)
        for side in pair if isinstance(pair, Mapping) else ():
            require_name(f"{argument} of {name}", side, ("lower", "upper"))
        pairs[name] = (None, None) if pair is None else as_sides(f"{argument} of {name}", pair)
    return [{name: pair[side] for name, pair in pairs.items()} for side in (0, 1)]


def _filled(value: Any, names: Sequence[str], present: Array) -> Any:
    """`None` stands for the present value, of one signal or of all."""
    if is_named(value):
        return {name: entry for name, entry in value.items() if entry is not None or name not in names}
    if holds_objects(value):
        value = np.ravel(value).tolist()
    if isinstance(value, list | tuple) and len(value) == len(names):
        return [none_as(old, entry) for entry, old in zip(value, present, strict=True)]
    return present if value is None else value


def _rows_by_name(argument: str, value: Any, names: Sequence[str], absent: ArrayLike | None) -> Array:
    given = list(value.keys())
    for name in given:
        require_name(argument, name, names)
    if absent is None and (missing := [name for name in names if name not in given]):
        raise ArgumentError(f"{argument} lacks {', '.join(missing)}; give {_one_for_each(names)}")
    defaults = np.broadcast_to(np.nan if absent is None else absent, len(names))
    columns = [
        np.atleast_1d(as_floats(f"{argument} of {name}", value[name] if name in given else default).squeeze())
        for name, default in zip(names, defaults, strict=True)
    ]
    for name, column in zip(names, columns, strict=True):
        if column.ndim != 1 or not len(column):
            raise ArgumentError(f"{argument} of {name} has shape {column.shape}; give a number or a list")
    count = max(map(len, columns), default=1)
    padded = [np.pad(column, (0, count - len(column)), "edge") for column in columns]
    return np.array(np.reshape(padded, (len(names), count)).T, order="C")


def _one_for_each(names: Sequence[str]) -> str:
    return (
        f"one number for each of: {', '.join(names)}" if names else "none, since the plant has no such signal"
    )
