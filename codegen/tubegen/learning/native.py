"""The learners' inner loops, which are C that is built once for all problems."""

from functools import cache
from importlib.resources import files
from typing import Any

import cffi
import numpy as np

from tubegen.arrays import Array
from tubegen.runtime.build import build_library
from tubegen.runtime.library import open_library

OUT_OF_MEMORY = -2

_SOURCES = files("tubegen.templates.learning")
ffi = cffi.FFI()
ffi.cdef(_SOURCES.joinpath("api.h").read_text())


@cache
def library() -> Any:
    sources = {
        path.name: path.read_bytes() for path in _SOURCES.iterdir() if path.name.endswith((".c", ".h"))
    }
    return open_library(build_library(sources, "learner.c"), ffi)


def owned(handle: Any, free: Any) -> Any:
    """`handle`, freed when it is collected."""
    if handle == ffi.NULL:
        raise MemoryError
    return ffi.gc(handle, free)


def view(doubles: Any, *shape: int) -> Array:
    """The C array itself, which is valid until the C next changes."""
    count = int(np.prod(shape))
    return np.frombuffer(ffi.buffer(doubles, 8 * count)).reshape(shape) if count else np.empty(shape)
