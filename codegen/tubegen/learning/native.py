"""The learners' inner loops, which are C that is built once for all problems."""

from functools import cache
from typing import Any

import cffi

from tubegen.native.calls import open_sources, own_sources
from tubegen.sets import hull

_SOURCES = hull.SOURCES | own_sources("tubegen.learning")
ffi = cffi.FFI()
ffi.include(hull.ffi)
ffi.cdef(_SOURCES["api.h"].decode())


@cache
def library() -> Any:
    return open_sources(_SOURCES, "learner.c", ffi)
