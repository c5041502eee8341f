"""Reader of TOML problem files."""

import codecs
import difflib
import os
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from tubegen.arrays import as_count
from tubegen.errors import ArgumentError
from tubegen.problem.constraints import Bounds, Constraints
from tubegen.problem.polytope import Polytope

FORMAT = 1

_REQUIRED = ("name", "A", "B", "H", "horizon")
_OPTIONAL = (
    *("format", "constraints", "disturbance", "b", "h", "P", "p", "K", "discount", "penalty", "reference"),
    *("terminal_center", "terminal_set", "max_terminal_rows", "learn"),
    *("initial_hessian", "initial_gradient", "initial_offset"),
)
# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}


def read_arguments(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The keyword arguments of `Problem` that the file states."""
    try:
        document = tomllib.loads(_read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ArgumentError(f"not valid TOML: {error}") from None
    version = document.get("format", FORMAT)
    if as_count("format", version) != FORMAT:
        raise ArgumentError(f"format is {version!r}, but this release reads format {FORMAT}; upgrade tubegen")
    _check_keys("the file", document, _REQUIRED, _OPTIONAL)
    document.pop("format", None)
    if "constraints" in document:
        document["constraints"] = _constraints(document["constraints"])
    if "disturbance" in document:
        document["disturbance"] = _disturbance(document["disturbance"])
    if "terminal_center" in document:
        center = document["terminal_center"]
        _check_keys("[terminal_center]", center, (), ("state", "action"))
        document["terminal_center"] = (center.get("state"), center.get("action"))
    return document


def _read_text(path: str | os.PathLike[str]) -> str:
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError("path must be the name of a TOML file")
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise ArgumentError(f"cannot be read: {error.strerror}") from None
    encoding = next((name for marks, name in _BYTE_ORDER_MARKS.items() if raw.startswith(marks)), "utf-8-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ArgumentError(f"line {line} is not UTF-8 text; save the file as UTF-8") from None
    if "\0" in text:
        raise ArgumentError("holds zero bytes, as UTF-16 without a byte-order mark does; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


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


def _constraints(table: Any) -> Constraints:
    rows, bounds = ("C", "D", "c", "names"), ("state", "action")
    _check_keys("[constraints]", table, (), rows + bounds)
    if table.keys().isdisjoint(rows):
        return Constraints.bounds(*(_bounds(kind, table.get(kind)) for kind in bounds))
    if not table.keys().isdisjoint(bounds):
        raise ArgumentError("[constraints] has both bounds and rows; write the bounds as rows of C, D and c")
    _check_keys("[constraints]", table, rows[:3], rows[3:])
    return Constraints(**table)


def _bounds(kind: str, table: Any) -> Bounds:
    if table is None:
        return None
    _check_keys(f"constraints.{kind}", table, (), ("lower", "upper"))
    return table.get("lower", -np.inf), table.get("upper", np.inf)


def _disturbance(table: Any) -> Polytope:
    _check_keys("[disturbance]", table, (), ("lower", "upper", "M", "m", "vertices"))
    if table.keys() == {"lower", "upper"}:
        return Polytope.box(**table)
    if table.keys() == {"M", "m"}:
        return Polytope(**table)
    if table.keys() == {"vertices"}:
        return Polytope.from_vertices(table["vertices"])
    raise ArgumentError("[disturbance] needs exactly one of: lower and upper; M and m; vertices")
