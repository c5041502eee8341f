"""A generated loop, driven from Python by its readings and setpoints."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tubegen.arrays import FLOAT, Array
from tubegen.errors import ArgumentError
from tubegen.files.storage import PathName
from tubegen.native.calls import pointer
from tubegen.native.shortcut import shortcut
from tubegen.problem.signals import (
    Limits,
    Signals,
    as_finite,
    as_limits,
    as_move_limits,
    as_rows,
    as_vector,
    require_each,
)
from tubegen.runtime.controller import Controller
from tubegen.runtime.instance import Instance, LoopInstance
from tubegen.runtime.library import Code
from tubegen.runtime.loop_limits import inside_limits, split_limits
from tubegen.runtime.manifest import StoredLoop
from tubegen.runtime.solution import STATUSES, Status


@dataclass(frozen=True, eq=False)
class LoopReport:
    """The counts are since `start`, and the rest is of the last step.

    `outputs` are as read or, where there was no reading, as predicted. An outlier is a step whose innovation
    or measured disturbances lay outside their sets, which the guarantee assumes that they never do.
    """

    steps: int
    missing_readings: int
    outliers: int
    is_outlier: bool
    outputs: Array
    innovation: Array


class LoopController(Controller):
    """The controller of a `Loop`. It keeps the predictor, the bias and the last input between steps.

    `update`, `parameters`, blobs and the other calls of a `Controller` are those of the loop's tube problem.
    """

    _INSTANCE = LoopInstance
    _instance: LoopInstance

    def __init__(self, directory: PathName | Instance) -> None:
        super().__init__(directory)
        signals = self._instance.signals
        self._inputs, self._outputs, self._sensors = signals.inputs, signals.outputs, signals.sensors
        self._measured = signals.measured
        self._slots = step_query(signals, self._stated.horizon)
        self._query, self._step = pointer(self._slots.whole), self._c.step
        plain = step_query(signals, self._stated.horizon)
        plain.counts[:] = 1, 0, 0
        self._step_at_once = shortcut(
            (None, None if self._measured else self._step),
            (self._workspace, pointer(plain.whole)),
            (plain.readings, plain.setpoints[0], plain.result),
            self._lock,
            len(STATUSES),
        )

    def start(self, y: Signals, u: Signals, measured: Signals | None = None) -> None:
        """Forget the past: the plant rests with these readings and this input."""
        given = [as_finite("y", y, self._sensors), as_finite("u", u, self._inputs)]
        loads = None if measured is None else as_finite("measured", measured, self._measured)
        if self._instance.call(self._c.start, *given, loads) != Code.OK:
            raise ArgumentError(
                "y, u or measured is far beyond its limits, or too large for the precision; check its unit"
            )

    def step(
        self, y: Signals, setpoint: Signals, measured: Signals | None = None, applied: Signals | None = None
    ) -> Array:
        """The input to apply now. It keeps its limits and its move limit, whatever `status` then says.

        `y` has the outputs with a sensor, and NaN for a reading that is missing. `setpoint` and `measured`
        may have a row for each coming step, from this one on. `applied` is what the actuators really got at
        the last step, if that was not the last result.
        """
        if measured is None and applied is None and type(u := self._step_at_once(y, setpoint)) is np.ndarray:
            return u
        with self._lock:
            _, counts, _, readings, given, result, setpoints, loads = self._slots
            if not (type(y) is np.ndarray and y.dtype is FLOAT and y.shape == readings.shape):
                y = as_vector("y", y, self._sensors)
            readings[...] = y
            if (
                type(setpoint) is np.ndarray
                and setpoint.dtype is FLOAT
                and setpoint.shape == setpoints.shape[1:]
            ):
                setpoints[0], counts[0] = setpoint, 1
            else:
                counts[0] = _put(as_rows("setpoint", setpoint, self._outputs), setpoints)
            if measured is not None:
                counts[1] = _put(as_rows("measured", measured, self._measured), loads)
            elif self._measured:
                raise ArgumentError(f"give measured, with a value for each of: {', '.join(self._measured)}")
            counts[2] = applied is not None
            if applied is not None:
                given[...] = as_vector("applied", applied, self._inputs)
            self._step(self._workspace, self._query)
            return result.copy()

    def override(self, u: Signals) -> Array:
        """Put the allowed input nearest to `u` in place of the last step's result, and return it."""
        wanted, result = as_finite("u", u, self._inputs), np.empty(len(self._inputs))
        self._instance.call(self._c.override, wanted, result)
        return result

    def set_limits(self, output: Limits = None, input: Limits = None, move: Signals | None = None) -> None:
        """Change the limits that are given, or raise and change nothing.

        Only a side that had a finite limit when the loop was generated can have one, and it must keep one.
        """
        with self._lock:
            present = self.limits
            wanted = {
                "output": as_limits("the output limits", output, self._outputs, present["output"]),
                "input": as_limits("the input limits", input, self._inputs, present["input"]),
                "move": as_move_limits("move", move, self._inputs, present["move"]),
            }
            for kind, limits in wanted.items():
                for side, before in zip(np.atleast_2d(limits), np.atleast_2d(present[kind]), strict=True):
                    names = self._outputs if kind == "output" else self._inputs
                    require_each(kind, names, side, np.isinf(side) == np.isinf(before), _FIXED_SIDES)
            listed = np.concatenate([limits.ravel() for limits in wanted.values()])
            is_single = self.engine.manifest.precision == "single"
            self._instance.check(
                self._instance.call(self._c.set_limits, inside_limits(listed, len(self._outputs), is_single))
            )

    @property
    def limits(self) -> dict[str, Array]:
        """The present limits, as `set_limits` takes them."""
        return split_limits(self._instance.limits_and_offsets()[0], len(self._outputs))

    @property
    def status(self) -> Status | None:
        """Of the last step; `None` before the first."""
        status, steps = self._reported()[:2]
        return STATUSES[int(status)] if steps else None

    @property
    def report(self) -> LoopReport:
        counts, outputs, innovation = np.split(self._reported(), [5, 5 + len(self._outputs)])
        steps, missing, outliers, is_outlier = map(int, counts[1:])
        return LoopReport(steps, missing, outliers, bool(is_outlier), outputs, innovation)

    def last_query(self) -> tuple[Array, Array]:
        """Right after a step, its state and references in the tube problem, for `solve` and the gradients."""
        horizon = self._stated.horizon
        state, references = np.empty(self._nx), np.empty((horizon + 1, self._nx + self._nu))
        self._instance.call(self._c.last_query, state, references)
        return state, references

    def _reported(self) -> Array:
        return self._instance.read(self._c.report, 5 + len(self._outputs) + len(self._sensors))

    def _own_class(self) -> type[Controller]:
        return LoopController


_FIXED_SIDES = (
    "a limit cannot be added or removed while the loop runs. Generate it with a finite limit on each side "
    "that is to have one"
)


class StepQuery(NamedTuple):
    """The C's `step_query`, and views of its parts. `counts` are of setpoints, loads and `applied`."""

    whole: Array
    counts: Array
    iterations: Array
    readings: Array
    applied: Array
    result: Array
    setpoints: Array
    loads: Array


def step_query(signals: StoredLoop, horizon: int) -> StepQuery:
    rows, inputs, loads = horizon + 1, len(signals.inputs), len(signals.measured)
    ends = np.cumsum([3, 1, len(signals.sensors), inputs, inputs, rows * len(signals.outputs), rows * loads])
    *vectors, setpoints, measured, _ = np.split(whole := np.zeros(ends[-1]), ends)
    return StepQuery._make([whole, *vectors, setpoints.reshape(rows, -1), measured.reshape(rows, loads)])


def _put(rows: Array, slot: Array) -> int:
    """Rows beyond the horizon are not needed."""
    count = min(len(rows), len(slot))
    slot[:count] = rows[:count]
    return count
