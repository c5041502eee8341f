"""Reader of TOML problem files."""

import difflib
import json
import os
import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from tubegen.arrays import as_count, as_floats
from tubegen.data.files import decode, has_undecoded, read_bytes
from tubegen.errors import ArgumentError
from tubegen.problem import limits, models
from tubegen.problem.constraints import Bounds, Constraints
from tubegen.problem.polytope import Polytope
from tubegen.problem.toml_values import Values, as_limit, by_name, require_name

FORMAT = 1

_REQUIRED = ("name", "A", "B", "H", "horizon")
_OPTIONAL = (
    *("format", "constraints", "disturbance", "b", "h", "P", "p", "K", "discount", "penalty", "reference"),
    *("terminal_center", "terminal_set", "max_terminal_rows", "learn"),
    *("initial_hessian", "initial_gradient", "initial_offset"),
    *("state_names", "action_names", "sampling_time", "continuous"),
)


def read_arguments(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The keyword arguments of `Problem` that the file states."""
    document = _parse(decode(read_bytes(path, limits.FILE_MEGABYTES)))
    version = document.get("format", FORMAT)
    if as_count("format", version) != FORMAT:
        raise ArgumentError(f"format is {version!r}, but this release reads format {FORMAT}; upgrade tubegen")
    _check_keys("the file", document, _REQUIRED, _OPTIONAL)
    document.pop("format", None)

    values = Values(document, Path(path).parent)
    states, both = values.states, values.names
    document |= {"A": values.A, "B": values.B}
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
            document[key] = _disturbance(value, values)
        elif key == "terminal_center":
            _check_keys("[terminal_center]", value, (), ("state", "action"))
            document[key] = tuple(
                values.vector(f"{key}.{kind}", value.get(kind), names)
                for kind, names in (("state", states), ("action", values.actions))
            )
    return _in_discrete_time(document)


def _parse(text: str) -> dict[str, Any]:
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        if place and has_undecoded(line):
            raise _not_utf8(int(place[1])) from None
        raise ArgumentError(f"not valid TOML: {error}{_hint(line)}") from None
    # In a comment, the code page does not matter.
    if has_undecoded(json.dumps(document, ensure_ascii=False, default=str)):
        lines = enumerate(text.split("\n"), 1)
        number = next(n for n, line in lines if has_undecoded(line) and not line.lstrip().startswith("#"))
        raise _not_utf8(number)
    return document


def _not_utf8(line: int) -> ArgumentError:
    return ArgumentError(f"line {line} is not UTF-8 text; save the file as UTF-8")


def _hint(line: str) -> str:
    """The faulty line, and the fix for slips that are common."""
    fixes = {
        "[\u201c\u201d\u2018\u2019\u2212\u00a0]": "use plain quotes, minus signs and spaces",
        "^```": "remove the code fence",
        r"= *-?\d+,\d": "use a decimal point",
        r"(?<![\w.])\.\d|\d\.(?![\w.])": "put a digit on both sides of a decimal point",
        r"\[[^\]]*\d( +-?\d|;)": "write a matrix as [[1, 2], [3, 4]]",
        r"\b(True|False|TRUE|FALSE|Inf)\b": "write true, false and inf in lower case",
        r"\\": "use / in paths",
    }
    fix = next((f"; {fix}" for pattern, fix in fixes.items() if re.search(pattern, line[:1000])), "")
    return f" in {line.strip()!r:.80}{fix}" if line.strip() else ""


def _in_discrete_time(document: dict[str, Any]) -> dict[str, Any]:
    if "sampling_time" in document and "continuous" not in document:
        raise ArgumentError(
            "sampling_time leaves open what A and B are; add continuous = true if they give ds/dt, "
            "or continuous = false if they give the next state"
        )
    continuous = document.pop("continuous", False)
    if not isinstance(continuous, bool):
        raise ArgumentError(f"continuous must be true or false; got {continuous!r:.80}")
    if continuous:
        step = document.get("sampling_time")
        document |= models.zero_order_hold(document["A"], document["B"], document.get("b"), step)
    return document


def _check_keys(place: str, table: Any, required: Collection[str], optional: Collection[str] = ()) -> None:
    known = [*required, *optional]
    if not isinstance(table, dict):
        raise ArgumentError(f"{place} must be a table, with keys from: {', '.join(known)}")
    for key in table:
        if key in known:
            continue
        if key in (*_REQUIRED, *_OPTIONAL):
            fix = "move it above the first [table]"
        elif close := difflib.get_close_matches(key.lower(), known, n=1):
            fix = f"write {close[0]!r}"
        else:
            fix = f"use keys from: {', '.join(known)}"
        raise ArgumentError(f"{place} has the unknown key {key!r}; {fix}")
    if missing := [key for key in required if key not in table]:
        raise ArgumentError(f"{place} lacks {', '.join(missing)}; add {'them' if missing[1:] else 'it'}")


def _constraints(table: Any, values: Values) -> Constraints:
    """The bounds, then the rows by name, then the rows of C, D and c."""
    matrices = ("C", "D", "c", "names")
    _check_keys("[constraints]", table, (), ("bounds", "rows", "state", "action", *matrices))
    parts = [Constraints._from_bounds(*_bounds(table, values), values.states, values.actions)]
    rows = table.get("rows", [])
    if not isinstance(rows, list):
        raise ArgumentError("constraints.rows must be a list; start each row with [[constraints.rows]]")
    limits.require_at_most("constraints", len(rows))
    parts += [_named_row(f"constraints.rows[{index}]", row, values) for index, row in enumerate(rows)]
    if given := {key: table[key] for key in matrices if key in table}:
        _check_keys("[constraints]", given, matrices[:3], matrices[3:])
        C, D = (
            values.matrix("C", given["C"], len(values.states)),
            values.matrix("D", given["D"], len(values.actions)),
        )
        stated = Constraints(C, D, values.vector("c", given["c"]), given.get("names"))
        parts.append(stated._sized(values.states, values.actions))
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


def _disturbance(table: Any, values: Values) -> Polytope:
    _check_keys("[disturbance]", table, (), ("lower", "upper", "M", "m", "vertices"))
    if table.keys() == {"lower", "upper"}:
        box = {key: values.vector(f"disturbance.{key}", table[key], values.states, None) for key in table}
        limits.require_at_most("states", as_floats("lower", box["lower"]).size)
        return Polytope.box(**box)
    if table.keys() == {"M", "m"}:
        return Polytope(values.matrix("M", table["M"], len(values.states)), values.vector("m", table["m"]))
    if table.keys() == {"vertices"}:
        return Polytope.from_vertices(values.matrix("vertices", table["vertices"], len(values.states)))
    raise ArgumentError("[disturbance] needs exactly one of: lower and upper; M and m; vertices")
