"""What a serial monitor adds to a table: a time before each line, and a label before each value."""

import re
from collections.abc import Callable
from itertools import islice

from tubegen.files.cell_numbers import is_missing, is_number
from tubegen.files.cells import is_comment

_SAMPLED_LINES = 200
_ARRIVAL = re.compile(r"(\"?)(\d\d:\d\d:\d\d[.:]\d{3}) -?> ?")
_LABEL = r"[^\W\d][^:=,;|\t]{0,60}?"
_VALUE = r"[^\s,;|:=]*(?::\d[\d:.]*)?(?:,\d+(?![^\s,;|]))?"
_PAIR = re.compile(rf">?({_LABEL}) *[:=] *({_VALUE})(?:[\s,;|]+|$)")


def has_arrivals(head: str) -> bool:
    lines = _sample(head)
    return 2 * sum(_ARRIVAL.match(line) is not None for line in lines) > len(lines)


def without_arrivals(block: str) -> tuple[str, list[str]]:
    """The text as the board sent it, and the time of each line."""
    lines = block.split("\n")
    found = list(map(_ARRIVAL.match, lines))
    sent = (each[1] + line[each.end() :] if each else line for line, each in zip(lines, found, strict=True))
    return "\n".join(sent), [each[2] if each else "" for each in found]


def labels_in(head: str) -> list[str]:
    """The labels, if most lines are like `speed:0.5,force:2`."""
    lines = [_pairs(line) for line in _sample(head)]
    labelled = [
        pairs for pairs in lines if any(is_number(cell) or is_missing(cell) for cell in pairs.values())
    ]
    # A table may have more lines of settings above it than rows.
    if 2 * len(labelled) <= len(lines) or not any(lines[-2:]):
        return []
    return list(dict.fromkeys(label for line in head.split("\n") for label in _pairs(line)))


def as_table(labels: list[str]) -> Callable[[str], str]:
    """Rewrites labelled lines with a tab between the values. Any other line becomes a comment."""

    def rewritten(line: str) -> str:
        pairs = _pairs(line)
        return "\t".join([pairs.get(label, "") or "nan" for label in labels]) if pairs else line and "# "

    return lambda block: "\n".join(map(rewritten, block.split("\n")))


def _sample(head: str) -> list[str]:
    lines = (line for line in head.split("\n") if re.search(r"\d", line) and not is_comment(line))
    return list(islice(lines, _SAMPLED_LINES))


def _pairs(line: str) -> dict[str, str]:
    """Nothing, unless the whole line is pairs with a label each."""
    pairs, at, line = {}, 0, line.strip()
    while found := _PAIR.match(line, at):
        if found[1] in pairs:
            return {}
        pairs[found[1]], at = found[2], found.end()
    return pairs if at == len(line) else {}
