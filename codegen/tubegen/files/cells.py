"""Delimited text as rows of cells, and cells as numbers."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.files.storage import legible

DELIMITERS = ("\t", ";", ",", "|", " ")

_MISSING = frozenset(("", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-"))
_PLAIN = re.compile(r"[+-]?((\d++\.?\d*+|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '\u2019])\d{3}(\1\d{3})*(?!\1)([.,]\d*)?")
_THOUSANDS_OR_DECIMAL = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# A spreadsheet's #N/A, #DIV/0! and #### are cells.
_COMMENT = re.compile(r"\s*(%|```|#(?!N/A|[A-Z/0]+[!?]|#+\s*([,;|]|[\t ]+[-\d])))")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_FORTRAN_EXPONENT = re.compile(r"(?<=\d)d(?=[+-]?\d)")


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def is_blank(self) -> bool:
        return not any(self.cells)


def split(text: str, delimiter: str, first_line: int = 1) -> Iterator[Row]:
    if delimiter == " ":
        text = text.replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            # A note may hold a line break, but a quote left open swallows whole rows.
            for cell in cells if reader.line_num + first_line > line + 1 else ():
                if any(part.count(delimiter) >= len(cells) - 1 for part in cell.split("\n")[1:]):
                    raise csv.Error("a quoted cell runs on into the next rows")
            yield Row(line, [cell.strip() for cell in cells])
            line = first_line + reader.line_num
    except csv.Error as error:
        raise ArgumentError(f"line {line}: {error}; close or remove the quotation mark") from None


def folded(name: str) -> str:
    """A name without its letter case, and with one spelling of the gaps between words."""
    plain = unicodedata.normalize("NFKC", name).casefold().replace("\u200b", "")
    return re.sub(r"[\s_]+|(?<=\w)-(?=\w)", " ", plain).strip()


def quoted(cell: str) -> str:
    return f"{legible(cell)!r:.60}"


def is_number(cell: str) -> bool:
    """Under either decimal mark."""
    return any(_value(_tidy(cell), decimal) is not None for decimal in ".,")


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def as_numbers(
    rows: Sequence[Row],
    columns: Sequence[int],
    delimiter: str,
    decimal: str | None,
    fix: str,
    likely: str | None = None,
) -> Array:
    """The cells of some columns, with NaN where one is missing.

    Unless `decimal` is given, the cells decide it, or else the `likely` mark. `fix` tells how to settle it.
    """
    cells = [(row.line, column, _tidy(row.cells[column])) for row in rows for column in columns]
    mark = decimal or _decimal_mark(cells, likely or (None if delimiter == ";" else "."), fix)
    numbers = np.empty(len(cells))
    for index, (line, column, cell) in enumerate(cells):
        value = math.nan if cell in _MISSING else _value(cell, mark)
        if value is None:
            written = rows[index // len(columns)].cells[column]
            hint = f" with the decimal mark {mark!r}" if is_number(cell) else ""
            raise ArgumentError(
                f"line {line}, column {column + 1}: {quoted(written)} is not a number{hint}; "
                "write a plain number, or remove the row"
            )
        numbers[index] = value
    return numbers.reshape(len(rows), len(columns))


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = re.sub("[\u2212\u2013]", "-", re.sub(r"\s", " ", cell)).translate(_FULL_WIDTH)
    cell = cell.lower()
    return _FORTRAN_EXPONENT.sub("e", cell) if "d" in cell else cell


def _value(cell: str, decimal: str) -> float | None:
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    if (grouped := _GROUPED.fullmatch(cell)) and grouped[1] != decimal:
        cell = cell.replace(grouped[1], "")
    if decimal == ",":
        cell = cell.replace(".", "?").replace(",", ".")
    return float(cell) if _PLAIN.fullmatch(cell) else None


def _decimal_mark(cells: Sequence[tuple[int, int, str]], likely: str | None, fix: str) -> str:
    """The mark that the cells prove. In 1,234 the comma could as well set off thousands."""
    proven: set[str] = set()
    doubtful: dict[str, tuple[int, str]] = {}
    for line, _, cell in cells:
        for mark in ".,":
            if mark in proven or mark not in cell:
                continue
            if _THOUSANDS_OR_DECIMAL.fullmatch(cell):
                doubtful.setdefault(mark, (line, cell))
            elif _value(cell, mark) is not None:
                if proven:
                    raise ArgumentError(
                        f"line {line}: {cell!r} has another decimal mark than the numbers before it; "
                        "use one mark in the whole file"
                    )
                proven.add(mark)
    if not proven and likely:
        proven.add(likely)
    for mark, (line, cell) in doubtful.items():
        if mark not in proven:
            raise ArgumentError(
                f"line {line}: {cell!r} may mean {cell.replace(mark, '.')} or {cell.replace(mark, '')}; {fix}"
            )
    return proven.pop() if proven else "."
