"""An FMU's binaries."""

import struct
import sys
from collections.abc import Iterable, Mapping

from tubegen.arrays import as_choice
from tubegen.errors import ArgumentError, BuildError
from tubegen.native.toolchain import has_zig, portable_library

# By FMI's names: the suffix of a library, and Zig's targets.
PLATFORMS = {
    "linux64": (".so", ["x86_64-linux-gnu.2.17"]),
    "win64": (".dll", ["x86_64-windows-gnu"]),
    "darwin64": (".dylib", ["x86_64-macos.11.0", "aarch64-macos.11.0"]),
}
_HOST = {"linux": "linux64", "win32": "win64", "darwin": "darwin64"}.get(sys.platform)
_PAGE_BITS = 14


def as_platforms(wanted: Iterable[str] | None) -> list[str]:
    """`None` is all that can be built here."""
    possible = [name for name in PLATFORMS if name == _HOST or has_zig()]
    if wanted is None:
        return possible
    if not isinstance(wanted, Iterable):
        raise ArgumentError(f"platforms must be a list of names; got {wanted!r:.80}")
    listed = [wanted] if isinstance(wanted, str) else wanted
    chosen = list(dict.fromkeys(as_choice("a platform", name, tuple(PLATFORMS)) for name in listed))
    if missing := [name for name in chosen if name not in possible]:
        raise BuildError(f"a binary for {missing[0]} needs Zig's compiler; run `pip install ziglang`")
    return chosen


def binary_for(platform: str, sources: Mapping[str, bytes], arguments: list[str]) -> bytes:
    # A Mac's own compiler would serve one of its two processors.
    if platform == _HOST and not (platform == "darwin64" and has_zig()):
        return portable_library(sources, arguments, None)
    built = [portable_library(sources, arguments, target) for target in PLATFORMS[platform][1]]
    return _universal(built) if len(built) > 1 else built[0]


def _universal(libraries: list[bytes]) -> bytes:
    """Mach-O libraries as one file, since FMI 2.0 has one folder for all Macs."""
    page = 1 << _PAGE_BITS
    header, body = struct.pack(">II", 0xCAFEBABE, len(libraries)), b""
    for library in libraries:
        body += bytes(-len(body) % page)
        processor = struct.unpack_from("<II", library, 4)
        header += struct.pack(">5I", *processor, page + len(body), len(library), _PAGE_BITS)
        body += library
    return header.ljust(page, b"\0") + body
