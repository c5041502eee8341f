"""The generated C API, opened through cffi."""

import re
from enum import IntEnum
from pathlib import Path
from typing import Any

import cffi

from tubegen.errors import ArgumentError
from tubegen.native.calls import open_library

_DECLARATIONS = """
size_t size(void);
int init(void *);
void reset(void *);
int certified(void *);
const char *message(int);
int act(void *, double *, double *, double *);
size_t mail_offset(void);
int act_on_state(void *);
int act_on_both(void *);
int explore(void *, double *, double *, double *, double *, double *, double *);
void results(void *, double *);
double slack(void *);
int relaxations(void *, double *);
int evaluate(void *, double *, double *, double *, double *);
void solve_many(void *, size_t, double *, double *, double *, double *);
int value_gradient(void *, double *, double *);
int policy_jacobian(void *, double *, double *);
int update(void *, double *);
int blob(void *, const char *, size_t);
int cover(void *, double *);
void parameters(void *, double *);
void enlargement(void *, double *);
void curvature(void *, double *);
void crowding(void *, double *);
void crowding_gradient(void *, int, double *);
void data(void *, double *);
void tightening(void *, double *);
void limits(void *, double *);
void excess(void *, double *);
int terminal_set(void *, double *, double *);
void expand(void *, double *, double *);
void pull_back(void *, double *, double *, double *);
void expect_references(void *, int);
double penalty(void);
int start(void *, double *, double *, double *);
int step(void *, void *);
void override(void *, double *, double *);
int set_limits(void *, double *);
void user_limits(void *, double *, double *);
void report(void *, double *);
void last_query(void *, double *, double *);
void remember(void *, double *, int);
"""
_SUFFIX = "_from_python"

ffi = cffi.FFI()
ffi.cdef(re.sub(r"(\w+)\(", rf"\1{_SUFFIX}(", _DECLARATIONS))


class Code(IntEnum):
    """The members of the C enum `NAME_error` that Python tells apart."""

    OK = 0
    NOT_FINITE = 1
    TUBE_DOES_NOT_FIT = 4
    TERMINAL_SET_UNDETERMINED = 5
    ILL_CONDITIONED = 8
    NO_SOLUTION = 9
    NOT_DIFFERENTIABLE = 13


def control_only_error() -> ArgumentError:
    return ArgumentError("a control-only build can only act and solve for V; generate it in full")


class Library:
    """One controller's shared library. The functions of its binding are attributes."""

    def __init__(self, path: Path) -> None:
        self._handle = open_library(path, ffi)

    def __getattr__(self, function: str) -> Any:
        if function.startswith("_"):
            raise AttributeError(function)
        try:
            found = getattr(self._handle, function + _SUFFIX)
        except AttributeError:
            if function == "expect_references":
                raise ArgumentError("this folder was generated without previews; generate it again") from None
            raise control_only_error() from None
        setattr(self, function, found)
        return found
