"""A log in text: finds its form and its header in the first lines, and then reads on."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice

from tubegen.errors import ArgumentError
from tubegen.files import log_serial
from tubegen.files.cells import quoted, split
from tubegen.files.log_header import NAMING_FIX, Header, find_header, is_column_number
from tubegen.files.log_layout import find_layout
from tubegen.files.log_long import long_sheet
from tubegen.files.log_options import LogOptions
from tubegen.files.log_rows import Block, RowReader
from tubegen.files.log_sheet import PREVIEW_ROWS, Sheet
from tubegen.files.storage import has_undecoded

_HEAD_LINES = PREVIEW_ROWS + 200
# One of these is used only if it spells the wanted names. Numbers read the same in all.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp850", "mac_roman", "cp932", "gbk", "cp949")


def text_sheet(
    blocks: Iterator[str], wanted: Sequence[str], options: LogOptions, has_margin: bool = False
) -> Sheet:
    head = ""
    while head.count("\n") < _HEAD_LINES and (block := next(blocks, None)) is not None:
        head += block
    if not head.strip():
        raise ArgumentError("is empty; give a header and a row for each step")
    has_arrivals = log_serial.has_arrivals(head)
    parted: Callable[[str], Block] = log_serial.without_arrivals if has_arrivals else lambda text: (text, [])
    sent, arrivals = parted(head)
    sheet, above, rewritten = _in_any_code_page(sent, wanted, options)
    if has_arrivals:
        sheet.arrival_column = len(sheet.header.cells)
        sheet.header.cells.append("")
    first = "".join(rewritten(sent).split("\n", above)[above:]), arrivals[above:]
    rest = ((rewritten(text), times) for text, times in map(parted, blocks))
    sheet.batches = RowReader(sheet, above + 1, has_margin).batches(chain([first], rest))
    return sheet


def _in_any_code_page(
    head: str, wanted: Sequence[str], options: LogOptions
) -> tuple[Sheet, int, Callable[[str], str]]:
    """The sheet, the count of lines above its rows, and what makes a table of a block of text."""
    try:
        return _found(head, wanted, options, str)
    except ArgumentError as error:
        if options.encoding is not None or not has_undecoded(head):
            raise
        for page in _CODE_PAGES:
            with suppress(ArgumentError):
                return _found(head, wanted, options, _recoding(page))
        raise ArgumentError(f"{error}. The file is not UTF-8, so give its encoding (--encoding)") from None


def _recoding(page: str) -> Callable[[str], str]:
    return lambda text: text.encode(errors="surrogateescape").decode(page, "surrogateescape")


def _found(
    head: str, wanted: Sequence[str], options: LogOptions, recoded: Callable[[str], str]
) -> tuple[Sheet, int, Callable[[str], str]]:
    head = recoded(head)
    titles = [name for name in wanted if not is_column_number(name)]
    if labels := log_serial.labels_in(head):
        header, as_table = Header(0, list(labels), "\t"), log_serial.as_table(labels)
        header.require_all(titles, columns := header.take(titles, paths=True))
        return Sheet(header, header.with_numbered(wanted, columns), None), 0, lambda t: as_table(recoded(t))
    if not titles:
        header, above = find_layout(head)
        return Sheet(header, header.with_numbered(wanted, []), None), above, recoded
    for paths in (False, True):
        found = find_header(head, titles, paths)
        if found and None not in found[1]:
            return Sheet(found[0], found[0].with_numbered(wanted, found[1]), None), found[0].line, recoded
        if not paths and (long := _in_long_form(head, titles, options)):
            return *long, recoded
    if found:
        found[0].require_all(titles, found[1])
    _require_header(head, titles)
    first = head.strip().partition("\n")[0]
    raise ArgumentError(f"has no header with {', '.join(titles)} (it starts {quoted(first)}); {NAMING_FIX}")


def _in_long_form(head: str, titles: Sequence[str], options: LogOptions) -> tuple[Sheet, int] | None:
    try:
        header, above = find_layout(head)
        below = split("".join(head.split("\n", above)[above:]), header.delimiter, above + 1)
        rows = [row.cells for row in islice(below, PREVIEW_ROWS) if len(row.cells) >= len(header.cells) - 1]
    except ArgumentError:
        return None
    sheet = long_sheet(header, lambda i: [row[i] for row in rows if i < len(row)], titles, options)
    return (sheet, above) if sheet else None


def _require_header(head: str, titles: Sequence[str]) -> None:
    try:
        header, _ = find_layout(head)
    except ArgumentError:
        return
    if header.line:
        header.require_all(titles, [None] * len(titles))
    flags = " ".join(f"--column {title}=NUMBER" for title in titles)
    raise ArgumentError(
        f"has no header, so no column is named {titles[0]!r}; choose columns by their numbers, 1 to "
        f"{len(header.cells)}, or name them with the option columns ({flags})"
    )
