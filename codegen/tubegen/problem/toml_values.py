"""The ways in which a problem file may give an array: inline, in another file, or by name."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tubegen import limits
from tubegen.arrays import Array, as_array, as_floats
from tubegen.errors import ArgumentError
from tubegen.files.matrices import read_matrix
from tubegen.names import as_names, require_name
from tubegen.problem.models import as_state_matrix


class Arrays:
    """Resolves arrays that are inline, or in files in `folder`. A file's header may hold any of `names`."""

    def __init__(self, folder: Path, names: Sequence[str]) -> None:
        self._folder, self.names = folder, tuple(names)

    def state_matrix(self, value: Any) -> Array:
        # A square matrix of two or more rows never has one column, so two is the reading to prefer.
        return as_state_matrix(self.matrix("A", value, 2))

    def columns(self, key: str, value: Any, states: int, count: int | None, kind: str) -> Array:
        matrix = self.matrix(key, value, count)
        return as_array(key, matrix, (states, None), f"a row for each state and a column for each {kind}")

    def matrix(self, key: str, value: Any, columns: int | None) -> Any:
        if not isinstance(value, str):
            return value
        return np.atleast_2d(read_matrix(self._folder, value, key, columns, self.names))

    def weights(self, key: str, value: Any, names: Sequence[str]) -> Any:
        """A square matrix, or its diagonal by name."""
        if isinstance(value, dict):
            return np.diag(by_name(key, value, names, 0.0))
        return self.matrix(key, value, len(names))

    def vector(self, key: str, value: Any, names: Sequence[str] = (), absent: float | None = 0.0) -> Any:
        """`absent` stands for a name that is left out; `None` asks for all."""
        if isinstance(value, dict) and names:
            return by_name(key, value, names, absent)
        if not isinstance(value, str):
            return value
        return read_matrix(self._folder, value, key, None, self.names, len(names))


class Values(Arrays):
    """Resolves the arrays of one file. `A` and `B` come first, since they give the sizes."""

    def __init__(self, document: Mapping[str, Any], folder: Path) -> None:
        stated = [document.get(key) for key in ("state_names", "action_names")]
        super().__init__(folder, [str(name) for names in stated if isinstance(names, list) for name in names])
        self.A = self.state_matrix(document["A"])
        H = self.matrix("H", document["H"], 2)
        actions = len(H) - len(self.A) if isinstance(H, list | np.ndarray) else None
        count = len(stated[1]) if isinstance(stated[1], list) else actions
        self.B = self.columns("B", document["B"], len(self.A), count, "action")
        limits.require_at_most("actions", self.B.shape[1])
        self.states, self.actions = as_names(stated[0], stated[1], *self.B.shape)
        self.names = self.states + self.actions


def by_name(place: str, table: Mapping[str, Any], names: Sequence[str], absent: float | None) -> Array:
    for name in table:
        require_name(place, name, names)
    if absent is None and (missing := [name for name in names if name not in table]):
        raise ArgumentError(f"{place} lacks {', '.join(missing)}; give a number for each")
    return np.array([as_limit(f"{place}.{name}", table.get(name, absent)) for name in names])


def as_limit(place: str, value: Any) -> float:
    """One number, which may be infinite."""
    return float(as_array(place, as_floats(place, value), (), "a single number", infinite=True))
