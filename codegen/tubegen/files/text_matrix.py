"""A matrix in delimited text."""

import re
from collections.abc import Sequence

import numpy as np

from tubegen import limits
from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.files.cell_numbers import NumberReader, is_missing, is_number
from tubegen.files.cells import DELIMITERS, Row, folded, is_comment, quoted, split

_DECIMAL_FIX = "write it with a decimal point and a fourth decimal, or with no mark"
_STARTS_AS_NUMBER = re.compile(r"[\s\"\[]*[+\u2212-]?[.,]?\d")
_ONE_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")


def parse_matrix(text: str, columns: int | None, names: Sequence[str], entries: int | None) -> Array:
    """The expected size tells decimal commas from delimiters. Labels must keep the order of `names`."""
    lines = ["" if is_comment(line) else line for line in text.split("\n")]
    filled = [line.strip() for line in lines if re.search(r"\d|inf", line, re.IGNORECASE)]
    if not filled:
        raise ArgumentError("holds no numbers; write one row of the matrix on each line")
    numeric = [line for line in filled if _STARTS_AS_NUMBER.match(line)] or filled[-1:]
    if entries is not None:  # a vector is one column or one row
        columns = 1 if len(numeric) > 1 else entries or None
    delimiter = _delimiter(numeric, columns)
    rows = [row for row in split("\n".join(lines), delimiter) if any(row.cells)]
    first = 0
    while first < len(rows) and _is_heading(rows[first]) and not _may_be_an_entry(*rows[first : first + 2]):
        _require_order(rows[first].cells, names, "columns")
        first += 1
    if not (rows := rows[first:]):
        raise ArgumentError("holds no row of numbers; write one row of the matrix on each line")
    for row in rows:
        while not row.cells[-1]:
            row.cells.pop()
        if len(row.cells) != len(rows[0].cells):
            raise ArgumentError(
                f"line {row.line} has {len(row.cells)} entries, but line {rows[0].line} has "
                f"{len(rows[0].cells)}; fill every cell of the matrix, and leave nothing else below it"
            )
    limits.require_at_most("entries", len(rows) * len(rows[0].cells))
    margin = 0
    while margin < len(rows[0].cells) - 1 and all(_is_label(row.cells[margin]) for row in rows):
        _require_order([row.cells[margin] for row in rows], names, "rows")
        margin += 1
    reader, numbers = NumberReader(None, _DECIMAL_FIX), [row.line for row in rows]
    by_column = list(enumerate(zip(*(row.cells for row in rows), strict=True)))[margin:]
    matrix = np.column_stack([reader.read(cells, numbers, column) for column, cells in by_column])
    reader.settle(None if delimiter == ";" else ".")
    for i, j in np.argwhere(np.isnan(matrix)):
        raise ArgumentError(
            f"line {rows[i].line}, column {margin + j + 1}: {quoted(rows[i].cells[margin + j])} is not a "
            "number; write 0 for a zero, and leave out any index column"
        )
    return matrix


def _delimiter(lines: Sequence[str], columns: int | None) -> str:
    if all(map(_ONE_DECIMAL_COMMA.fullmatch, lines)) and any("," in line for line in lines):
        if columns == 1 or any(re.search(r",0\d", line) for line in lines):
            return ";"
        if columns is None and all("," in line for line in lines):
            raise ArgumentError(
                f"{lines[0]!r} may be one number or two; use decimal points, as in 1.0,2.0 or 1.2"
            )

    for delimiter in DELIMITERS:
        cells = [cell for cell in next(split(lines[-1], delimiter)).cells if cell]
        if len(cells) > 1 and all(map(is_number, cells[1:])):
            return delimiter
    # One column, or a fault that the likeliest delimiter will show.
    return next((mark for mark in DELIMITERS if mark in lines[-1]), ",")


def _is_label(cell: str) -> bool:
    is_entry = is_number(cell) or is_missing(cell) or cell.startswith("#") or _STARTS_AS_NUMBER.match(cell)
    return not cell or not is_entry


def _is_heading(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    return _is_label(filled[0]) and not any(map(is_number, filled))


def _may_be_an_entry(row: Row, below: Row | None = None) -> bool:
    """Right above a single column, "about 0.5" is no title."""
    is_column = below is not None and below.line == row.line + 1 and len(below.cells) == 1
    return is_column and re.search(r"\s[+-]?\d+[.,]\d+$", row.cells[0]) is not None


def _require_order(labels: Sequence[str], names: Sequence[str], kind: str) -> None:
    order = [folded(name) for name in names]
    known = [label for label in labels if folded(label) in order]
    if known != sorted(known, key=lambda label: order.index(folded(label))):
        raise ArgumentError(
            f"its {kind} are labelled {', '.join(known)}; put them in the problem's order, {', '.join(names)}"
        )
