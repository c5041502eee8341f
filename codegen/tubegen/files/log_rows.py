"""The text below a log's header, as batches of rows."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from tubegen.errors import ArgumentError
from tubegen.files.cell_numbers import is_missing, is_number
from tubegen.files.cell_times import is_time
from tubegen.files.cells import ROW_END, Row, folded, is_comment, quoted, split, split_flat
from tubegen.files.log_header import name_and_unit
from tubegen.files.log_layout import is_unit
from tubegen.files.log_sheet import Batch, Sheet

_SUMMARIES = frozenset(("total", "totals", "sum", "mean", "average"))
_OPTIONAL = frozenset(("comment", "comments", "note", "notes"))
_LINES_IN_A_CELL = 100

# Whole lines, and the time at which each arrived if a serial monitor gave it.
Block = tuple[str, list[str]]


class RowReader:
    """Sets aside what is not data: blank rows, comments, rows of units and repeated headers."""

    def __init__(self, sheet: Sheet, first_line: int, has_margin: bool) -> None:
        """With a margin, cells beyond the header mean nothing. In text they show that a row has shifted."""
        self._has_margin = has_margin
        self._sheet, self._delimiter, self._line = sheet, sheet.header.delimiter, first_line
        self._titles = [folded(cell) for cell in sheet.header.cells[: sheet.arrival_column]]
        self._width = max((i for i, title in enumerate(self._titles, 1) if title), default=1)
        self._key = sheet.columns[0]
        # LabVIEW writes the cell of its last column only where there is a comment.
        last = self._width - 1
        self._least = self._width - (self._titles[last] in _OPTIONAL and last not in sheet.columns)
        self._odd_line = re.compile(rf"\n(?:[^\S\n]|\"|{re.escape(self._delimiter)})*+[\n#%`]")
        self._last_header, self._last_blank, self._follows_header, self._has_rows = 0, 0, True, False

    def batches(self, blocks: Iterable[Block]) -> Iterator[Batch]:
        """Each is held back until the next is read, so that the last can be checked first."""
        last: list[Batch] = []
        text = ""
        for text, arrivals in _with_closed_quotes(blocks):
            batch = self._plain_rows(text) or self._any_rows(text)
            if len(batch.lines):
                yield from last[-1:]
                last = [*last[-1:], self._with_arrivals(batch, arrivals) if arrivals else batch]
            self._line += text.count("\n")
        if last:
            self._check_the_end(last, is_open=last[-1].lines[-1] == self._line and not text[-1].isspace())
            yield last[-1]

    def _with_arrivals(self, batch: Batch, arrivals: Sequence[str]) -> Batch:
        times, column = [arrivals[i] for i in (batch.lines - self._line).tolist()], self._sheet.arrival_column
        return batch._replace(cells=lambda i: times if i == column else batch.cells(i))

    def _plain_rows(self, text: str) -> Batch | None:
        """The short cut for a block in which every line is a full row."""
        if self._follows_header or text[-1:] != "\n" or self._odd_line.search("\n" + text):
            return None
        cells, count = split_flat(text, self._delimiter), text.count("\n")
        stride = cells.index(ROW_END) + 1 if ROW_END in cells else 0
        if stride <= self._least or cells[stride - 1 :: stride] != [ROW_END] * count:
            return None

        def column(index: int) -> Sequence[str]:
            return cells[index : stride * count : stride] if index < stride - 1 else [""] * count

        if any("".join(column(index)).strip() for index in range(self._width, stride - 1)):
            return None
        title = self._sheet.header.cells[self._key]
        if not is_number(title) and _letters(title) in _letters("".join(column(self._key))):
            return None  # the header may be repeated here
        marks = (np.full(count, line, np.int32) for line in (self._last_header, self._last_blank))
        return Batch(np.arange(self._line, self._line + count), column, *marks)

    def _any_rows(self, text: str) -> Batch:
        rows, places, is_in_gap = [], [], False
        for row in split(text, self._delimiter, self._line):
            cells = row.cells
            is_plain = (
                len(cells) == self._width and cells[self._key][-1:].isdigit() and cells[0][:1].isdigit()
            ) and not (self._follows_header or self._titles[0][:1].isdigit())
            if not is_plain:
                if self._is_heading(row):
                    continue
                if row.is_blank or is_comment(self._delimiter.join(cells)):
                    self._last_blank, is_in_gap = self._last_blank if is_in_gap else row.line, True
                    continue
                cells = self._filled(row)
            rows.append(cells)
            places.append((row.line, self._last_header, self._last_blank))
            self._follows_header, self._has_rows, is_in_gap = False, True, False
        lines, headers, blanks = np.array(places, np.int32).reshape(-1, 3).T
        return Batch(lines.astype(np.int64), _by_column(rows, self._width), headers, blanks)

    def _filled(self, row: Row) -> list[str]:
        is_last_untitled = len(row.cells) == len(self._titles) > self._width and self._delimiter != " "
        if is_last_untitled and row.cells[-1] and not self._has_rows:
            self._width = self._least = len(row.cells)
        if len(row.cells) < self._least or (any(row.cells[self._width :]) and not self._has_margin):
            raise ArgumentError(
                f"line {row.line} has {len(row.cells)} cells, from {quoted(row.cells[0])} on, "
                f"but the header has {self._width}; mend or remove the line. A number that holds the "
                "delimiter needs quotes"
            )
        return [*row.cells, ""]

    def _is_heading(self, row: Row) -> bool:
        if not row.cells:
            return False
        key = row.cells[min(len(row.cells) - 1, self._key)]
        if not key[:1].isdigit() or not is_number(key):
            titles = (folded(cell.lstrip("#%")) for cell in row.cells[: self._width])
            if (
                folded(key.lstrip("#%")) == self._titles[self._key]
                and [*titles] == self._titles[: self._width]
            ):
                self._last_header, self._follows_header = row.line, True
                return True
        if self._follows_header and self._holds_units(row.cells):
            units = {i: folded(cell).strip("[]()") for i, cell in enumerate(row.cells) if cell}
            self._sheet.units.update({} if is_comment(row.cells[0]) else units)
            return True
        return False

    def _holds_units(self, cells: Sequence[str]) -> bool:
        """The unit of a ratio may be 1, so other cells must show that the row is not data."""
        if any(cell != "1" if is_number(cell) else cell[:1].isdigit() and is_time(cell) for cell in cells):
            return False
        signals = [cells[column] for column in self._sheet.columns if column < len(cells)]
        if "1" not in cells:
            return not any(cell[:1].isdigit() for cell in signals if "/" not in cell)
        clocks = [cell for cell, title in zip(cells, self._titles, strict=False) if _is_clock(title)]
        words = [cell for cell in signals + clocks if cell != "1" and not is_missing(cell)]
        return bool(words) and all(map(is_unit, words))

    def _check_the_end(self, last: Sequence[Batch], is_open: bool) -> None:
        line = last[-1].lines[-1]
        if (first := last[-1].cells(0)[-1].strip()).lower().rstrip(":") in _SUMMARIES:
            raise ArgumentError(f"line {line}: {quoted(first)} starts a summary; remove it")
        if is_open and self._width - 1 in self._sheet.header.taken:
            *before, final = [cell.strip() for batch in last for cell in batch.cells(self._width - 1)[-20:]]
            if is_number(final) and any(len(cell.lstrip("-")) > len(final.lstrip("-")) for cell in before):
                self._sheet.remarks.warnings.append(
                    f"line {line} has no line end, so its last number, {final}, may be cut short. Remove the "
                    "line, or end it"
                )


def _letters(text: str) -> bytes:
    return text.encode(errors="replace").translate(None, b"0123456789+-.,_ ").lower()


def _is_clock(title: str) -> bool:
    return name_and_unit(title)[0] in ("t", "time")


def _by_column(rows: Sequence[Sequence[str]], width: int) -> Callable[[int], Sequence[str]]:
    return lambda index: [row[index] for row in rows] if index < width else [""] * len(rows)


def _with_closed_quotes(blocks: Iterable[Block]) -> Iterator[Block]:
    """A quoted note may hold line ends, so its row is kept for the next block."""
    kept: Block = ("", [])
    for text, arrivals in blocks:
        text, arrivals, at = kept[0] + text, kept[1] + arrivals, None
        if text.count('"') % 2 and text[-1] == "\n":
            tail = text.rsplit("\n", _LINES_IN_A_CELL)
            odd = [i for i, line in enumerate(tail) if line.count('"') % 2 and (i or "\n" not in line)]
            at = len(text) - len("\n".join(tail[odd[-1] :])) if odd else None
        whole = text[:at]
        kept = text[len(whole) :], arrivals[whole.count("\n") : -1]
        if whole:
            yield whole, arrivals
    if kept[0]:
        yield kept
