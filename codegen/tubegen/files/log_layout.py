"""Finds a log's table from its numbers alone, where no name points to a header."""

import re
from collections.abc import Sequence
from itertools import islice
from statistics import median_high

from tubegen.errors import ArgumentError
from tubegen.files.cell_numbers import is_missing, is_number
from tubegen.files.cell_times import SECONDS, is_time
from tubegen.files.cells import DELIMITERS, Row, folded, is_comment, quoted, split
from tubegen.files.log_header import Header, is_column_number

_SAMPLED_LINES = 500
_UNIT = re.compile(
    r"[\[(].*[\])]|[^(\[]*[%\u00b0/][^(\[]*|deg ?[cf]?|[mk]?([vawnmg]|pa|bar|hz)|[ckf-]|rpm|rad|"
)


def is_unit(cell: str) -> bool:
    return _UNIT.fullmatch(folded(cell)) is not None or folded(cell) in SECONDS


def find_layout(text: str) -> tuple[Header, int]:
    """The header, and the count of lines above the rows. Without one, numbers stand in for it, at line 0."""
    lines = text.split("\n")
    sample = list(islice((line for line in lines if line.strip() and not is_comment(line)), _SAMPLED_LINES))
    if not sample:
        raise ArgumentError("is empty; give a row for each step")
    delimiter = _delimiter(sample)
    rows = [cells for line in sample if any(map(_is_value, cells := _cells(line, delimiter)))]
    width = median_high(map(_width, rows))
    numeric = [
        i for i in range(width) if 2 * sum(any(map(_is_value, r[i : i + 1])) for r in rows) > len(rows)
    ]
    first = _first_data(lines, delimiter, numeric)
    header = _header(lines, first, delimiter, numeric)
    # A sparse last column counts if the other rows keep a place for it.
    full = median_high(len(cells) for cells in rows)
    width = max(width, *(min(_width(cells), full) for cells in rows))
    return (
        (header, header.line) if header else (Header(0, [str(i + 1) for i in range(width)], delimiter), first)
    )


def _cells(line: str, delimiter: str) -> list[str]:
    return next(split(line, delimiter), Row(0, [])).cells


def _width(cells: Sequence[str]) -> int:
    return max((i for i, cell in enumerate(cells, 1) if cell), default=0)


def _is_value(cell: str) -> bool:
    return is_number(cell) or (cell[:1].isdigit() and is_time(cell))


def _delimiter(sample: Sequence[str]) -> str:
    """The first that sets numbers free in most lines, and leaves no two of them in one cell."""

    def parts_well(cells: Sequence[str]) -> bool:
        merged = (cell and not is_number(cell) and all(map(is_number, cell.split())) for cell in cells)
        return len(cells) > 1 and any(map(is_number, cells)) and not any(merged)

    counts = [sum(parts_well(_cells(line, delimiter)) for line in sample) for delimiter in DELIMITERS]
    if not any(counts):
        raise ArgumentError(
            f"has no columns of numbers (it starts {quoted(sample[0])}); give a row for each step, and set "
            "its cells apart by commas, semicolons, tabs or spaces"
        )
    return next(mark for mark, count in zip(DELIMITERS, counts, strict=True) if 2 * count > max(counts))


def _first_data(lines: Sequence[str], delimiter: str, numeric: Sequence[int]) -> int:
    """The first line of numbers, or a damaged one just above it, which must not pass for a header."""

    def filled(index: int) -> list[str]:
        cells = _cells(lines[index], delimiter) if index >= 0 and not is_comment(lines[index]) else []
        is_full = numeric and len(cells) > numeric[-1]
        return [cells[i] for i in numeric if is_full and not is_missing(cells[i])]

    def is_damaged(index: int) -> bool:
        # Titles may be whole numbers, but then no other titles stand above them.
        values = [cell for cell in filled(index) if _is_value(cell)]
        return bool(values) and (
            not all(map(is_column_number, values)) or len(filled(index - 1)) == len(numeric)
        )

    for first in range(len(lines)):
        if (cells := filled(first)) and all(map(_is_value, cells)):
            while is_damaged(first - 1):
                first -= 1
            return first
    raise ArgumentError("has no row of plain numbers; give a row for each step, and a column for each signal")


def _header(lines: Sequence[str], first: int, delimiter: str, numeric: Sequence[int]) -> Header | None:
    if _counts_columns(lines, first, delimiter):
        return Header(first + 1, _cells(lines[first], delimiter), delimiter)
    found = None
    for index in reversed(range(first)):
        # numpy.savetxt writes the header as a comment.
        cells = _cells(lines[index].lstrip(" ").lstrip("#%"), delimiter)
        if not any(cells):
            continue
        # Spaces also set off the words of a title, so there the count must be exact.
        fits = delimiter != " " or _width(cells) == _width(_cells(lines[first], delimiter))
        if not fits or _width(cells) <= numeric[-1]:
            break
        found = Header(index + 1, cells, delimiter)
        if not all(map(is_unit, cells)):
            break
    return found


def _counts_columns(lines: Sequence[str], first: int, delimiter: str) -> bool:
    """Whether the first row of numbers is a header such as 1,2,3, above numbers of another kind."""
    cells = _cells(lines[first], delimiter)
    titles = [cell for cell in cells if cell]
    below = (cell for line in lines[first + 1 : first + 4] for cell in _cells(line, delimiter) if cell)
    is_topmost = not any(line.strip() for line in lines[:first])
    if not is_topmost or len(titles) < 2 or all(map(is_column_number, below)):
        return False
    if titles == [str(i) for i in range(len(titles))]:
        if cells[0]:
            raise ArgumentError(
                f"line {first + 1}: {quoted(lines[first])} may be a header that counts from 0, or data; "
                "remove the line, or write its 0 as 0.0"
            )
        return True
    return titles == [str(i + 1) for i in range(len(titles))]
