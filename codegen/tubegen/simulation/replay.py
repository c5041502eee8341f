"""Closed loops of a controller and a linear plant whose noise is fixed beforehand. They run in C."""

import copy
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import cffi
import numpy as np

from tubegen.arrays import Array, last_held
from tubegen.native.calls import open_sources, own_sources, pointer
from tubegen.runtime.controller import Controller
from tubegen.runtime.loop_controller import step_query

_SOURCES = own_sources("tubegen.simulation")
_ffi = cffi.FFI()
_ffi.cdef(_SOURCES["replay.h"].decode())


@cache
def _library() -> Any:
    return open_sources(_SOURCES, "replay.c", _ffi)


@dataclass(frozen=True, eq=False)
class Sensors:
    """How a loop sees the plant: it reads `sensing state + errors`, and is told `measured`.

    Each run starts at a row of `rests`, which has readings, inputs and measured disturbances. A row of
    `heads` then sets the stage before it and the bias, unless it is empty. Actions count from `input_point`.
    """

    sensing: Array
    errors: Array
    measured: Array
    input_point: Array
    rests: Array
    heads: Array
    measured_preview: int = 1


@dataclass(frozen=True, eq=False)
class Script:
    """The plant moves by `model (s, a) + offset`, with a row of `offsets` and of `references` for each step.

    At each step in `firsts` a run begins, from its row of `starts`. The controller sees `preview` references
    at a time. A loop has `sensors`, and its references are setpoints.
    """

    model: Array
    offsets: Array
    references: Array
    starts: Array
    firsts: Sequence[int] = (0,)
    preview: int = 1
    sensors: Sensors | None = None

    def __len__(self) -> int:
        return len(self.offsets)


@dataclass(frozen=True, eq=False)
class Played:
    """A row for each step. `slack` is NaN where there was no plan. The Jacobians are those of the action."""

    stages: Array
    next_states: Array
    slack: Array
    in_parameters: Array | None = None
    in_state: Array | None = None


def play(mpc: Controller, script: Script, differentiate: bool = False) -> Played:
    """Overwrites the warm start of `mpc` and all that a loop remembers, so give it a copy."""
    engine, (steps, nx) = mpc.engine, script.offsets.shape
    nu, parameters = engine.actions, engine.manifest.parameters.size
    jacobians = [np.empty((steps, nu, size)) for size in (parameters, nx) if differentiate]
    played = Played(np.zeros((steps, nx + nu)), np.empty((steps, nx)), np.empty(steps), *jacobians)
    held: list[object] = []
    functions = ["reset", "act", "slack", *["policy_jacobian"] * differentiate]
    functions += ["start", "step", "remember"] * (script.sensors is not None)
    controller = _ffi.new("controlled *", {"parameters": parameters})
    for name, entry in zip(["workspace", *functions], engine.for_c(*functions), strict=True):
        setattr(controller, name, entry)
    given = _struct(
        "script",
        held,
        states=nx,
        actions=nu,
        reference_size=script.references.shape[1],
        runs=len(script.firsts),
        model=script.model,
        offsets=script.offsets,
        starts=script.starts,
        firsts=np.array([*script.firsts, steps], float),
        references=last_held(script.references, steps + script.preview - 1),
    )
    if script.sensors is not None:
        given.loop = _wiring(mpc, script, script.sensors, held)
    with engine.exclusive(1 if script.sensors else script.preview):
        _library().replay(controller, given, _struct("record", held, **vars(played)))
    return played


def play_all(
    pairs: Sequence[tuple[Controller, Script]], threads: int = 1, differentiate: bool = False
) -> list[Played]:
    """Each on a copy of its controller. The C releases the GIL."""
    copies, scripts = [copy.copy(mpc) for mpc, _ in pairs], [script for _, script in pairs]
    one = partial(play, differentiate=differentiate)
    if threads == 1 or len(pairs) == 1:
        return list(map(one, copies, scripts))
    _library()
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(one, copies, scripts))


def _wiring(mpc: Controller, script: Script, sensors: Sensors, held: list[object]) -> Any:
    signals, loads = mpc.engine.manifest.loop, sensors.measured.shape[1]
    assert signals is not None
    query = step_query(signals, mpc.engine.manifest.problem.horizon)
    query.counts[:2] = script.preview, sensors.measured_preview * bool(loads)
    return _struct(
        "wiring",
        held,
        sensors=len(sensors.sensing),
        loads=loads,
        setpoint_rows=script.preview,
        measured_rows=sensors.measured_preview,
        head=sensors.heads.shape[1],
        sensing=sensors.sensing,
        errors=sensors.errors,
        measured=last_held(sensors.measured, len(script) + sensors.measured_preview - 1),
        input_point=sensors.input_point,
        rests=sensors.rests,
        heads=sensors.heads,
        memory=mpc.engine.running_state(),
        query=query.whole,
        readings=query.readings,
        input=query.result,
        setpoints=query.setpoints,
        previewed_loads=query.loads,
    )


def _struct(kind: str, held: list[object], **fields: Array | int | None) -> Any:
    """`held` keeps the struct, and the arrays that it points into, alive."""
    values = {
        name: value if isinstance(value, int) else pointer(_contiguous(value))
        for name, value in fields.items()
    }
    held += [values, struct := _ffi.new(f"{kind} *", values)]
    return struct


def _contiguous(array: Array | None) -> Array | None:
    return None if array is None else np.ascontiguousarray(array, float)
