"""Writer of TOML problem files."""

from typing import Any

import numpy as np

from tubegen.errors import ArgumentError
from tubegen.problem.constraints import bound_name
from tubegen.problem.disturbances import enters_directly
from tubegen.problem.lasting_modes import default_blocks, needs_tracking
from tubegen.problem.statement import Statement
from tubegen.problem.toml_document import FORMAT
from tubegen.problem.toml_text import section, set_table

_TABLES = ("constraints", "disturbance", "terminal_center", "blocks", "modes", "replay")


def as_toml(problem: Statement) -> str:
    """Text that reads back as the same problem. Defaults are left out, so that they follow later edits."""
    if problem.blocks.parameters:
        raise ArgumentError(
            f"a problem file cannot hold parameters ({', '.join(problem.blocks.parameters)}); "
            "keep this problem in Python, or write its folder with tubegen.generate"
        )
    if problem.replay:
        raise ArgumentError("a problem file cannot hold a replay tube; write the file of its loop instead")
    defaults = default_blocks(problem, tolerance=0.0)
    defaults += ["Bw"] * enters_directly(problem.Bw)
    top: dict[str, Any] = {"format": FORMAT}
    for key, value in vars(problem).items():
        is_zero = isinstance(value, np.ndarray | float) and not np.any(value)
        if key.startswith("_") or key in (*_TABLES, *defaults) or value is None:
            continue
        if not is_zero or key in ("A", "B", "Bw", "H", "P", "K"):
            top[key] = value
        if key == "sampling_time":
            top["continuous"] = False
    sections = [section("", top), *_constraints(problem)]
    if problem.disturbance is not None:
        sections.append(section("[disturbance]", set_table(problem.disturbance)))
    state, action = problem.terminal_center
    if state.any() or action.any() or (problem.terminal_set is True and needs_tracking(problem)):
        sections.append(section("[terminal_center]", {"state": state, "action": action}))
    return "\n".join(sections)


def _constraints(problem: Statement) -> list[str]:
    """The leading rows as bounds, if bounds give just those rows and names, and the others one by one."""
    constraints, names = problem.constraints, problem.state_names + problem.action_names
    rows = constraints.rows
    bounds: dict[str, dict[str, float]] = {}
    count, last = 0, (False, -1)
    for row, offset, name in zip(rows, constraints.c, constraints.names, strict=True):
        axis = int(np.abs(row).argmax())
        is_lower = bool(row[axis] < 0)
        limit = offset if is_lower else 0.0 - offset
        is_bound = np.count_nonzero(row) == 1 and abs(row[axis]) == 1 and (is_lower, axis) > last
        if not is_bound or name != bound_name(names[axis], is_lower, limit):
            break
        if is_lower and limit > bounds.get(names[axis], {}).get("upper", np.inf):
            break
        bounds[names[axis]] = {"lower" if is_lower else "upper": limit, **bounds.get(names[axis], {})}
        count, last = count + 1, (is_lower, axis)
    sections = [section("[constraints.bounds]", bounds)] if bounds else []
    for row, offset, name in zip(rows[count:], constraints.c[count:], constraints.names[count:], strict=True):
        terms = {names[axis]: row[axis] for axis in np.flatnonzero(row)}
        sections.append(
            section("[[constraints.rows]]", {"name": name, "terms": terms, "upper": 0.0 - offset})
        )
    return sections
