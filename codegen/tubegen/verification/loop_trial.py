"""A loop's `step` against a plain simulation of its plant, in the user's units."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tubegen.arrays import Array
from tubegen.loops.plant import Plant
from tubegen.runtime.loop_controller import LoopController
from tubegen.runtime.solution import Status
from tubegen.sets.polytope import Polytope
from tubegen.verification.exact_tube import ExactTube, farthest_points
from tubegen.verification.report import Check
from tubegen.verification.scipy_lp import deep_point
from tubegen.verification.wording import listed

# A setpoint asks for this many spans of a limit.
_PULL = 4.0
_FEWEST_STEPS, _MOST_STEPS = 30, 400
# In units of rounding: about a thousandth of a limit's span in single precision.
_ROUNDED_SLACK = 1e4


@dataclass(frozen=True, eq=False)
class _Phase:
    """One setpoint, and for each step what is added to the readings, the loads, and the next state."""

    setpoint: Array
    on_readings: Array
    loads: Array
    on_states: Array


class LoopTrial:
    """`held` are the rows over the correction `v` within which the controller says that it can rest."""

    _NOISE = "the noise inside its set"

    def __init__(
        self,
        control: LoopController,
        plant: Plant,
        tube: ExactTube,
        held: tuple[Array, Array],
        tolerance: float,
        epsilon: float,
    ) -> None:
        self._control, self._plant, self._tube, self._limits = control, plant, tube, control.limits
        self._tolerance, self._epsilon, self._rng = tolerance, epsilon, np.random.default_rng(0)
        self._has_true_outputs = plant.process_noise is not None or plant.sensor_noise is not None
        problem, axes = tube.problem, np.eye(tube.problem.Bw.shape[1])
        self._usual = tube.farthest(np.vstack([axes, -axes])).mean(axis=0) * (not problem.replay)
        self._units = np.abs(tube.correction) @ tube.end_units
        v = deep_point(*held, np.abs(held[0]) @ self._units, tube.correction @ tube.end_rest, self._units)
        self._rest = tube.steady_stage(v, problem.b + problem.Bw @ self._usual)
        self._length = int(np.clip(len(tube.until_settled()[0]) // 4, _FEWEST_STEPS, _MOST_STEPS))
        self._steps = self._relaxed_steps = 0

    def run(self) -> Check:
        runs = [self._innovation_phases()]
        if self._has_true_outputs and self._holds_stated_noise():
            runs.append(self._process_phases())
        for phases in runs:
            if failure := self._first_failure(list(phases)):
                return Check("loop", "failed", failure)
        if self._relaxed_steps:
            detail = (
                f"every limit held, but rounding left {self._relaxed_steps} of {self._steps} steps relaxed"
            )
            return Check("loop", "warning", f"{detail}; double precision has less of it")
        return Check(
            "loop",
            "passed",
            f"every limit held in {self._steps} optimal steps, with vertex noise and unreachable setpoints",
        )

    def _setpoints(self) -> Iterator[tuple[int, Array]]:
        """For each limit, a setpoint whose steady state breaks it or, if none does, one that is far away."""
        tube, constraints = self._tube, self._tube.problem.constraints
        still = np.zeros(len(tube.rest))
        steady = np.array([tube.steady_stage(v, still) for v in np.diag(self._units)]).T
        for row, gain in enumerate(constraints.rows @ steady / tube.spans[:, None]):
            way = gain / (gain @ gain) if np.abs(gain).max() > 1e-6 else self._rng.choice([-1, 1], len(gain))
            state = (self._rest + _PULL * steady @ way)[: len(self._plant.A)]
            yield row, self._plant.operating_point[1] + self._plant.C @ state

    def _innovation_phases(self) -> Iterator[_Phase]:
        """Each limit gets the noise that pushes hardest at the phase's last step, and then random corners."""
        sensors = len(self._plant.sensors)
        for row, setpoint in self._setpoints():
            corners = self._tube.farthest(self._rng.normal(size=(self._length // 2, len(self._usual))))
            w = self._short_of_rounding(np.vstack([self._tube.build_up(row, self._length), corners]))
            yield _Phase(setpoint, w[:, :sensors], w[:, sensors:], w[:, :sensors] @ self._plant.L.T)

    def _process_phases(self) -> Iterator[_Phase]:
        """The same setpoints, under the process and sensor noise that the innovations stand for."""
        plant = self._plant
        for phase in self._innovation_phases():
            steps = len(phase.loads)
            on_readings = self._corners(plant.sensor_noise, steps, len(plant.sensors))
            on_states = self._corners(plant.process_noise, steps, len(plant.A))
            yield _Phase(phase.setpoint, on_readings, phase.loads, on_states)

    def _corners(self, noise: Polytope | None, steps: int, size: int) -> Array:
        """Each is held for a while, so that its effect builds up."""
        if noise is None:
            return np.zeros((steps, size))
        corners = farthest_points(noise, self._rng.normal(size=(steps, size)))
        middle = corners.mean(axis=0)
        held = (self._rng.random(steps) < 0.1).cumsum() % steps
        return np.asarray(middle + 0.99 * (corners[held] - middle))

    def _holds_stated_noise(self) -> bool:
        """A learned set may be smaller than what the stated noise can cause."""
        stated, present = self._control.problem.disturbance, self._control.disturbance
        if stated is None:
            return True
        reach = (present.M * farthest_points(stated, present.M)).sum(axis=1)
        return bool((reach <= present.m + self._tolerance * np.abs(present.m)).all())

    def _short_of_rounding(self, w: Array) -> Array:
        """A reading is rounded on its way in, which must not take its innovation out of the set."""
        plant, states = self._plant, len(self._plant.A)
        terms = np.abs(plant.C) @ (np.abs(self._rest) + self._tube.end_units)[:states]
        sizes = np.append((terms + np.abs(plant.operating_point[1]))[plant.sensed], plant.measured_point)
        reach = np.abs(w - self._usual).max(axis=0)
        shares = 8 * self._epsilon * np.abs(sizes[reach > 0]) / reach[reach > 0]
        return np.asarray(w + min(shares.max(initial=0.0), 1.0) * (self._usual - w))

    def _first_failure(self, phases: list[_Phase]) -> str | None:
        plant = self._plant
        for phase, outputs, inputs, is_sound in self._closed_loop(phases):
            failure = self._broken_limit(outputs, inputs)
            if not failure and not is_sound:
                status, y = self._control.status, outputs[-1]
                failure = f"a step ends with status {status and status.value} at {listed(plant.outputs, y)}"
            if failure:
                return (
                    f"{failure}, with {self._NOISE} and the setpoint {listed(plant.outputs, phase.setpoint)}"
                )
            self._steps += len(outputs)
        return None

    def _closed_loop(self, phases: list[_Phase]) -> Iterator[tuple[_Phase, Array, Array, bool]]:
        """Each phase's outputs, its inputs from the one before it on, and whether its last step was sound."""
        plant, control, (u0, y0) = self._plant, self._control, self._plant.operating_point
        sensed, sensors = plant.sensed, len(plant.sensors)
        x, last = self._rest[: len(plant.A)], u0 + self._rest[-len(u0) :]
        loads = self._usual[sensors:] + plant.measured_point
        control.start((y0 + plant.C @ x)[sensed] + self._usual[:sensors], last, loads if loads.size else None)
        for phase in phases:
            outputs, inputs = [], [last]
            for on_readings, d, on_states in zip(
                phase.on_readings, phase.loads, phase.on_states, strict=True
            ):
                y = y0 + plant.C @ x
                readings = y[sensed] + on_readings
                if not self._has_true_outputs:
                    y[sensed] = readings
                last = control.step(readings, phase.setpoint, d + plant.measured_point if d.size else None)
                outputs.append(y)
                inputs.append(last)
                x = plant.A @ x + plant.B @ (last - u0) + plant.Bd @ d + on_states
                if not (is_sound := self._is_sound()):
                    break
            yield phase, np.array(outputs), np.array(inputs), is_sound

    def _is_sound(self) -> bool:
        """At a corner of the noise set a plan has no room to spare, so rounding can leave it none."""
        if self._control.status is not Status.RELAXED:
            return self._control.status is Status.OPTIMAL
        self._relaxed_steps += 1
        allowed = _ROUNDED_SLACK * self._epsilon * self._tube.spans
        found = self._control.solve(*self._control.last_query()).relaxations
        return all(slack.amount <= allowed[slack.constraint] for slack in found)

    def _output_rounding(self, outputs: Array) -> Array:
        y0 = self._plant.operating_point[1]
        return np.asarray(self._tolerance * np.abs(outputs - y0).max(axis=0) + 4 * self._epsilon * np.abs(y0))

    def _broken_limit(self, outputs: Array, inputs: Array) -> str | None:
        plant, limits = self._plant, self._limits
        moved = [f"the move of {name}" for name in plant.inputs]
        input_rounding = 2 * self._epsilon * np.abs(inputs).max(axis=0)
        for names, values, (lower, upper), rounding in (
            (plant.outputs, outputs, limits["output"], self._output_rounding(outputs)),
            (plant.inputs, inputs[1:], limits["input"], 0.0),
            (moved, np.diff(inputs, axis=0), (-limits["move"], limits["move"]), input_rounding),
        ):
            nearest = np.clip(values, lower, upper)
            for step, i in np.argwhere(~(np.abs(values - nearest) <= rounding))[:1]:
                return f"{names[i]} reaches {values[step, i]:.9g}, past its limit of {nearest[step, i]:.9g}"
        return None


class ReplayTrial(LoopTrial):
    """Under the logged residuals. Only the inputs are sure to keep their limits, so the rest is counted."""

    _NOISE = "the logged residuals"
    _broken_steps = 0

    def run(self) -> Check:
        if failure := self._first_failure(list(self._logged_phases())):
            return Check("loop", "failed", failure)
        detail = (
            f"inputs and moves kept their limits in {self._steps} steps, with logged residuals and "
            f"unreachable setpoints; an output passed its limit in {self._broken_steps}, and "
            f"{self._relaxed_steps} were relaxed"
        )
        return Check("loop", "warning" if self._broken_steps else "passed", detail)

    def _logged_phases(self) -> Iterator[_Phase]:
        """The longest run, and then again from its start."""
        plant, sensors = self._plant, len(self._plant.sensors)
        logged, steps = plant.as_disturbances(max(plant.residuals, key=len)), 2 * self._length
        for row, setpoint in self._setpoints():
            w = logged[(row * steps + np.arange(steps)) % len(logged)]
            yield _Phase(setpoint, w[:, :sensors], w[:, sensors:], w[:, :sensors] @ plant.L.T)

    def _is_sound(self) -> bool:
        self._relaxed_steps += self._control.status is Status.RELAXED
        return self._control.status in (Status.CALIBRATED, Status.RELAXED)

    def _broken_limit(self, outputs: Array, inputs: Array) -> str | None:
        inside = np.clip(outputs, *self._limits["output"])
        self._broken_steps += int(
            (np.abs(outputs - inside) > self._output_rounding(outputs)).any(axis=1).sum()
        )
        return super()._broken_limit(inside, inputs)
