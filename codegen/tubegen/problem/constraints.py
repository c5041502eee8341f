"""Safety constraints on states and actions."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tubegen.arrays import Array, as_array, as_sides, frozen, none_as
from tubegen.errors import ArgumentError
from tubegen.expressions.entries import as_entries, as_scalars, count_rows, symbolic_only
from tubegen.expressions.values import Entries
from tubegen.names import default_names

Side: TypeAlias = ArrayLike | Sequence[float | None] | None
Bounds: TypeAlias = tuple[Side, Side] | None
_Sides: TypeAlias = tuple[Entries, Entries] | None

_FORM = "(all lower bounds, all upper bounds)"


class Constraints:
    """The rows `C s + D a + c <= 0`. Errors refer to a row by its name."""

    def __init__(self, C: ArrayLike, D: ArrayLike, c: ArrayLike, names: Iterable[str] | None = None) -> None:
        self._C = frozen(as_array("C", C, (count_rows("C", C, "c", c), None), "one row for each constraint"))
        rows = len(self._C)
        self._D = frozen(as_array("D", D, (rows, None), "with as many rows as C"))
        self._c, entries = as_entries("c", c, (rows,), "one entry for each row of C")
        self.expressions = symbolic_only(c=entries)
        self._names = tuple(f"row {row}" for row in range(rows)) if names is None else _as_names(names, rows)
        self._bounds: tuple[_Sides, _Sides] | None = None

    @property
    def C(self) -> Array:
        return self._C

    @property
    def D(self) -> Array:
        return self._D

    @property
    def c(self) -> Array:
        return self._c

    @property
    def names(self) -> tuple[str, ...]:
        return self._names

    @property
    def rows(self) -> Array:
        """`[C D]`, over a stage `(s, a)`."""
        return np.hstack([self._C, self._D])

    @classmethod
    def bounds(cls, state: Bounds = None, action: Bounds = None) -> "Constraints":
        """Bounds `(lower, upper)`. `inf` or `None` is no bound, and one number bounds every entry.

        The rows are the finite upper bounds (states, then actions), then the finite lower bounds.
        """
        given = (_copied("state", state), _copied("action", action))
        sizes = [0 if pair is None else max(np.size(pair[0]), np.size(pair[1])) for pair in given]
        rows = named_bounds(*given, default_names("state", sizes[0]), default_names("action", sizes[1]))
        constraints = cls(rows.C, rows.D, rows.expressions.get("c", rows.c), rows.names)
        constraints._bounds = given
        return constraints

    def for_model(self, state_names: Sequence[str], action_names: Sequence[str]) -> "Constraints":
        """These constraints for a model of the given size, which bounds alone do not always tell."""
        if self._bounds is not None or len(self.c) == 0:
            return named_bounds(*(self._bounds or (None, None)), state_names, action_names)
        states, actions = len(state_names), len(action_names)
        as_array("constraints.C", self.C, (len(self.c), states), "one column for each state")
        as_array("constraints.D", self.D, (len(self.c), actions), "one column for each action")
        return self

    def excesses(self, states: Array, actions: Array, next_states: Array) -> Array:
        """Positive where a step breaks a row. A row on the state alone is checked where the action led."""
        return np.concatenate([states, actions, next_states], axis=-1) @ self._on_steps + self._c

    @cached_property
    def _on_steps(self) -> Array:
        has_action = self._D.any(axis=1)
        return np.vstack([self._C.T * has_action, self._D.T, self._C.T * ~has_action])

    def __repr__(self) -> str:
        return f"<Constraints {list(self.names)}>"


def named_bounds(
    state: Bounds, action: Bounds, state_names: Sequence[str], action_names: Sequence[str]
) -> Constraints:
    states, labels = len(state_names), [*state_names, *action_names]
    both = zip(_limits("state", state, state_names), _limits("action", action, action_names), strict=True)
    lower, lower_entries, upper, upper_entries = map(np.concatenate, both)
    above, below = np.flatnonzero(np.isfinite(upper)), np.flatnonzero(np.isfinite(lower))
    identity = np.eye(len(labels))
    rows = np.vstack([identity[above], 0.0 - identity[below]])
    names = [bound_name(labels[i], False, upper[i]) for i in above]
    names += [bound_name(labels[i], True, lower[i]) for i in below]
    offsets = np.concatenate([0.0 - upper_entries[above], lower_entries[below]])
    return Constraints(rows[:, :states], rows[:, states:], offsets, names)


def bound_name(label: str, is_lower: bool, limit: float) -> str:
    return f"{label} {'>=' if is_lower else '<='} {limit + 0.0:g}"


def renamed(constraints: Constraints, labels: Mapping[str, str]) -> Constraints:
    """With new names for the states and actions that bounds are named after."""
    names = [
        " ".join([labels.get(label, label) if rest[:1] in (["<="], [">="]) else label, *rest])
        for label, *rest in (name.rsplit(" ", 2) for name in constraints.names)
    ]
    return Constraints(constraints.C, constraints.D, constraints.expressions.get("c", constraints.c), names)


def bounds_one_action(constraints: Constraints) -> NDArray[np.bool_]:
    return np.asarray(~constraints.C.any(axis=1) & (np.count_nonzero(constraints.D, axis=1) == 1))


def _as_names(names: Iterable[str], rows: int) -> tuple[str, ...]:
    listed = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else None
    if listed is None or len(listed) != rows or not all(isinstance(name, str) for name in listed):
        raise ArgumentError(f"names must be a list of {rows} strings, one for each row; got {names!r:.80}")
    return listed


def _copied(name: str, bounds: Bounds) -> _Sides:
    if bounds is None:
        return None
    lower, upper = as_sides(name, bounds, _FORM)
    return _bound(name, "lower", none_as(-np.inf, lower)), _bound(name, "upper", none_as(np.inf, upper))


def _bound(name: str, side: str, value: ArrayLike) -> Entries:
    entries = as_scalars(f"{name} {side} bound", value)
    if entries.ndim > 1 and entries.size not in entries.shape:
        raise ArgumentError(
            f"{name} {side} bound has shape {entries.shape}, but bounds cannot differ from step to step; "
            f"give one vector, with an entry for each {name}"
        )
    return entries.ravel() if entries.ndim else entries


def _limits(name: str, bounds: Bounds, labels: Sequence[str]) -> tuple[Array, Entries, Array, Entries]:
    size = len(labels)
    (lower, lower_entries), (upper, upper_entries) = (
        as_entries(
            f"{name} {side} bound",
            limit if limit.ndim else np.full(size, limit),
            (size,),
            f"one entry for each {name}",
            infinite=True,
        )
        for side, limit in zip(
            ("lower", "upper"), _copied(name, bounds) or np.array([-np.inf, np.inf]), strict=True
        )
    )
    for i in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ArgumentError(
            f"no value of {labels[int(i)]} lies between its lower bound {lower[i]:g} and its upper bound "
            f"{upper[i]:g}; give each a lower bound below its upper one, as {_FORM}"
        )
    # For two entries, a pair for each has the shape of (lower, upper).
    if size == 2 and lower[0] < lower[1] and (lower == upper).all():
        raise ArgumentError(
            f"the bounds hold {labels[0]} at {lower[0]:g} and {labels[1]} at {lower[1]:g}; give {_FORM}"
        )
    return lower, lower_entries, upper, upper_entries
