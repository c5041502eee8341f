"""A plant with measured outputs, simulated for a loop."""

from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np

from tubegen.arrays import Array, as_choice
from tubegen.errors import ArgumentError
from tubegen.loops.lifted import Lifted
from tubegen.loops.loop import Loop
from tubegen.loops.lowering import disturbance_set, limit_rows
from tubegen.loops.plant import Plant
from tubegen.loops.room import setpoint_ranges
from tubegen.loops.samples import innovations_of, usual_measured
from tubegen.loops.stored import loop_of
from tubegen.loops.targets import rest_map, steady_maps, target_map
from tubegen.problem import control
from tubegen.problem.signals import Signals, as_finite, as_rows
from tubegen.runtime.controller import Controller
from tubegen.runtime.loop_controller import LoopController
from tubegen.sets.polytope import Polytope
from tubegen.simulation import noise as draws
from tubegen.simulation.model_plant import unbounded_space
from tubegen.simulation.replay import Played, Script, Sensors
from tubegen.simulation.wiring import limit_excesses
from tubegen.tube.tightening import Tightening

# The default setpoints go this far toward each end of what an output can hold, and stay for some horizons.
_REACH, _HORIZONS, _LEAST_STEPS = 0.7, 4, 80


class LoopPlant(gymnasium.Env[Array, Array]):
    """The loop's own model, or another `plant`, as a gymnasium environment that charges the loop's cost.

    It starts at rest, with the outputs at `start` or else well inside the limits. `setpoint` is one, or a row
    for each step; by default each output is stepped up and down in turn. `noise` is "inside" its set, on its
    "vertices", "none", the plant's "residuals" in order, or innovations to draw from. The default is "inside"
    or, for a replay tube with its own noise, "residuals".
    """

    def __init__(
        self,
        loop: Loop | LoopController,
        plant: Plant | None = None,
        *,
        setpoint: Signals | None = None,
        start: Signals | None = None,
        noise: Any = None,
    ) -> None:
        if not isinstance(loop, Loop | LoopController):
            raise ArgumentError("loop must be a tubegen.Loop, or its controller")
        problem = loop.problem if isinstance(loop, Loop) else loop.current_problem()
        self.loop = loop if isinstance(loop, Loop) else loop_of(loop)
        model, lifted = self.loop.plant, Lifted(self.loop.plant)
        self.plant = model if plant is None else _like(model, plant)
        self._period = max(_HORIZONS * self.loop.horizon, _LEAST_STEPS)
        self._choose_noise(noise, problem.disturbance if plant is None else disturbance_set(self.plant))

        (u0, y0), self._target = model.operating_point, target_map(self.loop, problem)
        usual = np.concatenate([np.zeros(len(model.sensors)), usual_measured(model) - model.measured_point])
        rest = Tightening(problem).steady_point + steady_maps(problem)[1] @ usual
        if start is not None:
            outputs = as_finite("start", start, model.outputs, lifted.outputs @ rest + y0)
            rest = self._target @ np.concatenate([outputs - y0, usual])
        self._first_input, outputs = lifted.inputs @ rest + u0, lifted.outputs @ rest + y0
        self._first_state = self._resting_state(outputs)
        if setpoint is None:
            tour = _tour(outputs, setpoint_ranges(self.loop, problem), self.loop.output_weights)
            self._setpoints, self._repeats = np.repeat(tour, self._period, axis=0), True
        else:
            self._setpoints, self._repeats = as_rows("setpoint", setpoint, model.outputs, outputs), False
            as_finite("setpoint", self._setpoints.sum(axis=0), model.outputs)
        self.observation_space, self.action_space = map(
            unbounded_space, (len(model.sensors), len(model.inputs))
        )

    def setpoints(self, steps: int) -> Array:
        """Those of the first steps."""
        return np.array([self._setpoint_at(step) for step in range(steps)])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._step, self._state, self._input = 0, self._first_state, self._first_input
        self._measured, self._push = usual_measured(self.plant), np.zeros(len(self._state))
        self._outputs = self.plant.C @ self._state + self.plant.operating_point[1]
        return self._outputs[self.plant.sensed], self._info() | {"input": self._input.copy()}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        plant, u = self.plant, as_finite("action", action, self.plant.inputs)
        cost = self._costs(self._outputs, self._setpoint_at(self._step), self._measured, u, self._input)
        (u0, y0), loads = plant.operating_point, self._measured - plant.measured_point
        self._state = plant.A @ self._state + plant.B @ (u - u0) + plant.Bd @ loads + self._push
        on_outputs, on_readings = self._draw_next()
        self._input, self._outputs = u, plant.C @ self._state + y0 + on_outputs
        return self._outputs[plant.sensed] + on_readings, -float(cost), False, False, self._info()

    def script(self, steps: int, seed: int) -> "LoopScript":
        """What `reset(seed=seed)` and so many steps would bring, whatever the inputs."""
        plant, (u0, y0), (readings, _) = self.plant, self.plant.operating_point, self.reset(seed=seed)
        rows = [(self._measured, self._push, 0 * y0, 0 * readings)]
        for _ in range(steps):
            errors = self._draw_next()
            rows.append((self._measured, self._push, *errors))
        measured, pushes, on_outputs, on_readings = map(np.array, zip(*rows, strict=True))
        rest = np.concatenate([readings, self._first_input, measured[0]])
        errors = (y0 + on_outputs)[:, plant.sensed] + on_readings
        return LoopScript(
            np.hstack([plant.A, plant.B]),
            ((measured - plant.measured_point) @ plant.Bd.T + pushes)[:-1],
            self.setpoints(steps),
            self._first_state[None],
            sensors=Sensors(plant.C[plant.sensed], errors, measured[:-1], u0, rest[None], np.empty((1, 0))),
            output_offsets=y0 + on_outputs,
        )

    def judge(self, control: Controller, script: Script, played: Played) -> tuple[Array, int]:
        """The cost of each step of a replay, and how many broke a limit of `control`."""
        assert isinstance(control, LoopController) and isinstance(script, LoopScript) and script.sensors
        states, u = np.hsplit(played.stages, [len(script.model)])
        y = np.vstack([states, played.next_states[-1]]) @ self.plant.C.T + script.output_offsets
        u = u + script.sensors.input_point
        last = np.vstack([self._first_input, u[:-1]])
        excesses = limit_excesses(control, limit_rows(loop_of(control)), y[1:], u, u - last)
        costs = self._costs(y[:-1], script.references, script.sensors.measured, u, last)
        return costs, int((excesses > 0).any(axis=1).sum())

    def _draw_next(self) -> tuple[Array, Array]:
        """Moves the noise on by a step. Returns what it adds to the outputs, and to their readings."""
        plant, self._step = self.plant, self._step + 1
        e, loads = np.split(self._draw(self.np_random), [len(plant.sensors)])
        if self._jumps_every_step or self._step % self._period == self._period // 2:
            self._measured = loads + plant.measured_point
        on_outputs = np.zeros(len(plant.outputs))
        if self._own_noises is None:
            self._push, on_outputs[plant.sensed] = plant.L @ e, e
            return on_outputs, 0 * e
        self._push, error = (draw(self.np_random) for draw in self._own_noises)
        return on_outputs, error

    def _choose_noise(self, noise: Any, bounded: Polytope | None) -> None:
        plant, self._own_noises = self.plant, None
        if noise is None:
            noise = (
                "residuals"
                if self.loop.tube == "replay" and _same_noise(plant, self.loop.plant)
                else "inside"
            )
        if isinstance(noise, draws.InBlocks):
            self._draw: draws.Noise = noise
            self._jumps_every_step = False
            return
        if not isinstance(noise, str):
            samples = innovations_of(plant, noise)
            if not len(samples):
                raise ArgumentError("noise holds no samples; give at least one")
            self._draw, self._jumps_every_step = draws.resampled(samples), False
            return
        if (kind := as_choice("noise", noise, (*draws.KINDS, "residuals"))) == "residuals":
            if not plant.residuals:
                raise ArgumentError("the plant has no residuals to replay; choose another noise")
            self._logged = plant.as_disturbances(np.vstack(plant.residuals))
            self._draw, self._jumps_every_step = self._next_logged, True
            return
        bounded = bounded or _point(np.zeros(len(plant.sensors)))
        if kind == "none":
            bounded = _point(
                np.concatenate([np.zeros(len(plant.sensors)), usual_measured(plant) - plant.measured_point])
            )
        self._draw = draws.from_set("inside" if kind == "none" else kind, bounded)
        # Only in a box may one part of a point be kept while the other is drawn again.
        self._jumps_every_step = kind == "vertices" or not bounded.is_box
        if plant.process_noise or plant.sensor_noise:
            process = plant.process_noise or _point(np.zeros(len(plant.A)))
            sensor = plant.sensor_noise or _point(np.zeros(len(plant.sensors)))
            self._own_noises = [draws.from_set(kind, process), draws.from_set(kind, sensor)]

    def _next_logged(self, rng: np.random.Generator) -> Array:
        """From a random row on, and then round again."""
        if self._step == 1:
            self._first_row = int(rng.integers(len(self._logged)))
        return np.asarray(self._logged[(self._first_row + self._step) % len(self._logged)])

    def _resting_state(self, outputs: Array) -> Array:
        plant, (u0, y0) = self.plant, self.plant.operating_point
        held = np.concatenate([self._first_input - u0, usual_measured(plant) - plant.measured_point])
        if control.is_stable(plant.A):
            drive = np.hstack([plant.B, plant.Bd]) @ held
            return np.asarray(np.linalg.solve(np.eye(len(plant.A)) - plant.A, drive), float)
        return np.asarray(rest_map(plant) @ np.concatenate([held, (outputs - y0)[plant.sensed]]))

    def _setpoint_at(self, step: int) -> Array:
        count = len(self._setpoints)
        return np.array(self._setpoints[step % count if self._repeats else min(step, count - 1)])

    def _info(self) -> dict[str, Any]:
        info = {"setpoint": self._setpoint_at(self._step), "outputs": self._outputs.copy()}
        return info | ({"measured": self._measured.copy()} if self.plant.measured else {})

    def _costs(self, y: Array, setpoint: Array, measured: Array, u: Array, last: Array) -> Array:
        """Of one step, or with a row for each."""
        loop, model = self.loop, self.loop.plant
        calm = np.zeros((*u.shape[:-1], len(model.sensors)))
        given = np.concatenate(
            [setpoint - model.operating_point[1], calm, measured - model.measured_point], -1
        )
        steady = model.operating_point[0] + given @ self._target[-len(model.inputs) :].T
        return np.asarray(
            (y - setpoint) ** 2 @ loop.output_weights
            + (u - last) ** 2 @ loop.move_weights
            + (u - steady) ** 2 @ loop.input_weights
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class LoopScript(Script):
    """The true outputs are `C state + output_offsets`, which has a row more than there are steps."""

    output_offsets: Array


def _like(model: Plant, plant: Plant) -> Plant:
    if not isinstance(plant, Plant):
        raise ArgumentError(f"plant must be a tubegen.Plant; got {type(plant).__name__}")
    for kind in ("inputs", "outputs", "measured", "unmeasured"):
        if (theirs := getattr(plant, kind)) != (ours := getattr(model, kind)):
            raise ArgumentError(f"the plant's {kind} are {list(theirs)}; give it the loop's, {list(ours)}")
    if not np.isclose(plant.sampling_time, model.sampling_time, rtol=1e-6, atol=0):
        raise ArgumentError(
            f"the plant has sampling_time {plant.sampling_time:g}; "
            f"give it the loop's, {model.sampling_time:g}"
        )
    return plant


def _same_noise(plant: Plant, model: Plant) -> bool:
    if not (plant.residuals and plant.noise and model.noise):
        return False
    return np.array_equal(plant.noise.bounding_box, model.noise.bounding_box)


def _point(point: Array) -> Polytope:
    return Polytope.box(point, point)


def _tour(rest: Array, ranges: Array, weights: Array) -> Array:
    """An output with no end to its range is stepped by the error that costs one."""
    moved = np.flatnonzero(weights)
    ends = np.where(
        np.isfinite(ranges), ranges - rest, [[-1], [1]] / np.sqrt(np.where(weights > 0, weights, 1.0))
    )
    steps = [_REACH * ends[side] * (np.arange(len(rest)) == output) for output in moved for side in (1, 0)]
    return np.asarray(rest + (steps or [0 * rest]))
