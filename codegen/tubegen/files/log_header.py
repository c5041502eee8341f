"""Finds a log's header, and with it the encoding, the delimiter and the columns."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

from tubegen.errors import ArgumentError
from tubegen.files.cells import DELIMITERS, Row, folded, quoted, split
from tubegen.files.storage import decode, has_undecoded, legible

_SEARCHED_LINES = 200
# One of these is used only if it spells the wanted names. Numbers read the same in all.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp850", "mac_roman", "cp932", "gbk", "cp949")
_DATA = re.compile(r"(^|[\s,;|\"])[+\u2212-]?\.?\d.*[\s,;|\"][+\u2212-]?\.?\d")
_WITH_UNIT = re.compile(r"(.+?) ?[\[(]([^\[\]()]*)[\])]")


def is_column_number(name: str) -> bool:
    return re.fullmatch(r"-?[0-9]{1,9}", name) is not None


def without_unit(cell: str) -> str:
    found = _WITH_UNIT.fullmatch(plain := " ".join(unicodedata.normalize("NFKC", cell).split()))
    return found[1] if found else plain


def name_and_unit(cell: str) -> tuple[str, str]:
    """`Time [ms]` gives `time` and `ms`."""
    found = _WITH_UNIT.fullmatch(name := folded(cell))
    return (found[1], found[2]) if found else (name, "")


@dataclass
class Header:
    line: int  # 0 if no line holds the cells
    cells: list[str]
    delimiter: str
    taken: set[int] = field(default_factory=set)

    def take(self, names: Sequence[str]) -> list[int | None]:
        """The free column of each name. An exact match comes first, so `v` and `V` can be told apart."""
        found: list[int | None] = [None] * len(names)
        spellings = (
            (self.cells, list(names)),
            ([folded(cell) for cell in self.cells], [folded(name) for name in names]),
            ([name_and_unit(cell)[0] for cell in self.cells], [folded(name) for name in names]),
        )
        for cells, wanted in spellings:
            waiting = [index for index, column in enumerate(found) if column is None]
            for index in waiting:
                matches = [i for i, cell in enumerate(cells) if cell == wanted[index] and i not in self.taken]
                if matches and (matches[1:] or sum(wanted[i] == wanted[index] for i in waiting) > 1):
                    raise ArgumentError(
                        f"line {self.line}: {names[index]!r} and {quoted(self.cells[matches[-1]])} "
                        "match in more than one way; give each column a name of its own"
                    )
                if matches:
                    found[index] = matches[0]
                    self.taken.add(matches[0])
        return found

    def take_any(self, names: Iterable[str]) -> list[int]:
        return [column for column in self.take(list(names)) if column is not None]

    def take_named(self, name: str, option: str) -> int:
        for column in self.take_any([name]):
            return column
        if is_column_number(name):
            return self.take_numbered(name)
        raise ArgumentError(f"{option} is {name!r}, but the free columns are: {', '.join(self.unused)}")

    def take_numbered(self, number: str) -> int:
        """The column that has this number as its title, or else as its place."""
        width = max(i for i, cell in enumerate(self.cells, 1) if cell)
        column = self.cells.index(number) if number in self.cells else int(number) - 1
        if not 0 <= column < width:
            raise ArgumentError(f"has no column {number}; columns count from 1, here up to {width}")
        if column in self.taken:
            raise ArgumentError(
                f"column {column + 1} ({quoted(self.cells[column])}) is chosen twice; choose each column once"
            )
        self.taken.add(column)
        return column

    @property
    def unused(self) -> list[str]:
        return [legible(cell) for i, cell in enumerate(self.cells) if cell and i not in self.taken]


def find_header(
    raw: bytes, names: Sequence[str], encoding: str | None
) -> tuple[Header, list[int], list[Row]]:
    """The line above the data that has all of `names`, their columns, and the rows below it."""
    nearest: tuple[Header, list[int | None]] | None = None
    for text in _readings(raw, encoding):
        lines = text.split("\n", _SEARCHED_LINES)
        full: tuple[Header, list[int]] | None = None
        for header in _candidates(lines):
            if full and any(_DATA.search(line) for line in lines[full[0].line : header.line - 1]):
                break
            if full and header.line == full[0].line:
                continue
            columns = header.take(names)
            if None not in columns:  # it may yet prove to be a title that lists the names
                full = header, [column for column in columns if column is not None]
            elif header.taken and (nearest is None or len(header.taken) > len(nearest[0].taken)):
                nearest = header, columns
        if full:
            header = full[0]
            return *full, list(split("\n".join(lines[header.line :]), header.delimiter, header.line + 1))
    fix = "name the columns so, or map them with the option columns (--column NAME=HEADER)"
    if has_undecoded(text := decode(raw, encoding)):
        fix += ". The file is not UTF-8, so give its encoding (--encoding)"
    if not text.strip():
        raise ArgumentError("is empty; give a header and a row for each step")
    if nearest is None:
        first = text.strip().partition("\n")[0]
        raise ArgumentError(f"has no header with {', '.join(names)} (it starts {quoted(first)}); {fix}")
    header, columns = nearest
    missing = [name for name, column in zip(names, columns, strict=True) if column is None]
    raise ArgumentError(
        f"line {header.line}: the header lacks {', '.join(missing)} "
        f"(its other columns: {', '.join(header.unused) or 'none'}); {fix}"
    )


def _readings(raw: bytes, encoding: str | None) -> Iterator[str]:
    yield (text := decode(raw, encoding))
    if encoding is None and has_undecoded(text):
        for page in _CODE_PAGES:
            yield decode(raw, page)


def _candidates(lines: Sequence[str]) -> Iterator[Header]:
    for number, line in enumerate(islice(lines, _SEARCHED_LINES), 1):
        # numpy.savetxt writes the header as a comment.
        bare = line.lstrip(" ").lstrip("#%")
        for delimiter in DELIMITERS:
            cells = next(split(bare, delimiter, number)).cells if delimiter in bare else []
            # Spaces set off the columns only if the next line has as many.
            if cells and (delimiter != " " or _next_has_as_many(lines[number : number + 5], cells)):
                yield Header(number, cells, delimiter)


def _next_has_as_many(lines: Sequence[str], cells: Sequence[str]) -> bool:
    following = next((line for line in lines if line.strip()), "")
    return len(following.split()) == len([cell for cell in cells if cell])
