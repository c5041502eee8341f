"""Opens a built library, and passes it NumPy's arrays."""

from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import cffi

from tubegen.errors import BuildError
from tubegen.native.toolchain import build_library

_ffi = cffi.FFI()
_DOUBLES = _ffi.typeof("double[]")


@cache
def open_library(path: Path, declarations: cffi.FFI) -> Any:
    """Once for each path, since cffi keeps whatever it has opened."""
    try:
        return declarations.dlopen(str(path))
    except OSError as error:
        raise BuildError(
            f"cannot load {path}; delete it to have it built again or, if programs may not run from that "
            f"file system, set TUBEGEN_CACHE_DIR to a folder on another ({error})"
        ) from None


def own_sources(package: str) -> dict[str, bytes]:
    """The files in the folder `c` of one of tubegen's packages."""
    return {path.name: path.read_bytes() for path in files(package).joinpath("c").iterdir()}


def open_sources(sources: dict[str, bytes], unit: str, declarations: cffi.FFI) -> Any:
    return open_library(build_library(sources, unit), declarations)


def pointer(array: Any) -> Any:
    """A `double *` into a contiguous array, or NULL for `None`."""
    return _ffi.NULL if array is None else _ffi.from_buffer(_DOUBLES, array)


def address(handle: Any) -> int:
    """Of a cffi pointer or function, and zero for `None`."""
    return 0 if handle is None else int(_ffi.cast("uintptr_t", handle))


def owned(handle: Any, free: Any) -> Any:
    """`handle`, freed when it is collected."""
    if handle == _ffi.NULL:
        raise MemoryError
    return _ffi.gc(handle, free)
