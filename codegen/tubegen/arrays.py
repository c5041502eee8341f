"""Checked conversion of users' arguments to arrays and numbers."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tubegen.errors import ArgumentError

Array: TypeAlias = NDArray[np.float64]
Shape: TypeAlias = tuple[int | None, ...]
FLOAT = np.dtype(np.float64)


def as_floats(name: str, value: ArrayLike, copy: bool = True) -> Array:
    """`value` in C order and double precision, of any shape."""
    try:
        raw = np.asarray(value)
        is_real = raw.dtype.kind in "iuf" or (
            raw.dtype.kind == "O" and all(isinstance(entry, numbers.Real) for entry in raw.flat)
        )
        if is_real and not np.ma.is_masked(value):
            return np.array(raw, np.float64, order="C") if copy else np.require(raw, np.float64, ["C", "A"])
    except Exception:  # CasADi raises a bare one for a symbol
        pass
    raise ArgumentError(f"{name} must hold real numbers, in rows of equal length; got {value!r:.80}")


def as_array(
    name: str, value: ArrayLike, shape: Shape, meaning: str = "", infinite: bool = False, copy: bool = True
) -> Array:
    """`value`, checked. `None` in `shape` allows any length, and `meaning` explains the shape."""
    # The control loop's case, without NumPy's overhead. A sum is finite only if its terms are.
    if (
        type(value) is np.ndarray
        and value.dtype is FLOAT
        and value.shape == shape
        and len(shape) == 1
        and math.isfinite(sum(value.tolist()))
    ):
        return value.copy()
    array = as_floats(name, value, copy)
    given = array.shape
    if array.ndim == 0:
        array = array.reshape((1,) * len(shape))
    elif given == (0,) and len(shape) == 2:
        array = array.reshape(0, shape[1] or 0)
    fits = array.ndim == len(shape) and all(
        want in (None, got) for want, got in zip(shape, array.shape, strict=True)
    )
    if not fits:
        wanted = str(shape).replace("None", "any")
        raise ArgumentError(f"{name} has shape {given}; give it shape {wanted}{meaning and ', ' + meaning}")
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        place = str(list(index)) if index else ""
        entry = "NaN" if np.isnan(array[index]) else "infinite"
        fix = "a number, or inf for no bound" if infinite else "a finite number"
        raise ArgumentError(f"{name}{place} is {entry}; give {fix}")
    return array


def as_number(name: str, value: ArrayLike) -> float:
    """A finite scalar."""
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    array = as_floats(name, value)
    return float(as_array(name, array.reshape(()) if array.size == 1 else array, (), "a single number"))


def as_positive(name: str, value: ArrayLike, or_zero: bool = False) -> float:
    if (number := as_number(name, value)) < 0 or not (number or or_zero):
        raise ArgumentError(f"{name} must {'not be negative' if or_zero else 'be positive'}; got {number:g}")
    return number


def as_count(name: str, value: Any, least: int = 1) -> int:
    """A whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ArgumentError(f"{name} must be a whole number of at least {least}; got {value!r}")
    return int(value)


def as_pair(name: str, value: Any, meaning: str) -> tuple[Any, Any]:
    """The two items of `value`."""
    try:
        first, second = value
    except (TypeError, ValueError):
        raise ArgumentError(f"{name} must be a pair {meaning}; got {value!r:.80}") from None
    return first, second


def spread_over(name: str, value: ArrayLike, shape: tuple[int, ...], infinite: bool = False) -> Array:
    """An array of this shape, from one or from a single number."""
    array = as_floats(name, value)
    return as_array(
        name, np.full(shape, array) if array.ndim == 0 else array, shape, "or one number", infinite
    )


def as_range(name: str, bounds: Any, value: Array) -> tuple[Array, Array]:
    """Bounds `(lower, upper)` that `value` lies between."""
    lower, upper = (
        spread_over(f"the {side} bound of {name}", bound, value.shape, infinite=True)
        for side, bound in zip(("lower", "upper"), as_pair(name, bounds, "(lower, upper)"), strict=True)
    )
    for index in np.flatnonzero((value < lower) | (value > upper)):
        raise ArgumentError(
            f"{name} has the value {value.flat[index]:g}, outside its bounds {lower.flat[index]:g} and "
            f"{upper.flat[index]:g}; give a value between them"
        )
    return lower, upper


def as_choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ArgumentError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r:.80}")
    return value


def spread_positive(name: str, value: ArrayLike, shape: tuple[int, ...], or_zero: bool = False) -> Array:
    array = spread_over(name, value, shape)
    as_positive(name, array.min(), or_zero)
    return array


def as_symmetric(name: str, matrix: Array, tolerance: float = 1e-8) -> Array:
    """`matrix` without the asymmetry that rounding leaves."""
    diagonal = np.sqrt(np.abs(np.diag(matrix)))
    allowed = tolerance * (np.outer(diagonal, diagonal) + np.abs(matrix))
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > allowed):
        raise ArgumentError(
            f"{name} is not symmetric: {name}[{i}, {j}] = {matrix[i, j]:g} but {name}[{j}, {i}] = "
            f"{matrix[j, i]:g}; give ({name} + {name}') / 2"
        )
    return (matrix + matrix.T) / 2


def as_reference(value: Any, states: int, actions: int) -> Array:
    """A reference, given as one vector or as the pair `(r_x, r_u)`."""
    if isinstance(value, tuple | list) and len(value) == 2 and hasattr(value[0], "__len__"):
        state = as_array("reference[0]", value[0], (states,), "one entry for each state")
        action = as_array("reference[1]", value[1], (actions,), "one entry for each action")
        return np.concatenate([state, action])
    return as_array("reference", value, (states + actions,), "the states and then the actions")


def as_references(value: Any, states: int, actions: int) -> Array:
    """As `as_reference`, or a row for each of the first stages. The parts of a pair may have rows too."""
    size = states + actions
    if isinstance(value, tuple | list) and len(value) == 2 and hasattr(value[0], "__len__"):
        x, u = (as_floats(f"reference[{index}]", part) for index, part in enumerate(value))
        if max(x.ndim, u.ndim) == 2:
            x = as_array("reference[0]", np.atleast_2d(x), (None, states), "a row of states for each stage")
            u = as_array("reference[1]", np.atleast_2d(u), (None, actions), "a row of actions for each stage")
            count = max(len(x), len(u))
            value = np.hstack([last_held(x, count), last_held(u, count)]) if len(x) * len(u) else x[:0]
        elif not x.shape == u.shape == (size,):
            return as_reference(value, states, actions)
    array = as_floats("reference", value, copy=False)
    if array.ndim < 2 or not array.size:
        return as_reference(array, states, actions)
    rows = as_array(
        "reference", array, (None, size), "the states and then the actions, or such a row for each stage"
    )
    return rows[0] if len(rows) == 1 else rows


def last_held(rows: Array, count: int) -> Array:
    """The first `count` rows, with the last one repeated if there are fewer."""
    return rows[np.minimum(np.arange(count), len(rows) - 1)]


def frozen(array: Array) -> Array:
    """`array`, made read-only so that a checked value stays checked."""
    array.flags.writeable = False
    return array


def as_json(value: Any, not_finite: Callable[[float], object] = str) -> Any:
    """With lists in place of arrays. JSON has no NaN and no infinity, so `not_finite` spells them."""
    if isinstance(value, np.ndarray | np.generic):
        return as_json(value.tolist(), not_finite)
    if isinstance(value, Mapping):
        return {key: as_json(item, not_finite) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item, not_finite) for item in value]
    return not_finite(value) if isinstance(value, float) and not math.isfinite(value) else value
