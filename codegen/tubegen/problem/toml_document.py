"""What all TOML problem files share: their syntax, their format number, their keys and their sets."""

import re
import tomllib
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from tubegen import limits
from tubegen.arrays import as_count, as_floats
from tubegen.errors import ArgumentError
from tubegen.files.storage import PathName, decode, has_undecoded, read_bytes
from tubegen.names import fix_for_key
from tubegen.problem.toml_values import Arrays
from tubegen.sets.polytope import Polytope

FORMAT = 1

_TEXT = r""""(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'"""
_PART = rf"(?:[\w-]++|{_TEXT})[ \t]*+"
_KEY = re.compile(
    rf"(?:^|[{{,])[ \t\[]*+({_PART}(?:\.[ \t]*+{_PART}){{0,{limits.NESTING}}}+)[=\].]", re.MULTILINE
)
_TEXT_OR_COMMENT = re.compile(f"{_TEXT}|#.*")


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
        fix = fix_for_key(key, known, table)
        if key in top_level:
            fix = f"move it above the first [table] if it is not there yet; otherwise {fix}"
        raise ArgumentError(f"{place} has the unknown key {key!r:.80}; {fix}")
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
    _require_short_keys(text)
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise _too_deep("the file") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        if place and has_undecoded(line):
            raise _not_utf8(int(place[1])) from None
        raise ArgumentError(f"not valid TOML: {error!s:.200}{_hint(line, str(error))}") from None
    # In a comment, the code page does not matter.
    if any(map(has_undecoded, _texts(document))):
        lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if has_undecoded(line)]
        raise _not_utf8(next((n for n, line in lines if not line.lstrip().startswith("#")), lines[0][0]))
    return document


def _require_short_keys(text: str) -> None:
    """The parser's time and memory grow with the square of a dotted key's length."""
    count = 0
    for key in _KEY.finditer(text):
        if (parts := _TEXT_OR_COMMENT.sub("", key[1]).count(".") + 1) > limits.NESTING:
            raise _too_deep("line " + str(text.count("\n", 0, key.end()) + 1))
        limits.require_at_most("keys", count := count + parts)


def _texts(value: Any, depth: int = 0) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        if depth > limits.NESTING:
            raise _too_deep("the file")
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            if not isinstance(item, float | int):
                yield from _texts(item, depth + 1)


def _too_deep(place: str) -> ArgumentError:
    return ArgumentError(
        f"{place} nests more than {limits.NESTING} keys or lists, as no problem does; remove them"
    )


def _not_utf8(line: int) -> ArgumentError:
    return ArgumentError(f"line {line} is not UTF-8 text; save the file as UTF-8")


def _hint(line: str, error: str) -> str:
    """The faulty line, and the fix for slips that are common."""
    fixes = {
        "[\u201c\u201d\u2018\u2019\u2212\u00a0]": "use plain quotes, minus signs and spaces",
        "^```": "remove the code fence",
        r"= *-?\d+,\d": "use a decimal point",
        r"(?<![\w.])\.\d|\d\.(?![\w.])": "put a digit on both sides of a decimal point",
        r"\[[^\]]*\d( +-?\d|;)": "write a matrix as [[1, 2], [3, 4]], and a vector as [1, 2]",
        r"\b(True|False|TRUE|FALSE|Inf)\b": "write true, false and inf in lower case",
        r"\b(None|null|NULL)\b": "for no bound write inf or -inf, and otherwise leave the key out",
    }
    code = _TEXT_OR_COMMENT.sub("", line[:1000])
    fix = next((f"; {fix}" for pattern, fix in fixes.items() if re.search(pattern, code)), "")
    if "\\" in line and re.search("Unescaped|hex value|Unicode", error):
        fix = "; use / in paths"
    return f" in {line.strip()!r:.80}{fix}" if line.strip() else ""
