"""A log's header, and the search for it by the names that it must hold."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

from tubegen.errors import ArgumentError
from tubegen.files.cells import DELIMITERS, folded, is_comment, quoted, split
from tubegen.files.storage import legible

NAMING_FIX = "name the columns so, or map them with the option columns (--column NAME=HEADER)"

_SEARCHED_LINES = 200
_DATA = re.compile(r"(^|[\s,;|\"])[+\u2212-]?\.?\d.*[\s,;|\"][+\u2212-]?\.?\d")
_WITH_UNIT = re.compile(r"(.+?) ?[\[(]([^\[\]()]*)[\])]")
_PATH = re.compile(r"\S*[/.:\\]([^/.:\\]+)")


def is_column_number(name: str) -> bool:
    return re.fullmatch(r"-?[0-9]{1,9}", name) is not None


def without_unit(cell: str) -> str:
    found = _WITH_UNIT.fullmatch(plain := " ".join(unicodedata.normalize("NFKC", cell).split()))
    return found[1] if found else plain


def name_and_unit(cell: str) -> tuple[str, str]:
    """`Time [ms]` gives `time` and `ms`."""
    found = _WITH_UNIT.fullmatch(name := folded(cell))
    return (found[1], found[2]) if found else (name, "")


def spellings(cell: str) -> tuple[str, str, str, str]:
    """The names that choose a column, nearest first. The last makes `speed` of `/cart/speed`."""
    bare = name_and_unit(cell)[0]
    path = _PATH.fullmatch(without_unit(cell)[-200:])
    return cell, folded(cell), bare, folded(path[1]) if path else bare


@dataclass
class Header:
    line: int  # 0 if no line holds the cells
    cells: list[str]
    delimiter: str
    taken: set[int] = field(default_factory=set)

    def take(self, names: Sequence[str], paths: bool = False) -> list[int | None]:
        """The free column of each name. An exact match comes first, so `v` and `V` can be told apart."""
        found: list[int | None] = [None] * len(names)
        spelt = [spellings(cell) for cell in self.cells]
        for level in range(4 if paths else 3):
            cells, wanted = [each[level] for each in spelt], list(map(folded, names) if level else names)
            waiting = [index for index, column in enumerate(found) if column is None]
            for index in waiting:
                matches = [i for i, cell in enumerate(cells) if cell == wanted[index] and i not in self.taken]
                if matches and (matches[1:] or sum(wanted[i] == wanted[index] for i in waiting) > 1):
                    raise ArgumentError(
                        f"{self.place}{names[index]!r} and {quoted(self.cells[matches[-1]])} "
                        "match in more than one way; give each column a name of its own, or choose one with "
                        "the option columns (--column NAME=HEADER)"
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

    def with_numbered(self, wanted: Sequence[str], titled: Iterable[int | None]) -> list[int]:
        """The column of each that is wanted, given the columns of those that are not numbers."""
        remaining = (column for column in titled if column is not None)
        return [self.take_numbered(name) if is_column_number(name) else next(remaining) for name in wanted]

    @property
    def place(self) -> str:
        return f"line {self.line}: " if self.line else ""

    def require_all(self, names: Sequence[str], columns: Sequence[int | None]) -> None:
        if missing := [name for name, column in zip(names, columns, strict=True) if column is None]:
            raise ArgumentError(
                f"{self.place}the header lacks {', '.join(missing)} (its other columns: "
                f"{', '.join(self.unused) or 'none':.1000}); {NAMING_FIX}"
            )

    @property
    def free(self) -> list[int]:
        return [column for column in range(len(self.cells)) if column not in self.taken]

    @property
    def unused(self) -> list[str]:
        return [legible(self.cells[column]) for column in self.free if self.cells[column]]


def find_header(text: str, names: Sequence[str], paths: bool) -> tuple[Header, list[int | None]] | None:
    """The line above the data that has all of `names`, or else the most of them, and their columns."""
    lines = text.split("\n", _SEARCHED_LINES + 5)
    nearest: tuple[Header, list[int | None]] | None = None
    full: tuple[Header, list[int | None]] | None = None
    for header in _candidates(lines):
        if full and any(_DATA.search(line) for line in lines[full[0].line : header.line - 1]):
            break
        if full and header.line == full[0].line:
            continue
        columns = header.take(names, paths)
        if None not in columns:  # it may yet prove to be a title that lists the names
            full = header, columns
        elif header.taken and (nearest is None or len(header.taken) > len(nearest[0].taken)):
            nearest = header, columns
    return full or nearest


def _candidates(lines: Sequence[str]) -> Iterator[Header]:
    for number, line in enumerate(islice(lines, _SEARCHED_LINES), 1):
        # numpy.savetxt writes the header as a comment.
        bare = line.lstrip(" ").lstrip("#%")
        for delimiter in DELIMITERS:
            cells = next(split(bare, delimiter, number)).cells if delimiter in bare else []
            # Spaces set off the columns only if a line below has as many.
            if cells and (delimiter != " " or _next_has_as_many(lines[number : number + 5], cells)):
                yield Header(number, cells, delimiter)


def _next_has_as_many(lines: Sequence[str], cells: Sequence[str]) -> bool:
    count = len([cell for cell in cells if cell])
    return any(len(line.split()) == count for line in lines if not is_comment(line))
