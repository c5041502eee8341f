"""Opens a log of any kind. A file's first bytes tell its format."""

import gzip
import io
import os
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, Any, TypeAlias

from tqdm import tqdm

from tubegen import limits
from tubegen.errors import ArgumentError, prefixed
from tubegen.files.cells import quoted
from tubegen.files.log_formats import parquet_columns, workbook_sheet
from tubegen.files.log_frames import Columns, Frame, columns_of, frame_sheet, index_doubts
from tubegen.files.log_header import is_column_number, spellings
from tubegen.files.log_matlab import matlab_columns
from tubegen.files.log_options import LogOptions
from tubegen.files.log_sheet import Sheet
from tubegen.files.log_text import text_sheet
from tubegen.files.storage import as_path, decode_blocks
from tubegen.names import require_name

Source: TypeAlias = str | os.PathLike[str] | Frame | Mapping[Any, Any]

_CHUNK_BYTES = 2**18
_QUIET_SECONDS = 0.5  # before a progress bar shows


@contextmanager
def open_log(log: Source, names: Sequence[str], options: LogOptions) -> Iterator[Sheet]:
    """The sheet that has a column for each name. An error inside says which log it is about."""
    for name in options.columns or {}:
        require_name("columns", str(name), names)
    wanted = options.headers_of(names)
    is_file = isinstance(log, str | os.PathLike)
    with prefixed(f"{log}: " if is_file else "log: "), ExitStack() as stack:
        if isinstance(log, str | os.PathLike):
            found = _in_file(as_path(log), wanted, options, stack)
        else:
            found = columns_of(log)
        if not isinstance(found, Sheet):
            stack.enter_context(_counting_rows())
            found = frame_sheet(found, wanted, options)
            found.remarks.warnings += index_doubts(log)
        _note_paths(found, wanted)
        yield found


def _in_file(path: Path, wanted: Sequence[str], options: LogOptions, stack: ExitStack) -> Sheet | Columns:
    stack.enter_context(_reading())
    file: IO[bytes] = stack.enter_context(path.open("rb"))
    size, start = path.stat().st_size, file.read(_CHUNK_BYTES)
    progress = partial(tqdm, desc="reading", unit_scale=True, leave=False, delay=_QUIET_SECONDS)
    is_matlab = re.match(rb"MATLAB \d\.\d MAT-file", start) or path.suffix.lower() == ".mat"
    if not is_matlab and not start.startswith((b"PK\x03\x04", b"PAR1", b"\x1f\x8b")):
        if options.sheet is not None:
            raise ArgumentError("is not a workbook, so it has no sheet; leave that option out")
        chunks = _limited(chain([start], iter(partial(file.read, _CHUNK_BYTES), b"")))
        shown = _shown(chunks, stack.enter_context(progress(total=size or None, unit="B")))
        return text_sheet(decode_blocks(shown, options.encoding), wanted, options)

    if size > limits.LOG_MEGABYTES * 10**6:
        raise _too_large()
    if not file.seekable():
        file = io.BytesIO(b"".join(_limited(chain([start], iter(partial(file.read, _CHUNK_BYTES), b"")))))
    file.seek(0)
    if is_matlab:
        return matlab_columns(file, stack)
    if start.startswith(b"PAR1"):
        return parquet_columns(file)
    if start.startswith(b"PK"):
        return workbook_sheet(file, wanted, options, stack, stack.enter_context(progress(unit="row")))
    chunks = _limited(iter(partial(gzip.GzipFile(fileobj=file).read, _CHUNK_BYTES), b""))
    shown = _shown(chunks, stack.enter_context(progress(unit="B")))
    return text_sheet(decode_blocks(shown, options.encoding), wanted, options)


def _limited(chunks: Iterable[bytes]) -> Iterator[bytes]:
    size = 0
    for chunk in chunks:
        if (size := size + len(chunk)) > limits.LOG_MEGABYTES * 10**6:
            raise _too_large()
        yield chunk


def _too_large() -> ArgumentError:
    return ArgumentError(f"is larger than the limit of {limits.LOG_MEGABYTES} MB; save only what is needed")


def _shown(chunks: Iterable[bytes], bar: tqdm) -> Iterator[bytes]:
    for chunk in chunks:
        bar.update(len(chunk))
        yield chunk


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ArgumentError(f"is damaged or cut short ({error}); copy it again") from None
    except OSError as error:
        raise ArgumentError(f"cannot be read: {error.strerror}") from None


@contextmanager
def _counting_rows() -> Iterator[None]:
    """Where there are no lines, errors speak of rows."""
    try:
        yield
    except ArgumentError as error:
        raise ArgumentError(re.sub(r"\bline (?=\d)", "row ", str(error))) from None


def _note_paths(sheet: Sheet, wanted: Sequence[str]) -> None:
    if sheet.tag_column is not None:
        return
    titles = [sheet.header.cells[column] for column in sheet.columns]
    matched = [
        f"{name} is {quoted(title)}"
        for name, title in zip(wanted, titles, strict=True)
        if not is_column_number(name) and spellings(name)[1] not in spellings(title)[:3]
    ]
    sheet.remarks.notes += [", ".join(matched)] if matched else []
