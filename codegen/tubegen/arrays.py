"""Checked conversion of users' arguments to arrays and numbers."""

import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tubegen.errors import ArgumentError

Array: TypeAlias = NDArray[np.float64]
Shape: TypeAlias = tuple[int | None, ...]
FLOAT = np.dtype(np.float64)
# A sparse array's shape costs its maker nothing.
_MOST_UNPACKED = 2_000_000


def as_floats(name: str, value: ArrayLike, copy: bool = True) -> Array:
    """`value` in C order and double precision, of any shape."""
    raw = None
    try:
        raw = _dense(value)
        is_real = raw.dtype.kind in "iuf" or (
            raw.dtype.kind == "O" and all(isinstance(entry, numbers.Number) for entry in raw.flat)
        )
        if is_real and not np.ma.is_masked(value):
            return np.array(raw, np.float64, order="C") if copy else np.require(raw, np.float64, ["C", "A"])
    except ArgumentError as error:
        raise ArgumentError(f"{name}: {error}") from None
    except Exception:  # CasADi raises a bare one for a symbol
        pass
    raise ArgumentError(f"{name} must hold real numbers, {_why_not_real(value, raw)}; got {brief(value)}")


def _dense(value: Any) -> NDArray[Any]:
    if hasattr(value, "toarray"):  # SciPy's sparse arrays, and CasADi's DM
        if (entries := math.prod(value.shape)) > _MOST_UNPACKED:
            raise ArgumentError(f"{entries} entries are too many; give at most {_MOST_UNPACKED}")
        is_number = hasattr(value, "is_scalar") and value.is_scalar()
        return np.asarray(value.toarray()).reshape(() if is_number else value.shape)
    try:
        return np.asarray(value)
    except ValueError:  # plain numbers may stand beside arrays of one number
        return np.array([np.asarray(entry).item() for entry in value])


def _why_not_real(value: Any, raw: NDArray[Any] | None) -> str:
    if getattr(value, "requires_grad", False):
        return "with no gradient attached: use its detach()"
    if isinstance(value, Mapping | Set):
        return "in a list or an array"
    if "SX(" in (text := brief(value)) or "MX(" in text:
        return "and no symbols"
    if raw is None:
        return "in rows of equal length"
    if raw.dtype.kind == "O":
        entry = next((entry for entry in raw.flat if not isinstance(entry, numbers.Real)), ...)
        return "none above 1e308" if entry is ... else f"and not {brief(entry)}"
    kinds = {"c": "complex ones", "b": "true or false", "U": "text", "S": "text", "m": "times", "M": "times"}
    return f"and not {'masked ones' if np.ma.is_masked(value) else kinds.get(raw.dtype.kind, 'records')}"


def brief(value: Any) -> str:
    """For a message of one line."""
    return " ".join(f"{value!r:.200}".split())[:80]


def is_named(value: Any) -> bool:
    """Whether this is a mapping, or a data frame or a series with text for labels."""
    if not hasattr(value, "keys") or hasattr(value, "toarray"):  # one of SciPy's sparse arrays is a dict
        return False
    return isinstance(value, Mapping) or any(isinstance(key, str) for key in value.keys())  # noqa: SIM118


def holds_objects(value: Any) -> bool:
    """As an array or a series does that has `None` in it."""
    return getattr(getattr(value, "dtype", None), "kind", "") == "O"


def none_as(number: float, value: Any) -> Any:
    """With `number` for each `None`."""
    if holds_objects(value):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [none_as(number, entry) for entry in value]
    return number if value is None else value


def as_array(
    name: str, value: ArrayLike, shape: Shape, meaning: str = "", infinite: bool = False, copy: bool = True
) -> Array:
    """`value`, checked. `None` in `shape` allows any length, and `meaning` explains the shape.

    The entries keep their order: a vector is turned into a row or a column, but no matrix is transposed.
    """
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
    if array.shape != shape:
        array = _shaped(name, array, shape, meaning and f", {meaning}")
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        place = str(list(index)) if index else ""
        entry = "NaN" if np.isnan(array[index]) else "infinite"
        fix = "a number, or inf for no bound" if infinite else "a finite number"
        raise ArgumentError(f"{name}{place} is {entry}; give {fix}")
    return array


def _shaped(name: str, array: Array, shape: Shape, meaning: str) -> Array:
    def fits(sizes: tuple[int, ...]) -> bool:
        return len(sizes) == len(shape) and all(
            want in (None, got) for want, got in zip(shape, sizes, strict=True)
        )

    given, size = array.shape, array.size
    if fits(given):
        return array
    readings: set[tuple[int, ...]] = set()
    if size == 1 and len(given) <= 2:
        readings = {(1,) * len(shape)}
    elif given == (0,) and len(shape) == 2:
        readings = {(0, shape[1] or 0)}
    elif size and len(given) <= 2 and size in given:
        readings = {(size,), (1, size), (size, 1)}
    elif len(given) == 3 and 1 in given[1:]:  # a list of columns, or of rows
        readings = {(given[0], given[1] * given[2])}
    fitting = list(filter(fits, readings))
    if len(fitting) == 1:
        return array.reshape(fitting[0])
    if fitting:
        raise ArgumentError(
            f"{name} has shape {given}, which may be one row or one column; give it two dimensions{meaning}"
        )
    raise ArgumentError(
        f"{name} has shape {given}; give it shape {str(shape).replace('None', 'any')}{meaning}"
    )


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
        is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
        is_whole = is_whole or (isinstance(value, str) and value.isdecimal() and len(value) < 20)
        fix = f". Write it as {int(value)!s:.20}" if is_whole and int(value) >= least else ""
        raise ArgumentError(f"{name} must be a whole number of at least {least}; got {brief(value)}{fix}")
    return int(value)


def as_pair(name: str, value: Any, meaning: str) -> tuple[Any, Any]:
    """The two items of `value`."""
    try:
        if hasattr(value, "toarray") or hasattr(value, "columns"):  # a data frame would give its labels
            value = _dense(value)
        first, second = [] if isinstance(value, str | Set | Mapping) else value
    except Exception:  # CasADi raises a bare one for a symbol
        raise ArgumentError(f"{name} must be a pair {meaning}; got {brief(value)}") from None
    return first, second


def as_sides(name: str, value: Any, meaning: str = "(lower, upper)") -> tuple[Any, Any]:
    """Lower and upper bounds, from a pair or from those two labels."""
    if is_named(value) and set(value.keys()) <= {"lower", "upper"}:
        return value.get("lower"), value.get("upper")
    try:
        return as_pair(name, value, meaning)
    except ArgumentError:
        shape: tuple[int, ...] = ()
        with suppress(ArgumentError):
            shape = as_floats(name, none_as(0.0, value)).shape
        if shape == (1, 2):
            return as_pair(name, as_floats(name, value).T if hasattr(value, "shape") else value[0], meaning)
        if shape[1:] != (2,):
            raise
    raise ArgumentError(
        f"{name} has shape {shape}, but must be a pair {meaning}. If each row bounds one entry, "
        "transpose it; bounds cannot differ from step to step"
    )


def spread_over(name: str, value: ArrayLike, shape: tuple[int, ...], infinite: bool = False) -> Array:
    """An array of this shape, from one or from a single number."""
    array = as_floats(name, value)
    return as_array(
        name, np.full(shape, array) if array.ndim == 0 else array, shape, "or one number", infinite
    )


def as_range(name: str, bounds: Any, value: Array) -> tuple[Array, Array]:
    """Bounds `(lower, upper)` that `value` lies between."""
    sides = zip(("lower", "upper"), (-np.inf, np.inf), as_sides(name, bounds), strict=True)
    lower, upper = (
        spread_over(f"the {side} bound of {name}", none_as(absent, bound), value.shape, infinite=True)
        for side, absent, bound in sides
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
    if (largest := np.abs(matrix).max(initial=0.0)) > 1e300:  # sums of entries would overflow
        raise ArgumentError(f"{name} has an entry as large as {largest:g}; scale the cost down")
    diagonal = np.sqrt(np.abs(np.diag(matrix)))
    allowed = tolerance * (np.outer(diagonal, diagonal) + np.abs(matrix))
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > allowed):
        raise ArgumentError(
            f"{name} is not symmetric: {name}[{i}, {j}] = {matrix[i, j]:g} but {name}[{j}, {i}] = "
            f"{matrix[j, i]:g}; give ({name} + {name}') / 2"
        )
    return (matrix + matrix.T) / 2


@contextmanager
def within_range() -> Iterator[None]:
    """Finite arguments can still overflow on their way, and then NumPy's and SciPy's solvers give up."""
    try:
        yield
    except (ValueError, OverflowError) as error:
        is_numerical = isinstance(error, np.linalg.LinAlgError | OverflowError) or "infs or NaNs" in str(
            error
        )
        if not is_numerical:
            raise
        raise ArgumentError(
            "the numbers are too large or too small to compute with; choose units that bring them nearer to 1"
        ) from error


def as_reference(value: Any, states: int, actions: int) -> Array:
    """A reference, given as one vector or as the pair `(r_x, r_u)`."""
    if _has_two_parts(value):
        state = as_array("reference[0]", value[0], (states,), "one entry for each state")
        action = as_array("reference[1]", value[1], (actions,), "one entry for each action")
        return np.concatenate([state, action])
    return as_array("reference", value, (states + actions,), "the states and then the actions")


def as_references(value: Any, states: int, actions: int) -> Array:
    """As `as_reference`, or a row for each of the first stages. The parts of a pair may have rows too."""
    size = states + actions
    if _has_two_parts(value):
        x, u = (as_floats(f"reference[{index}]", part) for index, part in enumerate(value))
        if x.shape == u.shape == (size, 1) and states > 1:  # two whole references, as columns
            value = np.hstack([x, u]).T
        elif max(x.ndim, u.ndim) >= 2:
            x = as_array("reference[0]", x, (None, states), "a row of states for each stage")
            u = as_array("reference[1]", u, (None, actions), "a row of actions for each stage")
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


def _has_two_parts(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2 and not all(map(np.isscalar, value))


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
