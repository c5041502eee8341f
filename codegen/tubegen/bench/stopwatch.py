"""Times a controller's C functions with no Python between the clock readings."""

import copy
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import cffi
import numpy as np

from tubegen.arrays import Array
from tubegen.bench.queries import Queries, Steps
from tubegen.errors import SolveError
from tubegen.runtime.build import build_library
from tubegen.runtime.controller import Controller
from tubegen.runtime.library import open_library, pointer
from tubegen.runtime.solution import LAST_USABLE, STATUSES

_ffi = cffi.FFI()
_ffi.cdef("""
int time_solves(void *, void *, void *, int, int, int, double *, double *, double *, double *);
int time_gradients(void *, void *, void *, int, int, int, double *, double *, double *, double *, double *);
int time_calls(void *, void *, int, int, double *, double *);
""")


@cache
def _stopwatch() -> Any:
    source = files("tubegen.bench").joinpath("stopwatch.c").read_bytes()
    return open_library(build_library({"stopwatch.c": source}, "stopwatch.c"), _ffi)


def time_solves(mpc: Controller, loop: Queries, cold: bool = False) -> tuple[Array, Array]:
    """The action and the seconds of each step. Only the first is cold, unless all are."""
    actions, seconds = np.full((len(loop), mpc._nu), np.nan), np.zeros(len(loop))
    arrays = map(pointer, (loop.states, loop.references, actions, seconds))
    reset = mpc._c.reset if cold else _ffi.NULL
    mpc.reset()
    worst = _stopwatch().time_solves(mpc._c.act, reset, mpc._workspace, len(loop), mpc._nx, mpc._nu, *arrays)
    if worst > LAST_USABLE:
        raise SolveError(f"a timed solve ended with status {STATUSES[worst].value!r}")
    return actions, seconds


def time_steps(steps: Steps) -> tuple[Array, Array]:
    """The input and the seconds of each step."""
    control, inputs, blocks = copy.copy(steps.started), [], []
    for arguments in steps.arguments:
        inputs.append(control.step(*arguments))
        blocks.append(np.frombuffer(_ffi.buffer(control._query)).copy())
    control, queries, seconds = copy.copy(steps.started), np.array(blocks), np.zeros(len(blocks))
    worst = _stopwatch().time_calls(
        control._c.step, control._workspace, *queries.shape, pointer(queries), pointer(seconds)
    )
    if worst > LAST_USABLE:
        raise SolveError(f"a timed step ended with status {STATUSES[worst].value!r}")
    return np.array(inputs), seconds


def time_gradients(mpc: Controller, loop: Queries) -> Array:
    """The seconds that the value's gradient adds to each solve."""
    action, gradient, seconds = np.empty(mpc._nu), np.empty(mpc._parameter_count), np.zeros(len(loop))
    arrays = map(pointer, (loop.states, loop.references, action, gradient, seconds))
    functions, sizes = (mpc._c.act, mpc._c.value_gradient), (len(loop), mpc._nx, mpc._nu)
    mpc.reset()
    mpc._check(_stopwatch().time_gradients(*functions, mpc._workspace, *sizes, *arrays))
    return seconds


def time_updates(mpc: Controller, updates: Sequence[Mapping[str, Array]]) -> Array:
    """The seconds of each update in turn. One that changes nothing costs next to nothing."""
    present, seconds = mpc.parameters, np.zeros(len(updates))
    flat = np.array([mpc._flatten({**present, **blocks}) for blocks in updates])
    mpc._check(
        _stopwatch().time_calls(mpc._c.update, mpc._workspace, *flat.shape, pointer(flat), pointer(seconds))
    )
    return seconds
