"""Reader of TOML problem files."""

from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tubegen import limits
from tubegen.errors import ArgumentError
from tubegen.files.storage import PathName
from tubegen.names import require_name
from tubegen.problem import models
from tubegen.problem.constraints import Bounds, Constraints, named_bounds
from tubegen.problem.disturbances import disturbance_names
from tubegen.problem.toml_document import check_keys, is_continuous, read_document, read_set, states_a_loop
from tubegen.problem.toml_values import Values, as_limit, by_name

_REQUIRED = ("name", "A", "B", "H", "horizon")
_OPTIONAL = (
    *("format", "constraints", "disturbance", "Bw", "b", "h", "P", "p", "K"),
    *("discount", "penalty", "reference"),
    *("terminal_center", "terminal_set", "max_terminal_rows", "learn"),
    *("initial_hessian", "initial_gradient", "initial_offset"),
    *("state_names", "action_names", "sampling_time", "continuous"),
)
_check_keys = partial(check_keys, top_level=(*_REQUIRED, *_OPTIONAL))


def read_arguments(path: PathName) -> dict[str, Any]:
    """The keyword arguments of `Problem` that the file states."""
    document = read_document(path)
    if states_a_loop(document):
        raise ArgumentError("has a [plant], and so states a loop; read it with tubegen.Loop.from_file")
    _check_keys("the file", document, _REQUIRED, _OPTIONAL)
    document.pop("format", None)

    values = Values(document, Path(path).parent)
    states, both = values.states, values.names
    document |= {"A": values.A, "B": values.B}
    entries = states
    if "Bw" in document:
        document["Bw"] = values.columns("Bw", document["Bw"], len(states), None, "disturbance")
        entries = disturbance_names(document["Bw"], states)
    for key, value in document.items():
        if key in ("H", "P", "initial_hessian"):
            document[key] = values.weights(key, value, both if key == "H" else states)
        elif key in ("b", "p", "initial_gradient", "h", "reference"):
            document[key] = values.vector(key, value, both if key in ("h", "reference") else states)
        elif key == "K":
            document[key] = values.matrix(key, value, len(states))
        elif key == "constraints":
            document[key] = _constraints(value, values)
        elif key == "disturbance":
            document[key] = read_set("disturbance", value, values, entries, (*_REQUIRED, *_OPTIONAL))
        elif key == "terminal_center":
            _check_keys("[terminal_center]", value, (), ("state", "action"))
            document[key] = tuple(
                values.vector(f"{key}.{kind}", value.get(kind), names)
                for kind, names in (("state", states), ("action", values.actions))
            )
    return _in_discrete_time(document)


def _in_discrete_time(document: dict[str, Any]) -> dict[str, Any]:
    if is_continuous(document):
        step = document.get("sampling_time")
        document |= models.zero_order_hold(document["A"], document["B"], document.get("b"), step)
    return document


def _constraints(table: Any, values: Values) -> Constraints:
    """The bounds, then the rows by name, then the rows of C, D and c."""
    matrices = ("C", "D", "c", "names")
    _check_keys("[constraints]", table, (), ("bounds", "rows", "state", "action", *matrices))
    parts = [named_bounds(*_bounds(table, values), values.states, values.actions)]
    rows = table.get("rows", [])
    if not isinstance(rows, list):
        raise ArgumentError("constraints.rows must be a list; start each row with [[constraints.rows]]")
    limits.require_at_most("constraints", len(rows))
    parts += [_named_row(f"constraints.rows[{index}]", row, values) for index, row in enumerate(rows)]
    if given := {key: table[key] for key in matrices if key in table}:
        _check_keys("[constraints]", given, matrices[:3], matrices[3:])
        C = values.matrix("C", given["C"], len(values.states))
        D = values.matrix("D", given["D"], len(values.actions))
        stated = Constraints(C, D, values.vector("c", given["c"]), given.get("names"))
        parts.append(stated.for_model(values.states, values.actions))
    C, D, c = (np.concatenate([getattr(part, key) for part in parts]) for key in "CDc")
    return Constraints(C, D, c, [name for part in parts for name in part.names])


def _bounds(table: dict[str, Any], values: Values) -> tuple[Bounds, Bounds]:
    if "bounds" not in table:
        state = _bounds_of("state", table.get("state", {}), values.states, values)
        return state, _bounds_of("action", table.get("action", {}), values.actions, values)
    if "state" in table or "action" in table:
        raise ArgumentError("[constraints] has bounds both by name and as state or action; use one form")
    if not isinstance(table["bounds"], dict):
        raise ArgumentError(
            "constraints.bounds must be a table, with lines like x = { lower = 0, upper = 1 }"
        )
    for name, sides in table["bounds"].items():
        if name not in values.names and name in (*_REQUIRED, *_OPTIONAL):
            _check_keys("[constraints.bounds]", {name: sides}, ())
        require_name("[constraints.bounds]", name, values.names)
    lower, upper = np.transpose(
        [_sides(f"constraints.bounds.{name}", table["bounds"].get(name, {})) for name in values.names]
    )
    states = len(values.states)
    return (lower[:states], upper[:states]), (lower[states:], upper[states:])


def _bounds_of(kind: str, table: Any, names: tuple[str, ...], values: Values) -> Bounds:
    _check_keys(f"constraints.{kind}", table, (), ("lower", "upper"))
    lower, upper = (
        values.vector(f"constraints.{kind}.{side}", table.get(side, absent), names, absent)
        for side, absent in (("lower", -np.inf), ("upper", np.inf))
    )
    return lower, upper


def _sides(place: str, table: Any, required: Collection[str] = ()) -> tuple[float, float]:
    _check_keys(place, table, required, ("lower", "upper"))
    lower = as_limit(f"{place}.lower", table.get("lower", -np.inf))
    return lower, as_limit(f"{place}.upper", table.get("upper", np.inf))


def _named_row(place: str, table: Any, values: Values) -> Constraints:
    """`lower <= terms' (s, a) <= upper`, as one row for each finite side."""
    lower, upper = _sides(place, table, ("name", "terms"))
    name = table["name"]
    if not isinstance(name, str) or not isinstance(table["terms"], dict):
        raise ArgumentError(f'{place} must have a name like "load", and terms like {{ x = 1, y = -2 }}')
    if lower > upper or lower == np.inf or upper == -np.inf or (lower, upper) == (-np.inf, np.inf):
        raise ArgumentError(f"{place} ({name}) needs a finite lower or upper, with lower at most upper")
    terms = by_name(f"{place}.terms", table["terms"], values.names, 0.0)
    finite = np.isfinite([upper, lower])
    C, D = np.hsplit(np.array([terms, 0.0 - terms])[finite], [len(values.states)])
    names = [f"{name} (upper)", f"{name} (lower)"] if finite.all() else [name]
    return Constraints(C, D, np.array([0.0 - upper, lower])[finite], names)
