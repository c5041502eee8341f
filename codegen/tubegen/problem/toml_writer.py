"""Writer of TOML problem files."""

import json
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from tubegen.errors import ArgumentError
from tubegen.problem import control
from tubegen.problem.constraints import Constraints
from tubegen.problem.polytope import Polytope
from tubegen.problem.toml_file import FORMAT

if TYPE_CHECKING:
    from tubegen.problem.problem import Problem

_TABLES = ("constraints", "disturbance", "terminal_center")


def as_toml(problem: "Problem") -> str:
    """Text that reads back as the same problem. Defaults are left out, so that they follow later edits."""
    if problem._parameters:
        raise ArgumentError(
            f"a problem file cannot hold parameters ({', '.join(problem._parameters)}); "
            "keep this problem in Python, or write its folder with tubegen.generate"
        )
    defaults = control.lqr_blocks(problem.A, problem.B, problem.H, problem.P, problem.K, tolerance=0.0)
    top: dict[str, Any] = {"format": FORMAT}
    for key, value in vars(problem).items():
        is_zero = isinstance(value, np.ndarray | float) and not np.any(value)
        if key.startswith("_") or key in (*_TABLES, *defaults) or value is None:
            continue
        if not is_zero or key in ("A", "B", "H", "P", "K"):
            top[key] = value
        if key == "sampling_time":
            top["continuous"] = False
    sections = [_section("", top), *_constraints(problem)]
    if problem.disturbance is not None:
        sections.append(_section("[disturbance]", _disturbance(problem.disturbance)))
    state, action = problem.terminal_center
    if state.any() or action.any():
        sections.append(_section("[terminal_center]", {"state": state, "action": action}))
    return "\n".join(sections)


def _constraints(problem: "Problem") -> list[str]:
    """The leading rows as bounds, if bounds give just those rows and names, and the others one by one."""
    constraints, names = problem.constraints, problem.state_names + problem.action_names
    rows = np.hstack([constraints.C, constraints.D])
    bounds: dict[str, dict[str, float]] = {}
    count, last = 0, (False, -1)
    for row, offset, name in zip(rows, constraints.c, constraints.names, strict=True):
        axis = int(np.abs(row).argmax())
        is_lower = bool(row[axis] < 0)
        limit = offset if is_lower else 0.0 - offset
        is_bound = np.count_nonzero(row) == 1 and abs(row[axis]) == 1 and (is_lower, axis) > last
        if not is_bound or name != Constraints._bound_name(names[axis], is_lower, limit):
            break
        if is_lower and limit > bounds.get(names[axis], {}).get("upper", np.inf):
            break
        bounds[names[axis]] = {"lower" if is_lower else "upper": limit, **bounds.get(names[axis], {})}
        count, last = count + 1, (is_lower, axis)
    sections = [_section("[constraints.bounds]", bounds)] if bounds else []
    for row, offset, name in zip(rows[count:], constraints.c[count:], constraints.names[count:], strict=True):
        terms = {names[axis]: row[axis] for axis in np.flatnonzero(row)}
        sections.append(
            _section("[[constraints.rows]]", {"name": name, "terms": terms, "upper": 0.0 - offset})
        )
    return sections


def _disturbance(polytope: Polytope) -> dict[str, Any]:
    if polytope.vertices is not None:
        return {"vertices": polytope.vertices}
    if polytope._is_box:
        return dict(zip(("lower", "upper"), polytope._bounding_box, strict=True))
    return {"M": polytope.M, "m": polytope.m}


def _section(heading: str, table: dict[str, Any]) -> str:
    return "".join(f"{line}\n" for line in (heading, *_pairs(table)) if line)


def _pairs(table: dict[str, Any]) -> list[str]:
    return [
        f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else _value(key)} = {_value(value)}"
        for key, value in table.items()
    ]


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_pairs(value)) + " }"
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return "[\n" + "".join(f"    {_value(row)},\n" for row in value) + "]"
    if isinstance(value, np.ndarray | tuple):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, str) and re.search("[\ud800-\udfff]", value):
        raise ArgumentError(f"the name {value!r} is not valid Unicode; give another")
    # TOML spells strings, booleans and finite numbers as JSON does, but for the delete character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
