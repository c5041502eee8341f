"""A plant as an engineer knows it: inputs, outputs with noise, and measured disturbances."""

from collections.abc import Iterable
from inspect import signature
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_array, as_count, as_number, as_positive, frozen
from tubegen.errors import ArgumentError
from tubegen.loops import estimation, prediction
from tubegen.loops.modes import require_modes_in_hand
from tubegen.loops.noise_sets import as_noise_set, box_around, half_widths
from tubegen.loops.plant_arguments import (
    as_columns,
    as_operating_point,
    as_residuals,
    as_rows_over_states,
    chosen_names,
    listed_names,
    signal_names,
    system_arguments,
)
from tubegen.names import fix_for_key, require_distinct
from tubegen.problem import control, models
from tubegen.problem.frozen import ReadOnly
from tubegen.problem.signals import Signals, as_finite, as_rows
from tubegen.sets.polytope import Polytope


class Plant(ReadOnly):
    """`x+ = A x + B u + Bd d + L e` and `y = C x + e`, with all signals taken from the operating point.

    The innovations `e` stay in `noise`, and the measured disturbances `d` in `measured_set`. Instead of
    `noise`, `process_noise` and `sensor_noise` may bound `w` and `v` in `x+ = A x + B u + Bd d + w` and
    `y = C x + v`. `residuals` are runs of logged `e` and `d`, a row for each step, for the replay tube.
    Every argument is then a read-only attribute, with defaults filled in.
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        sampling_time: float = 1.0,
        *,
        noise: Polytope | Signals | None = None,
        process_noise: Polytope | ArrayLike | None = None,
        sensor_noise: Polytope | Signals | None = None,
        L: ArrayLike | None = None,
        operating_point: tuple[Signals, Signals] | Signals | None = None,
        Bd: ArrayLike | None = None,
        measured_set: Polytope | Signals | None = None,
        measured_point: Signals = 0.0,
        inputs: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
        measured: Iterable[str] | None = None,
        unmeasured: Iterable[str] = (),
        residuals: Any = (),
        residual_margin: float = 0.2,
    ) -> None:
        self.A = frozen(models.as_state_matrix(A))
        states = len(self.A)
        self.B = as_columns("B", B, states, "input")
        self.C = as_rows_over_states("C", C, states)
        self.Bd = as_columns(
            "Bd", np.zeros((states, 0)) if Bd is None else Bd, states, "measured disturbance"
        )
        if not (self.B.size and self.C.size):
            raise ArgumentError("the plant needs at least one state, one input and one output")
        self.sampling_time = as_positive("sampling_time", sampling_time)

        if Bd is None and (listed := listed_names("measured", measured)):
            raise ArgumentError(f"measured names {', '.join(listed)}; give Bd, with a column for each")
        self.inputs = signal_names("inputs", inputs, self.B.shape[1])
        self.outputs = signal_names("outputs", outputs, len(self.C))
        self.measured = signal_names("measured", measured, self.Bd.shape[1])
        require_distinct(self.inputs + self.outputs + self.measured)
        self.unmeasured = chosen_names("unmeasured", unmeasured, self.outputs)
        if not self.sensors:
            raise ArgumentError("no output has a sensor; leave at least one out of unmeasured")

        self.operating_point = as_operating_point(operating_point, self.inputs, self.outputs)
        self.measured_point = frozen(as_finite("measured_point", measured_point, self.measured, 0.0))
        if self.measured and measured_set is None:
            raise ArgumentError(
                f"{', '.join(self.measured)} can take any value; give measured_set, "
                "as half-widths around the operating point or as a set"
            )
        self.measured_set = as_noise_set("measured_set", measured_set, self.measured, self.measured_point)

        if noise is not None and not (process_noise is None and sensor_noise is None):
            raise ArgumentError("give either noise, or process_noise and sensor_noise, and not both")
        self.residuals = as_residuals(residuals, self.sensors + self.measured)
        self.residual_margin = as_number("residual_margin", residual_margin)
        if self.residual_margin <= -1:
            raise ArgumentError(f"residual_margin must be above -1; got {self.residual_margin:g}")
        if self.residuals and not (process_noise is None and sensor_noise is None):
            raise ArgumentError(
                "residuals are innovations, so they go with noise, and not with process_noise or sensor_noise"
            )
        if self.residuals and noise is None:
            noise = box_around(
                max(1 + self.residual_margin, 1) * np.vstack(self.residuals)[:, : len(self.sensors)]
            )
        self.noise = as_noise_set("noise", noise, self.sensors)
        self.sensor_noise = as_noise_set("sensor_noise", sensor_noise, self.sensors)
        self.process_noise = as_noise_set(
            "process_noise", process_noise, [f"x{i + 1}" for i in range(states)]
        )

        require_modes_in_hand(self.A, self.B, self.C, self.inputs, self.outputs, self.sensed)
        self.L = self._default_gain() if L is None else as_columns("L", L, states, "output that has a sensor")
        as_array("L", self.L, (states, len(self.sensors)), f"a column for each of: {', '.join(self.sensors)}")
        if not control.is_stable(self.predictor):
            raise ArgumentError(
                f"the predictor is not stable: A - L C has spectral radius "
                f"{control.spectral_radius(self.predictor):.6g}. Check the sign of L, or leave it out"
            )
        self._seal()

    @classmethod
    def from_system(
        cls, system: Any, sampling_time: float | None = None, delays: ArrayLike | None = None, **others: Any
    ) -> "Plant":
        """From a state-space model or a transfer function of python-control or SciPy.

        `delays` are dead times in the unit of `sampling_time`: one, one for each input, or a row of them for
        each output. `measured` names the system's inputs that are measured disturbances. The other arguments
        are those of `Plant`.
        """
        known = list(signature(cls).parameters)
        for name in others.keys() - known:
            fix = fix_for_key(name, [*known[known.index("sampling_time") :], "delays"])
            raise ArgumentError(f"{name} is not an argument of Plant.from_system; {fix}")
        return cls(**system_arguments(system, sampling_time, delays, others))

    @property
    def sensors(self) -> tuple[str, ...]:
        """The outputs that have a sensor."""
        return tuple(name for name in self.outputs if name not in self.unmeasured)

    @property
    def sensed(self) -> list[int]:
        """Their places among the outputs."""
        return [self.outputs.index(name) for name in self.sensors]

    @property
    def predictor(self) -> Array:
        """`A - L C`, over the outputs that have a sensor."""
        return np.asarray(self.A - self.L @ self.C[self.sensed])

    def predict(self, u: Signals, y: Signals, steps: int = 1, measured: Signals | None = None) -> Array:
        """Row `t` predicts every output at `t` from `y[:t - steps + 1]` and from the inputs before `t`.

        The plant starts at its operating point. A reading that is NaN is passed over.
        """
        ahead = as_count("steps", steps)
        drive, readings = self._deviations(u, y, measured)
        paths = prediction.ahead(self.A, self.L, self.C[self.sensed], drive, readings, ahead)
        return np.asarray(paths @ self.C.T + self.operating_point[1])

    def replay(self, u: Signals, y: Signals, measured: Signals | None = None) -> tuple[Array, Array]:
        """The predictor's states and its innovations along a log, from the start that fits the log best."""
        drive, readings = self._deviations(u, y, measured)
        return prediction.from_best_start(self.A, self.L, self.C[self.sensed], drive, readings)

    def replace(self, **changes: Any) -> "Plant":
        """A plant with some arguments changed. `L` stays, unless it is set to `None`.

        `residuals` belong to one model, so they stay only if that does, and if `noise` is not set to `None`.
        """
        is_other = (
            changes.keys() & {"A", "B", "C", "L", "Bd", "unmeasured"} or changes.get("noise", 0) is None
        )
        return Plant(**self._arguments({"residuals": ()} | changes if is_other else changes))

    def as_disturbances(self, residuals: Array) -> Array:
        """The rows of one run, with the measured disturbances taken from their operating point."""
        return np.asarray(residuals - np.append(np.zeros(len(self.sensors)), self.measured_point))

    def _deviations(self, u: Signals, y: Signals, measured: Signals | None) -> tuple[Array, Array]:
        """`B u + Bd d` and the readings, a row for each step."""
        inputs, readings = as_rows("u", u, self.inputs), as_rows("y", y, self.sensors)
        if self.measured and measured is None:
            raise ArgumentError(f"give measured, with a column for each of: {', '.join(self.measured)}")
        loads = (
            np.zeros((len(inputs), 0)) if measured is None else as_rows("measured", measured, self.measured)
        )
        if not len(inputs) == len(readings) == len(loads):
            raise ArgumentError(f"u has {len(inputs)} rows; give y, and measured if there is any, as many")
        drive = (inputs - self.operating_point[0]) @ self.B.T + (loads - self.measured_point) @ self.Bd.T
        for row in np.flatnonzero(~np.isfinite(drive).all(axis=1)):
            raise ArgumentError(f"row {row} of u or measured is not finite; only a reading may be missing")
        return drive, readings - self.operating_point[1][self.sensed]

    def _default_gain(self) -> Array:
        sensor = self.noise or self.sensor_noise
        sensor_sizes = np.zeros(len(self.sensors)) if sensor is None else half_widths(sensor)
        process_sizes = None if self.process_noise is None else half_widths(self.process_noise)
        return frozen(estimation.default_gain(self.A, self.C[self.sensed], sensor_sizes, process_sizes))

    def __repr__(self) -> str:
        return f"<Plant from {', '.join(self.inputs + self.measured)} to {', '.join(self.outputs)}>"
