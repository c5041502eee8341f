"""Times a controller's C functions with no Python between the clock readings.

Python runs between two calls, as it does for a peer. A tight loop would keep the caches warmer than theirs.
"""

import copy
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import cffi
import numpy as np

from tubegen.arrays import Array
from tubegen.bench.queries import Queries, Steps
from tubegen.native.calls import open_sources, own_sources, pointer
from tubegen.runtime.controller import Controller
from tubegen.runtime.loop_controller import step_query
from tubegen.runtime.solution import usable

_ffi = cffi.FFI()
_ffi.cdef("""
int time_solve(void *, void *, void *, void *, double *, double *, double *, double *, double *);
int time_call(void *, void *, double *, double *);
""")


@cache
def _stopwatch() -> Any:
    return open_sources(own_sources("tubegen.bench"), "stopwatch.c", _ffi)


def time_solves(
    mpc: Controller, loop: Queries, cold: bool = False, gradient: bool = False
) -> tuple[Array, Array]:
    """The action of each step, and the seconds of its solve or of the value's `gradient` after it."""
    engine, (workspace, act, reset) = mpc.engine, mpc.engine.for_c("act", "reset")
    actions, seconds = np.full((len(loop), engine.actions), np.nan), np.zeros(len(loop))
    extras = reset if cold else _ffi.NULL, engine.for_c("value_gradient")[1] if gradient else _ffi.NULL
    slopes = np.empty(engine.manifest.parameters.size)
    mpc.reset()
    for step, query in enumerate(zip(loop.states, loop.references, actions, strict=True)):
        status = _stopwatch().time_solve(
            workspace, act, *extras, *map(pointer, (*query, slopes, seconds[step:]))
        )
        (engine.check if gradient else usable)(status)
    return actions, seconds


def time_steps(steps: Steps) -> tuple[Array, Array]:
    """The input and the seconds of each step."""
    control = copy.copy(steps.started)
    assert control.engine.manifest.loop is not None
    queries = [step_query(control.engine.manifest.loop, control.problem.horizon) for _ in steps.arguments]
    for query, (readings, setpoint, measured) in zip(queries, steps.arguments, strict=True):
        query.counts[:2], query.readings[:] = (1, measured is not None), readings
        query.setpoints[:1] = setpoint
        query.loads[:1] = 0.0 if measured is None else measured
    seconds, (workspace, step) = np.zeros(len(queries)), control.engine.for_c("step")
    for index, query in enumerate(queries):
        usable(_stopwatch().time_call(step, workspace, pointer(query.whole), pointer(seconds[index:])))
    return np.array([query.result for query in queries]), seconds


def time_updates(mpc: Controller, updates: Sequence[Mapping[str, Array]]) -> Array:
    """The seconds of each update in turn. One that changes nothing costs next to nothing."""
    present, seconds = mpc.parameters, np.zeros(len(updates))
    flat = np.array([mpc.engine.manifest.parameters.flatten({**present, **blocks}) for blocks in updates])
    workspace, update = mpc.engine.for_c("update")
    for index, numbers in enumerate(flat):
        mpc.engine.check(
            _stopwatch().time_call(update, workspace, pointer(numbers), pointer(seconds[index:]))
        )
    return seconds
