"""Logs in workbooks and Parquet files, read by the libraries of the extra `logs`."""

import csv
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import date, time, timedelta
from functools import partial
from importlib import import_module
from itertools import islice
from types import ModuleType
from typing import IO, Any

import numpy as np
from tqdm import tqdm

from tubegen import limits
from tubegen.errors import ArgumentError, Error
from tubegen.files.log_frames import Columns
from tubegen.files.log_options import LogOptions
from tubegen.files.log_sheet import Sheet
from tubegen.files.log_text import text_sheet

_BLOCK_ROWS = 2000
_WORKBOOK = "an .xlsx workbook"


def library(name: str, kind: str) -> ModuleType:
    package = name.partition(".")[0]
    try:
        return import_module(name)
    except ImportError:
        raise ArgumentError(
            f"reading {kind} needs {package}; run pip install {package}, or install the extra tubegen[logs]"
        ) from None


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Libraries fail in many ways on a damaged file, and warn of parts that are not read."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Error:
        raise
    except Exception as error:
        raise ArgumentError(f"is damaged, or is not {kind} ({error!s:.80}); save it again") from None


def parquet_columns(file: IO[bytes]) -> Columns:
    kind = "a Parquet file"
    parquet, arrow = library("pyarrow.parquet", kind), library("pyarrow", kind)
    with parsing(kind):
        table = parquet.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
        limits.require_at_most("lines", table.metadata.num_rows)
        names = table.schema_arrow.names

    def fetch(name: str) -> Any:
        with parsing(kind):
            parts = (batch.column(0) for batch in table.iter_batches(columns=[name], use_threads=False))
            plain = (
                part.dictionary_decode() if arrow.types.is_dictionary(part.type) else part for part in parts
            )
            return np.concatenate([part.to_numpy(zero_copy_only=False).copy() for part in plain] or [[]])

    # pandas stores its index under such a name.
    return [
        ("(index)" if name.startswith("__index_level_") else name, partial(fetch, name)) for name in names
    ]


def workbook_sheet(
    file: IO[bytes], wanted: Sequence[str], options: LogOptions, stack: ExitStack, bar: tqdm
) -> Sheet:
    """The one sheet that has the wanted columns. It is read as text would be, and its rows are the lines."""
    openpyxl = library("openpyxl", _WORKBOOK)
    with parsing(_WORKBOOK):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        stack.callback(book.close)
        pages = {page.title: page for page in book.worksheets}
    if options.sheet is not None and options.sheet not in pages:
        raise ArgumentError(f"has no sheet {options.sheet!r}; choose from: {', '.join(pages)}")
    found, errors = {}, []
    for title in pages if options.sheet is None else [options.sheet]:
        try:
            found[title] = text_sheet(_as_text(pages[title], bar), wanted, options, has_margin=True)
        except ArgumentError as error:
            errors.append(f"sheet {title!r}: {error}")
    if not found:
        raise ArgumentError(max(errors, key=lambda error: "lacks" in error, default="has no sheet"))
    if len(found) > 1:
        raise ArgumentError(
            f"has the signals in several sheets; give one as sheet (--sheet): {', '.join(found)}"
        )
    ((title, sheet),) = found.items()
    sheet.remarks.notes += [f"sheet {title!r}"] * (len(pages) > 1)
    return sheet


def _as_text(page: Any, bar: tqdm) -> Iterator[str]:
    with parsing(_WORKBOOK):
        stated = page.max_row
        page.reset_dimensions()  # some programs state too few rows
        rows = page.iter_rows(values_only=True)
    count, width = 0, 2
    while True:
        with parsing(_WORKBOOK):
            block = [[_cell(value) for value in row] for row in islice(rows, _BLOCK_ROWS)]
        if not block:
            return
        limits.require_at_most("lines", count := count + len(block))
        bar.total = max(stated or 0, count)
        bar.update(count - bar.n)
        width = max(width, *map(len, block))
        # A row ends with its last filled cell.
        full = (cells + [""] * (width - len(cells)) if cells else [] for cells in block)
        csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n").writerows(full)
        yield text.getvalue()


def _cell(value: object) -> str:
    if isinstance(value, float):
        # With a fourth decimal, 1.234 cannot be taken for a thousand.
        return text + "0" if (text := repr(value))[-4:-3] == "." and "e" not in text else text
    if isinstance(value, timedelta):
        return f"{value.total_seconds()} s"
    if isinstance(value, date | time):
        return value.isoformat()
    return (
        "" if value is None else str(int(value)) if isinstance(value, bool) else " ".join(str(value).split())
    )
