"""Reading bytes and text with care, and writing without overwriting."""

import codecs
import hashlib
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import TypeAlias

from tubegen import limits
from tubegen.errors import ArgumentError, Error

PathName: TypeAlias = str | os.PathLike[str]

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x93NUMPY", b"MATLAB 5.0", b"MATLAB 7.3")
_UNDECODED = re.compile("[\udc80-\udcff]")


def as_path(path: PathName, name: str = "path") -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise ArgumentError(f"{name} must be a path; got {path!r:.80}")
    return Path(path)


def read_bytes(path: PathName, megabytes: int) -> bytes:
    limit = megabytes * 10**6
    try:
        with as_path(path).open("rb") as file:
            raw = file.read(limit + 1)
    except OSError as error:
        raise ArgumentError(f"cannot be read: {error.strerror}") from None
    if len(raw) > limit:
        raise ArgumentError(f"is larger than the limit of {megabytes} MB; save only what is needed")
    return raw


def decode(raw: bytes, encoding: str | None = None) -> str:
    """Text with plain line ends. Bytes of an unknown code page are kept, for `has_undecoded` to find."""
    return "".join(decode_blocks([raw], encoding))


def decode_blocks(chunks: Iterable[bytes], encoding: str | None) -> Iterator[str]:
    """`decode`, in blocks of whole lines. Only the last can lack its line end."""
    unfinished, lines = "", 0
    for text in _decoded(iter(chunks), encoding):
        if "\0" in text:
            raise ArgumentError("holds zero bytes, so it is damaged or is not text; save it as UTF-8 text")
        text = unfinished + text
        settled = text.rstrip("\r")  # a line feed may follow
        block, end, rest = _with_plain_ends(settled).rpartition("\n")
        unfinished = rest + text[len(settled) :]
        limits.require_at_most("lines", lines := lines + block.count("\n") + len(end))
        limits.require_at_most("characters in a line", len(unfinished))
        if end:
            yield block + end
    # DOS ends a file with Ctrl-Z.
    if last := _with_plain_ends(unfinished).rstrip("\x1a"):
        yield last


def _decoded(chunks: Iterator[bytes], encoding: str | None) -> Iterator[str]:
    if (first := next(chunks, b"")).startswith(_NOT_TEXT):
        raise ArgumentError("is a workbook, an archive or binary data; save it as plain text")
    encoding = _marked_encoding(first) or encoding or "utf-8"
    try:
        "a".encode(encoding)  # refuses codecs that are not for text
        decoder = codecs.getincrementaldecoder(encoding)("surrogateescape")
    except (LookupError, TypeError, ValueError):
        raise ArgumentError(f"encoding {encoding!r} is unknown; give one such as cp1252") from None
    try:
        yield from map(decoder.decode, chain([first], chunks))
        yield decoder.decode(b"", final=True)
    except UnicodeError as error:
        raise ArgumentError(f"is damaged, or is not {encoding} text ({error}); save it as UTF-8") from None


def _with_plain_ends(text: str) -> str:
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Joined files keep a byte-order mark each.
    return text.replace("\n\ufeff", "\n").lstrip("\ufeff")


def has_undecoded(text: str) -> bool:
    return _UNDECODED.search(text) is not None


def legible(text: str) -> str:
    return _UNDECODED.sub("\ufffd", text)


def _marked_encoding(raw: bytes) -> str | None:
    for marks, name in _BYTE_ORDER_MARKS.items():
        if raw.startswith(marks):
            return name
    # Without a mark, UTF-16 shows in the zero that goes with each ASCII character.
    even, odd = raw[0:4096:2], raw[1:4096:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return name
    return None


@contextmanager
def unless_damaged(refusal: str) -> Iterator[None]:
    """Around the reading of what tubegen stored, where any value may be of another kind or size."""
    try:
        yield
    except ArgumentError as error:
        raise ArgumentError(f"{refusal} ({error})") from None
    except (Error, MemoryError, Warning):
        raise
    except Exception as error:
        raise ArgumentError(refusal) from error


def require(is_sound: object) -> None:
    """For use inside `unless_damaged`."""
    if not is_sound:
        raise ValueError("a stored value is of the wrong kind or size")


def is_count(value: object, most: float = 2**62) -> bool:
    return type(value) is int and 0 <= value <= most


def require_format(path: Path, version: int, known: int) -> None:
    if version != known:
        raise ArgumentError(
            f"{path} has format {version}, but this release reads format {known}; upgrade tubegen"
        )


def require_new(path: PathName) -> None:
    if os.path.lexists(as_path(path)):
        raise _exists(path)


def write_new(path: PathName, text: str | bytes) -> Path:
    target, content = as_path(path), text.encode() if isinstance(text, str) else text
    try:
        file = target.open("xb")
        try:
            with file:
                file.write(content)
        except BaseException:
            target.unlink()
            raise
    except FileExistsError:
        raise _exists(path) from None
    except OSError as error:
        raise ArgumentError(f"cannot write to {path}: {error.strerror}; choose another place") from None
    return target


@contextmanager
def writing_to(path: PathName, cure: str = "choose another place") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ArgumentError(f"cannot write to {path}: {error.strerror}; {cure}") from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft to write. It takes the place of `path` at once, or not at all."""
    draft = path.with_name(f".{uuid.uuid4().hex}")
    try:
        yield draft
        draft.replace(path)
    finally:
        if draft.exists():
            draft.unlink()


def _exists(path: PathName) -> ArgumentError:
    return ArgumentError(f"{path} exists, and is left as it is; move it away, or choose another name")


def digest(content: bytes) -> str:
    """A hash of a text file that survives a checkout which changes line endings."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()
