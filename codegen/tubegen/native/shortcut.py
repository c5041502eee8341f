"""A compiled way from Python into a controller, for arguments that need no conversion.

Checking and copying two arrays in Python takes several times as long as a small solve. The shortcut needs
Python's headers, so every caller also has a way without it.
"""

import ctypes
import sys
import sysconfig
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import BuildError
from tubegen.native.calls import address, own_sources
from tubegen.native.toolchain import build_library

# Gives the result, or a status that is not usable, or `None` if it has not taken the arguments.
Shortcut: TypeAlias = Callable[[Any, Any], Array | int | None]


def shortcut(
    entries: tuple[Any, Any],
    pointers: tuple[Any, Any],
    slots: tuple[Array, Array, Array],
    lock: Any,
    last_usable: int,
) -> Shortcut:
    """Under the lock it fills two slots, calls an entry with the pointers, and copies the third slot.

    The first entry is for a second argument of `None`.
    """
    if (make := _maker()) is None:
        return lambda first, second: None
    *inputs, result = slots
    places = [*map(address, entries + pointers), *(slot.ctypes.data for slot in inputs)]
    route = np.array([*places, *map(len, inputs), last_usable], dtype=np.uintp)
    made: Shortcut = make(
        (route, np.ndarray, lock.acquire, lock.release, result.copy, entries, pointers, slots)
    )
    return made


@cache
def _maker() -> Any:
    # Elsewhere a library has to be linked with Python's own, or is not protected by the global lock.
    if (sys.platform, sys.implementation.name) != ("linux", "cpython") or "t" in sys.abiflags:
        return None
    headers = Path(sysconfig.get_path("include"))
    if not (headers / "Python.h").is_file():
        return None
    versions = f"-DBUILT_FOR={sys.hexversion}_{np.__version__}"  # only to tell the builds apart
    try:
        library = build_library(
            own_sources("tubegen.native"), "shortcut.c", (f"-I{headers}", f"-I{np.get_include()}", versions)
        )
        return ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)(
            ("make_shortcut", ctypes.PyDLL(str(library)))
        )
    except (BuildError, OSError):
        return None
