"""Cells as numbers, under either decimal mark."""

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.files.cells import quoted

_MISSING = frozenset(("", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "nat", "null", "none", "-"))
_AS_NAN = {spell(cell): "nan" for cell in (*_MISSING, " ") for spell in (str.lower, str.upper, str.title)}
_PLAIN = re.compile(r"[+-]?((\d++\.?\d*+|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '\u2019])\d{3}(\1\d{3})*(?!\1)([.,]\d*)?")
_THOUSANDS_OR_DECIMAL = re.compile(r"\s*[+-]?[1-9]\d{0,2}[.,]\d{3}\s*")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_FORTRAN_EXPONENT = re.compile(r"(?<=\d)d(?=[+-]?\d)")

Lines = Sequence[int] | NDArray[np.int64]


def is_number(cell: str) -> bool:
    """Under either decimal mark."""
    return any(_value(_tidy(cell), decimal) is not None for decimal in ".,")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


class NumberReader:
    """Reads cells that share a decimal mark. Unless that is given, the cells must prove it.

    In 1,234 the comma could as well set off thousands, so the numbers count only after `settle`.
    """

    def __init__(self, decimal: str | None, fix: str) -> None:
        self.mark, self._is_given, self._fix = decimal, decimal is not None, fix
        self._doubts: dict[str, str] = {}  # by mark, the error if that mark is not proven

    def read(self, cells: Sequence[str], lines: Lines, column: int) -> Array:
        """With NaN where a cell is missing."""
        numbers = self._at_once(cells, lines, column)
        if numbers is None:
            numbers = np.array([self._one(*each, column) for each in zip(cells, lines, strict=True)], float)
        return numbers

    def settle(self, likely: str | None) -> None:
        self.mark = self.mark or likely
        for mark, error in self._doubts.items():
            if mark != self.mark:
                raise ArgumentError(error)

    def _at_once(self, cells: Sequence[str], lines: Lines, column: int) -> Array | None:
        """Plain numbers with one mark are left to Python's parser."""
        text = "\0".join(cells)
        marks = [mark for mark in ".," if mark in text]
        if not text.isascii() or "_" in text or len({*marks, *(self.mark or "")}) > 1:
            return None
        plain = text.replace(",", ".").split("\0") if marks == [","] else cells
        if (numbers := _floats(plain)) is None:
            numbers = _floats([_AS_NAN.get(cell, cell) for cell in plain])
        if numbers is None or len(numbers) != len(cells):
            return None
        if marks and self.mark is None:
            marked = [i for i, cell in enumerate(cells) if marks[0] in cell]
            witness = next((i for i in marked if not _THOUSANDS_OR_DECIMAL.fullmatch(cells[i])), marked[0])
            self._one(cells[witness], lines[witness], column)
        return numbers

    def _one(self, written: str, line: int, column: int) -> float:
        if (cell := _tidy(written.strip())) in _MISSING:
            return math.nan

        def no_number(hint: str = "") -> str:
            return (
                f"line {line}, column {column + 1}: {quoted(written.strip())} is not a number{hint}; "
                "write a plain number, or remove the row"
            )

        values = {mark: value for mark in ".," if (value := _value(cell, mark)) is not None}
        if not values:
            raise ArgumentError(no_number())
        if self.mark and self._is_given:
            if self.mark not in values:
                raise ArgumentError(no_number(f" with the decimal mark {self.mark!r}"))
            return values[self.mark]
        mark = next((mark for mark in values if mark in cell), next(iter(values)))
        if _THOUSANDS_OR_DECIMAL.fullmatch(cell):
            meanings = f"{cell.replace(mark, '.')} or {cell.replace(mark, '')}"
            self._doubts.setdefault(mark, f"line {line}: {cell!r} may mean {meanings}; {self._fix}")
        elif mark in cell:
            if self.mark not in (None, mark):
                raise ArgumentError(
                    f"line {line}: {cell!r} has another decimal mark than the numbers before it; "
                    "use one mark in the whole file"
                )
            self.mark = mark
        elif len(values) == 1:  # 1.234.567 is also what a spreadsheet makes of 1.234567
            self._doubts.setdefault(mark, no_number(f" unless the decimal mark is {mark!r}"))
        return values[mark]


def _floats(cells: Sequence[str]) -> Array | None:
    try:
        return np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        return None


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
