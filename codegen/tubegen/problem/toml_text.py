"""Tables and sets as TOML text."""

import json
import re
import textwrap
from typing import Any

import numpy as np

from tubegen.errors import ArgumentError
from tubegen.sets.polytope import Polytope


def set_table(polytope: Polytope) -> dict[str, Any]:
    return (
        dict(zip(("lower", "upper"), polytope.bounding_box, strict=True))
        if polytope.is_box
        else polytope.stated
    )


def section(heading: str, table: dict[str, Any]) -> str:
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
    if isinstance(value, list):  # of many numbers
        lines = textwrap.wrap(", ".join(map(_value, value)), 104, break_on_hyphens=False)
        return "[\n" + "".join(f"    {line}\n" for line in lines) + "]"
    if isinstance(value, np.ndarray | tuple):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, str) and re.search("[\ud800-\udfff]", value):
        raise ArgumentError(f"the name {value!r} is not valid Unicode; give another")
    if isinstance(value, float) and np.isinf(value):
        return str(float(value))
    # TOML spells strings, booleans and finite numbers as JSON does, but for the delete character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
