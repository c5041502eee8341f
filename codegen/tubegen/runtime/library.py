"""The generated C API, opened through cffi."""

from enum import IntEnum
from pathlib import Path
from typing import Any

import cffi

from tubegen.errors import BuildError

_DECLARATIONS = """
int NAME_init(void *workspace);
void NAME_reset(void *workspace);
int NAME_solve(void *workspace, const double *state, const double *reference, double *action);
int NAME_value_gradient(void *workspace, double *gradient);
int NAME_update(void *workspace, const double *parameters);
int NAME_cover(void *workspace, const double *disturbance);
int NAME_certified(const void *workspace);
void NAME_get_parameters(const void *workspace, double *parameters);
void NAME_get_disturbance(const void *workspace, double *M, double *m);
void NAME_get_tightening(const void *workspace, double *tightening);
int NAME_get_terminal_set(const void *workspace, double *rows, double *bounds);
void NAME_get_excess(const void *workspace, double *excess);
const char *NAME_error_message(int error);
size_t NAME_binding_workspace_size(void);
void NAME_binding_solve_many(void *workspace, size_t count, const double *states, const double *references,
                             const double *action, double *records);
"""


class Code(IntEnum):
    """The C enum `NAME_error`."""

    OK = 0
    NOT_FINITE = 1
    EMPTY_DISTURBANCE = 2
    UNBOUNDED_DISTURBANCE = 3
    TUBE_DOES_NOT_FIT = 4
    TERMINAL_SET_UNDETERMINED = 5
    UNSTABLE_FEEDBACK = 6
    NOT_STRICTLY_CONVEX = 7
    ILL_CONDITIONED = 8
    NO_SOLUTION = 9
    NOT_INITIALISED = 10


class Library:
    """One shared library. Its functions are attributes, without the problem's prefix."""

    def __init__(self, path: Path, name: str) -> None:
        self.ffi = cffi.FFI()
        self.ffi.cdef(_DECLARATIONS.replace("NAME", name))
        self._prefix = f"{name}_"
        try:
            self._handle = self.ffi.dlopen(str(path))
        except OSError as error:
            raise BuildError(f"cannot load {path}; delete it to have it built again ({error})") from None

    def __getattr__(self, function: str) -> Any:
        found = getattr(self._handle, self._prefix + function)
        setattr(self, function, found)
        return found

    def pointer(self, array: Any) -> Any:
        """A `double *` into a contiguous array, or NULL for `None`."""
        return self.ffi.NULL if array is None else self.ffi.from_buffer("double[]", array)
