"""What all TOML problem files share: their syntax, their format number, their keys and their sets."""

import difflib
import json
import re
import tomllib
from collections.abc import Collection, Sequence
from typing import Any

from tubegen import limits
from tubegen.arrays import as_count, as_floats
from tubegen.errors import ArgumentError
from tubegen.files.storage import PathName, decode, has_undecoded, read_bytes
from tubegen.problem.toml_values import Arrays
from tubegen.sets.polytope import Polytope

FORMAT = 1


def read_document(path: PathName) -> dict[str, Any]:
    document = _parse(decode(read_bytes(path, limits.FILE_MEGABYTES)))
    version = document.get("format", FORMAT)
    if as_count("format", version) != FORMAT:
        raise ArgumentError(f"format is {version!r}, but this release reads format {FORMAT}; upgrade tubegen")
    return document


def states_a_loop(document: dict[str, Any]) -> bool:
    return "plant" in document and "H" not in document


def is_loop_file(path: PathName) -> bool:
    """A file that cannot be read is left to the reader of problems, to say why."""
    try:
        return states_a_loop(read_document(path))
    except ArgumentError:
        return False


def check_keys(
    place: str,
    table: Any,
    required: Collection[str],
    optional: Collection[str] = (),
    *,
    top_level: Collection[str],
) -> None:
    """`top_level` are the keys that belong above the first table."""
    known = [*required, *optional]
    if not isinstance(table, dict):
        raise ArgumentError(f"{place} must be a table, with keys from: {', '.join(known)}")
    for key in table:
        if key in known:
            continue
        if key in top_level:
            fix = "move it above the first [table]"
        elif close := difflib.get_close_matches(key.lower(), known, n=1):
            fix = f"write {close[0]!r}"
        else:
            fix = f"use keys from: {', '.join(known)}"
        raise ArgumentError(f"{place} has the unknown key {key!r}; {fix}")
    if missing := [key for key in required if key not in table]:
        raise ArgumentError(f"{place} lacks {', '.join(missing)}; add {'them' if missing[1:] else 'it'}")


def read_set(
    place: str, table: Any, values: Arrays, names: Sequence[str], top_level: Collection[str]
) -> Polytope:
    check_keys(f"[{place}]", table, (), ("lower", "upper", "M", "m", "vertices"), top_level=top_level)
    if table.keys() == {"lower", "upper"}:
        box = {key: values.vector(f"{place}.{key}", table[key], names, None) for key in table}
        limits.require_at_most("states", as_floats("lower", box["lower"]).size)
        return Polytope.box(**box)
    if table.keys() == {"M", "m"}:
        return Polytope(values.matrix("M", table["M"], len(names)), values.vector("m", table["m"]))
    if table.keys() == {"vertices"}:
        return Polytope.from_vertices(values.matrix("vertices", table["vertices"], len(names)))
    raise ArgumentError(f"[{place}] needs exactly one of: lower and upper; M and m; vertices")


def is_continuous(table: dict[str, Any]) -> bool:
    """Takes the key out of a table that has `A` and `B`."""
    if "sampling_time" in table and "continuous" not in table:
        raise ArgumentError(
            "sampling_time leaves open what A and B are; add continuous = true if they give ds/dt, "
            "or continuous = false if they give the next state"
        )
    continuous = table.pop("continuous", False)
    if not isinstance(continuous, bool):
        raise ArgumentError(f"continuous must be true or false; got {continuous!r:.80}")
    return continuous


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
