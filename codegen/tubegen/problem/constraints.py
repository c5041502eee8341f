"""Safety constraints on states and actions."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tubegen.arrays import Array, as_array, as_floats, as_pair, frozen
from tubegen.errors import ArgumentError
from tubegen.problem.blocks import Entries, as_entries, holds_casadi, symbolic_only
from tubegen.problem.names import default_names

Bounds: TypeAlias = tuple[ArrayLike, ArrayLike] | None


class Constraints:
    """The rows `C s + D a + c <= 0`. Errors refer to a row by its name."""

    def __init__(self, C: ArrayLike, D: ArrayLike, c: ArrayLike, names: Iterable[str] | None = None) -> None:
        self._C = frozen(as_array("C", C, (None, None), "one row for each constraint"))
        rows = len(self._C)
        self._D = frozen(as_array("D", D, (rows, None), "with as many rows as C"))
        self._c, entries = as_entries("c", c, (rows,), "one entry for each row of C")
        self._expressions = symbolic_only(c=entries)
        self._names = tuple(f"row {row}" for row in range(rows)) if names is None else _as_names(names, rows)
        self._bounds: tuple[Bounds, Bounds] | None = None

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
    def _bounds_one_action(self) -> NDArray[np.bool_]:
        return np.asarray(~self._C.any(axis=1) & (np.count_nonzero(self._D, axis=1) == 1))

    @property
    def _on_transitions(self) -> Array:
        """The rows over `(s, a, s_next)`. A row on the state alone is checked where the action led."""
        has_action = self._D.any(axis=1, keepdims=True)
        return np.hstack([self._C * has_action, self._D, self._C * ~has_action])

    @classmethod
    def bounds(cls, state: Bounds = None, action: Bounds = None) -> "Constraints":
        """Bounds `(lower, upper)`. `inf` is no bound, and one number bounds every entry.

        The rows are the finite upper bounds (states, then actions), then the finite lower bounds.
        """
        given = (_copied("state", state), _copied("action", action))
        sizes = [0 if pair is None else max(np.size(pair[0]), np.size(pair[1])) for pair in given]
        constraints = cls._from_bounds(
            *given, default_names("state", sizes[0]), default_names("action", sizes[1])
        )
        constraints._bounds = given
        return constraints

    @classmethod
    def _from_bounds(
        cls, state: Bounds, action: Bounds, state_names: Sequence[str], action_names: Sequence[str]
    ) -> "Constraints":
        states, labels = len(state_names), [*state_names, *action_names]
        both = zip(_limits("state", state, state_names), _limits("action", action, action_names), strict=True)
        lower, lower_entries, upper, upper_entries = map(np.concatenate, both)
        above, below = np.flatnonzero(np.isfinite(upper)), np.flatnonzero(np.isfinite(lower))
        identity = np.eye(len(labels))
        rows = np.vstack([identity[above], 0.0 - identity[below]])
        names = [cls._bound_name(labels[i], False, upper[i]) for i in above]
        names += [cls._bound_name(labels[i], True, lower[i]) for i in below]
        offsets = np.concatenate([0.0 - upper_entries[above], lower_entries[below]])
        return cls(rows[:, :states], rows[:, states:], offsets, names)

    @staticmethod
    def _bound_name(label: str, is_lower: bool, limit: float) -> str:
        return f"{label} {'>=' if is_lower else '<='} {limit + 0.0:g}"

    def _renamed(self, labels: Mapping[str, str]) -> "Constraints":
        """With new names for the states and actions that bounds are named after."""
        renamed, parts = copy.copy(self), (name.rsplit(" ", 2) for name in self.names)
        renamed._names = tuple(
            " ".join([labels.get(label, label) if rest[:1] in (["<="], [">="]) else label, *rest])
            for label, *rest in parts
        )
        return renamed

    def _sized(self, state_names: Sequence[str], action_names: Sequence[str]) -> "Constraints":
        """These constraints for a model of the given size, which bounds alone do not always tell."""
        if self._bounds is not None or len(self.c) == 0:
            return self._from_bounds(*(self._bounds or (None, None)), state_names, action_names)
        states, actions = len(state_names), len(action_names)
        as_array("constraints.C", self.C, (len(self.c), states), "one column for each state")
        as_array("constraints.D", self.D, (len(self.c), actions), "one column for each action")
        return self

    def __repr__(self) -> str:
        return f"<Constraints {list(self.names)}>"


def _as_names(names: Iterable[str], rows: int) -> tuple[str, ...]:
    listed = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else None
    if listed is None or len(listed) != rows or not all(isinstance(name, str) for name in listed):
        raise ArgumentError(f"names must be a list of {rows} strings, one for each row; got {names!r:.80}")
    return listed


def _copied(name: str, bounds: Bounds) -> Bounds:
    if bounds is None:
        return None
    lower, upper = as_pair(name, bounds, "(lower, upper)")
    return _bound(f"{name} lower bound", lower), _bound(f"{name} upper bound", upper)


def _bound(name: str, value: ArrayLike) -> Entries:
    if not holds_casadi(value):
        return as_floats(name, value)
    from tubegen.problem.parameters import scalar_entries

    entries = scalar_entries(name, value)
    return entries.ravel() if entries.ndim else entries


def _limits(name: str, bounds: Bounds, labels: Sequence[str]) -> tuple[Array, Entries, Array, Entries]:
    size = len(labels)
    (lower, lower_entries), (upper, upper_entries) = (
        as_entries(
            f"{name} {side} bound",
            np.full(size, limit) if np.ndim(limit) == 0 else limit,
            (size,),
            f"one entry for each {name}",
            infinite=True,
        )
        for side, limit in zip(("lower", "upper"), bounds or (-np.inf, np.inf), strict=True)
    )
    for i in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ArgumentError(
            f"no value of {labels[int(i)]} lies between its lower bound {lower[i]:g} and its upper bound "
            f"{upper[i]:g}; give the bounds as (lower, upper)"
        )
    return lower, lower_entries, upper, upper_entries
