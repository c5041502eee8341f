"""MATLAB's version 5 files, checked before SciPy reads them: it crashes on a part of a wrong type or size."""

import math
import struct
import zlib
from collections.abc import Iterator
from itertools import islice

from tubegen import limits
from tubegen.files.storage import require

# MATLAB's codes: of elements, of a flag, and of the classes of arrays.
_NUMBERS, _TEXT, _MATRIX, _COMPRESSED = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13), (16, 17, 18), 14, 15
_COMPLEX = 0x800
_CELLS, _STRUCTURE, _CHARACTERS, _SPARSE, _DENSE = 1, 2, 4, 5, range(6, 16)
_HEADER, _BLANK_TEXT = 128, 10_000


class MatFile:
    def __init__(self, raw: bytes) -> None:
        self._header, self._content = raw[:_HEADER], memoryview(raw)[_HEADER:]
        self._order = "<" if raw[126:128] == b"IM" else ">"

    def variables(self, megabytes: int, first: int = 0) -> Iterator[memoryview]:
        for kind, body in islice(self._elements(self._content, 1), first, None):
            if kind == _COMPRESSED:
                body = memoryview(zlib.decompressobj().decompress(body, megabytes * 10**6))[8:]
            yield body

    def alone(self, variable: memoryview) -> bytes:
        """A file of only that variable."""
        return b"".join([self._header, struct.pack(f"{self._order}II", _MATRIX, len(variable)), variable])

    def name(self, variable: memoryview) -> str:
        _, second, third = islice(self._elements(variable, 8), 3)
        # An object has no dimensions before its name.
        return bytes((second if second[0] == _NUMBERS[0] else third)[1]).decode("latin-1")

    def is_plain(self, variable: memoryview, depth: int = 0) -> bool:
        """Whether it holds no MATLAB object. Raises if it is damaged."""
        if not variable and depth:
            return True
        (flags_kind, flags), *parts = self._elements(variable, 8)
        require(variable[:8] == struct.pack(f"{self._order}II", flags_kind, 8) and depth <= limits.NESTING)
        (word,) = struct.unpack_from(f"{self._order}I", flags)
        kind, is_complex = word & 0xFF, bool(word & _COMPLEX)
        if kind not in (_CELLS, _STRUCTURE, _CHARACTERS, _SPARSE, *_DENSE):
            return False
        (_, sizes), _, *parts = parts
        count = math.prod(struct.unpack(f"{self._order}{len(sizes) // 4}I", sizes))
        if kind not in (_CELLS, _STRUCTURE):
            require(len(parts) == (3 if kind == _SPARSE else 1) + is_complex)
            require(all(each in _NUMBERS + _TEXT * (kind == _CHARACTERS) for each, _ in parts))
            # MATLAB stores no bytes for text that is all spaces.
            most = len(parts[0][1]) + _BLANK_TEXT * (kind == _CHARACTERS)
            require(kind == _SPARSE or (len(sizes) >= 8 and count <= most))
            return True
        if kind == _STRUCTURE:
            (_, length), (_, names), *parts = parts
            limits.require_at_most("entries", count)
            count *= len(names) // struct.unpack(f"{self._order}I", length)[0]
        require(len(parts) == count and all(each == _MATRIX for each, _ in parts))
        return all(self.is_plain(part, depth + 1) for _, part in parts)

    def _elements(self, data: memoryview, padding: int) -> Iterator[tuple[int, memoryview]]:
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data, at)
            if kind >> 16:  # a short one shares its tag's bytes
                yield kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)]
                size = 0
            else:
                require(at + 8 + size <= len(data))
                yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + -size % padding
