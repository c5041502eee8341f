"""Delimited text as rows of cells."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from tubegen.errors import ArgumentError
from tubegen.files.storage import legible

DELIMITERS = ("\t", ";", ",", "|", " ")
ROW_END = "\0"  # which no text holds

# A spreadsheet's #N/A, #DIV/0! and #### are cells.
_COMMENT = re.compile(r"\s*(%|```|#(?!N/A|[A-Z/0]+[!?]|#+\s*([,;|]|[\t ]+[-\d])))")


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
            yield Row(line, list(map(str.strip, cells)))
            line = first_line + reader.line_num
    except csv.Error as error:
        raise ArgumentError(f"line {line}: {error}; close or remove the quotation mark") from None


def split_flat(text: str, delimiter: str) -> list[str]:
    """Several times quicker: all cells in one list, unstripped, with `ROW_END` after those of each line."""
    if '"' not in text:
        ended = text.replace("\n", f"{delimiter}{ROW_END}{delimiter}")
        return ended.split(None if delimiter == " " else delimiter)
    ended = (text.replace("\t", " ") if delimiter == " " else text).replace("\n", f"{delimiter}{ROW_END}\n")
    try:
        return list(
            chain.from_iterable(csv.reader(ended.split("\n"), delimiter=delimiter, skipinitialspace=True))
        )
    except csv.Error:
        return []


def folded(name: str) -> str:
    """A name without its letter case, and with one spelling of the gaps between words."""
    plain = unicodedata.normalize("NFKC", name).casefold().replace("\u200b", "")
    return re.sub(r"[\s_]+|(?<=\w)-(?=\w)", " ", plain).strip()


def quoted(cell: str) -> str:
    return f"{legible(cell)!r:.60}"


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
