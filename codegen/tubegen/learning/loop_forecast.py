"""The references that a loop would set along a rollout. They follow from the noise and the setpoints."""

from dataclasses import dataclass, replace

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.learning.rollouts import Scenario
from tubegen.loops.samples import lifted_steps
from tubegen.loops.stored import loop_of
from tubegen.loops.targets import stage_references, target_map
from tubegen.problem.signals import Signals, as_finite, as_rows
from tubegen.problem.transitions import Transitions
from tubegen.runtime.loop_controller import LoopController


@dataclass(frozen=True)
class _Forecast(Scenario):
    targets: Array
    expected: Array


class LoopForecast:
    def __init__(self, control: LoopController) -> None:
        self._control, self._loop, self._problem = control, loop_of(control), control.problem
        self._target = target_map(self._loop, self._problem)

    def lifted(self, transitions: Transitions) -> Transitions:
        return Transitions(*lifted_steps(self._loop.plant, transitions))

    def setpoints(self, given: Signals | None, count: int) -> Array:
        """One for each transition, from the operating point."""
        plant = self._loop.plant
        rows = as_rows("references", plant.operating_point[1] if given is None else given, plant.outputs)
        as_finite("references", rows.sum(axis=0), plant.outputs)
        if len(rows) not in (1, count):
            raise ArgumentError(
                f"references has {len(rows)} setpoints; give one, or one for each of {count} steps"
            )
        return np.asarray(np.broadcast_to(rows, (count, rows.shape[1])) - plant.operating_point[1])

    def scenario(self, start: Array, setpoints: Array, offsets: Array) -> Scenario:
        """The cost aims at each setpoint's steady state, and the controller at that of its bias."""
        sensors, rate = len(self._loop.plant.sensors), self._loop.bias_rate
        expected, bias = np.vstack([start, offsets[:-1]]) @ self._problem.Bw, np.zeros(sensors)
        calm = expected * (np.arange(expected.shape[1]) >= sensors)
        for row in expected:
            row[:sensors] = bias = bias + rate * (row[:sensors] - bias)
        aims = np.hstack([setpoints, calm]) @ self._target.T
        return self.renewed(
            _Forecast(start, aims, aims, offsets, np.hstack([setpoints, expected]) @ self._target.T, expected)
        )

    def renewed(self, scenario: Scenario) -> Scenario:
        """With the references of the controller's present gain."""
        assert isinstance(scenario, _Forecast)
        gain = self._control.parameters.get("K")
        if gain is not None and not np.array_equal(gain, self._problem.K):
            self._problem = self._problem.replace(K=gain)
        references = stage_references(self._problem, scenario.targets, scenario.expected)
        return replace(scenario, references=references.reshape(len(references), -1))
