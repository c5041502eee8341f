"""A plant as an engineer knows it: inputs, outputs with noise, and measured disturbances."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_array, as_count, as_floats, as_pair, frozen
from tubegen.errors import ArgumentError
from tubegen.loops import estimation, systems
from tubegen.loops.noise_sets import as_noise_set, half_widths, side_by_side
from tubegen.problem import control, limits, models
from tubegen.problem.frozen import ReadOnly
from tubegen.problem.names import checked_names, require_name
from tubegen.problem.polytope import Polytope
from tubegen.problem.signals import Signals, as_finite, as_rows


class Plant(ReadOnly):
    """`x+ = A x + B u + Bd d + L e` and `y = C x + e`, with all signals taken from the operating point.

    The innovations `e` stay in `noise`, and the measured disturbances `d` in `measured_set`. Instead of
    `noise`, `process_noise` and `sensor_noise` may bound `w` and `v` in `x+ = A x + B u + Bd d + w` and
    `y = C x + v`. Every argument is then a read-only attribute, with defaults filled in.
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
        operating_point: tuple[Signals, Signals] | None = None,
        Bd: ArrayLike | None = None,
        measured_set: Polytope | Signals | None = None,
        measured_point: Signals = 0.0,
        inputs: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
        measured: Iterable[str] | None = None,
        unmeasured: Iterable[str] = (),
    ) -> None:
        states = len(as_array("A", A, (None, None), "a row and column for each state"))
        limits.require_at_most("states", states)
        self.A = frozen(as_array("A", A, (states, states), "a row and column for each state"))
        self.B = _columns("B", B, states, "input")
        self.C = frozen(
            as_array("C", _as_matrix("C", C, (-1, states)), (None, states), "a row for each output")
        )
        self.Bd = _columns("Bd", np.zeros((states, 0)) if Bd is None else Bd, states, "measured disturbance")
        if not (self.B.size and self.C.size):
            raise ArgumentError("the plant needs at least one state, one input and one output")
        self.sampling_time = models.as_sampling_time(sampling_time)

        if Bd is None and measured:
            raise ArgumentError(f"measured names {measured!r:.80}; give Bd, with a column for each")
        self.inputs = signal_names("inputs", inputs, self.B.shape[1])
        self.outputs = signal_names("outputs", outputs, len(self.C))
        self.measured = signal_names("measured", measured, self.Bd.shape[1])
        for name, count in Counter(self.inputs + self.outputs + self.measured).items():
            if count > 1:
                raise ArgumentError(f"{name!r} names {count} signals; give each a name of its own")
        self.unmeasured = _chosen("unmeasured", unmeasured, self.outputs)
        if not self.sensors:
            raise ArgumentError("no output has a sensor; leave at least one out of unmeasured")

        u0, y0 = as_pair("operating_point", operating_point or (0.0, 0.0), "(inputs, outputs)")
        self.operating_point = (
            frozen(as_finite("operating_point[0]", u0, self.inputs, 0.0)),
            frozen(as_finite("operating_point[1]", y0, self.outputs, 0.0)),
        )
        self.measured_point = frozen(as_finite("measured_point", measured_point, self.measured, 0.0))
        if self.measured and measured_set is None:
            raise ArgumentError(
                f"{', '.join(self.measured)} can take any value; give measured_set, "
                "such as Polytope.box(lower, upper)"
            )
        self.measured_set = as_noise_set("measured_set", measured_set, self.measured, self.measured_point)

        if noise is not None and not (process_noise is None and sensor_noise is None):
            raise ArgumentError("give either noise, or process_noise and sensor_noise, and not both")
        self.noise = as_noise_set("noise", noise, self.sensors)
        self.sensor_noise = as_noise_set("sensor_noise", sensor_noise, self.sensors)
        self.process_noise = as_noise_set(
            "process_noise", process_noise, [f"x{i + 1}" for i in range(states)]
        )

        self._require_modes_in_hand()
        self.L = self._default_gain() if L is None else _columns("L", L, states, "output that has a sensor")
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
        outputs, columns = systems.system_shape(system)
        own_inputs, own_outputs = systems.system_labels(system)
        listed = others.pop("measured", None) or ()
        loads = [listed] if isinstance(listed, str) else list(listed)
        names = _system_inputs(others.pop("inputs", None), own_inputs, loads, columns)
        others["outputs"] = signal_names("outputs", others.get("outputs", own_outputs), outputs)
        model = systems.realise_system(system, sampling_time, delays, names, others["outputs"])
        for key in others.keys() & {"process_noise", "L"}:
            others[key] = _over_delay_lines(key, others[key], len(getattr(system, "A", ())), len(model.A))
        return cls(**realised_arguments(model, names, loads), **others)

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
        states, _ = self._filter(drive, readings)
        # Predictions that would start before the log run from its start, with no reading.
        paths = np.vstack([np.zeros((min(ahead - 1, len(states)), len(self.A))), states])[: len(states)]
        for age in range(min(ahead - 1, len(states)), 0, -1):
            paths[age:] = paths[age:] @ self.A.T + drive[: len(drive) - age]
        return np.asarray(paths @ self.C.T + self.operating_point[1])

    def replay(self, u: Signals, y: Signals, measured: Signals | None = None) -> tuple[Array, Array]:
        """The predictor's states and its innovations along a log, from the start that fits the log best."""
        drive, readings = self._deviations(u, y, measured)
        first = self._filter(drive[:_START_ROWS], readings[:_START_ROWS])[1]
        views = [self.C[self.sensed]]
        for _ in first[1:]:
            views.append(views[-1] @ self.predictor)
        weights = np.tile(
            1 / np.where(np.ptp(readings, axis=0) > 0, np.ptp(readings, axis=0), 1.0), len(first)
        )
        shown = np.vstack(views) * weights[:, None]
        units = 1 / np.where(shown.any(axis=0), np.linalg.norm(shown, axis=0), 1.0)
        start = np.linalg.lstsq(shown * units, first.ravel() * weights, rcond=1e-8)[0] * units
        return self._filter(drive, readings, start)

    def replace(self, **changes: Any) -> "Plant":
        """A plant with some arguments changed. `L` stays, unless it is set to `None`."""
        return Plant(**self._arguments(changes))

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

    def _filter(self, drive: Array, readings: Array, state: Array | None = None) -> tuple[Array, Array]:
        states, innovations, seen = np.empty_like(drive), np.empty_like(readings), self.C[self.sensed]
        state = np.zeros(len(self.A)) if state is None else state
        for step, reading in enumerate(readings):
            states[step], innovations[step] = (
                state,
                np.where(np.isfinite(reading), reading - seen @ state, 0.0),
            )
            state = self.A @ state + drive[step] + self.L @ innovations[step]
        return states, innovations

    def _default_gain(self) -> Array:
        sensor = self.noise or self.sensor_noise
        sensor_sizes = np.zeros(len(self.sensors)) if sensor is None else half_widths(sensor)
        process_sizes = None if self.process_noise is None else half_widths(self.process_noise)
        return frozen(estimation.default_gain(self.A, self.C[self.sensed], sensor_sizes, process_sizes))

    def _require_modes_in_hand(self) -> None:
        """Every mode that does not decay must be seen by a sensor and moved by an input."""
        if unseen := control.unreached_mode(self.A.T, self.C[self.sensed].T):
            mode, shape = unseen
            moved = _showing(self.C, shape, self.outputs)
            cure = f"put a sensor on {' or '.join(moved)}" if moved else "take it out of the model"
            raise ArgumentError(
                f"the plant is not detectable: its mode at {mode} does not decay, and does not show in "
                f"{', '.join(self.sensors)}; {cure}"
            )
        if unreached := control.unreached_mode(self.A, self.B):
            mode, combination = unreached
            moved = _showing(self.C, combination.conj(), self.outputs) or self.outputs
            raise ArgumentError(
                f"the plant cannot be stabilised: its mode at {mode} does not decay and moves "
                f"{', '.join(moved)}, but is not reachable from {', '.join(self.inputs)}; add an input that "
                "drives it, or take it out of the model and state it as a measured disturbance"
            )

    def __repr__(self) -> str:
        return f"<Plant from {', '.join(self.inputs + self.measured)} to {', '.join(self.outputs)}>"


_START_ROWS = 500
_LETTERS = {"inputs": "u", "outputs": "y", "measured": "d"}


def signal_names(argument: str, names: Iterable[str] | None, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{_LETTERS[argument]}{index + 1}" for index in range(count))
    kind = "measured disturbance" if argument == "measured" else argument[:-1]
    return checked_names(argument, kind, [names] if isinstance(names, str) else names, count)


def realised_arguments(
    model: systems.Realisation, columns: Sequence[str], measured: Sequence[str]
) -> dict[str, Any]:
    """Those of `Plant`, for a model whose `columns` are its inputs and its measured disturbances."""
    inputs = [name for name in columns if name not in measured]
    B, Bd = (model.B[:, [columns.index(name) for name in names]] for names in (inputs, measured))
    model_part = {"A": model.A, "B": B, "C": model.C, "Bd": Bd, "sampling_time": model.sampling_time}
    return model_part | {"inputs": inputs, "measured": measured}


def _system_inputs(
    given: Iterable[str] | None, own: Sequence[str] | None, measured: Sequence[str], count: int
) -> tuple[str, ...]:
    """The names of all of a system's inputs. Measured disturbances that are not among them are the last."""
    names = own if given is None else [given] if isinstance(given, str) else list(given)
    if names is None:
        names = signal_names("inputs", None, count)
        names = names if set(measured) <= set(names) else names[: max(count - len(measured), 0)]
    if len(names) < count:
        names = [*names, *measured]
    for name in measured:
        require_name("measured", name, names)
    return signal_names("inputs", names, count)


def _over_delay_lines(key: str, value: Any, own: int, states: int) -> Any:
    """An argument over a system's own states, with zeros for those that its dead times have added."""
    if value is None or not 0 < own < states:
        return value
    if key == "L":
        gain = _as_matrix("L", value, (own, -1))
        return np.pad(gain, [(0, states - own), (0, 0)]) if gain.shape[:-1] == (own,) else value
    noise = as_noise_set(key, value, [f"x{i + 1}" for i in range(own)])
    return noise and side_by_side(noise, Polytope.box(*np.zeros((2, states - own))))


def _chosen(argument: str, given: Iterable[str], names: Sequence[str]) -> tuple[str, ...]:
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for name in listed:
        require_name(argument, name, names)
    return tuple(name for name in names if name in listed)


def _as_matrix(name: str, value: ArrayLike, shape: tuple[int, int]) -> Array:
    """A vector with an entry for each state is one row, or one column."""
    array = as_floats(name, value)
    return array.reshape(shape) if array.shape == (max(shape),) and array.size else array


def _columns(name: str, value: ArrayLike, states: int, kind: str) -> Array:
    meaning = f"a row for each state and a column for each {kind}"
    return frozen(as_array(name, _as_matrix(name, value, (states, -1)), (states, None), meaning))


def _showing(rows: Array, shape: Any, names: Sequence[str]) -> list[str]:
    sizes = np.abs(rows) @ np.abs(shape) + 1e-3 * np.abs(rows).max(axis=1) * np.abs(shape).max()
    return [
        name for name, shown, size in zip(names, rows @ shape, sizes, strict=True) if abs(shown) > 1e-6 * size
    ]
