"""An FMU's variables. A real one's value reference is its place in the C's array."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from tubegen.compiler.build import Build
from tubegen.loops.loop import Loop
from tubegen.problem.problem import Problem

_INPUT, _OUTPUT = ("input", "continuous"), ("output", "discrete")
_FIXED, _TUNABLE = ("parameter", "fixed"), ("parameter", "tunable")


class Variable(NamedTuple):
    name: str
    reference: int
    causality: str
    variability: str
    start: float
    description: str


class Variables:
    """`starts` is the array, and `places` has where each group begins. `listed` leaves out absent limits."""

    def __init__(self, build: Build) -> None:
        self.starts: list[float] = []
        self.places: dict[str, int] = {}
        self.listed: list[Variable] = []
        problem, loop = build.source.problem, build.source.loop
        if loop:
            self._taken = {*loop.plant.inputs, *loop.plant.outputs, *loop.plant.measured}
            self._add_loop(loop)
        else:
            self._taken = {*problem.state_names, *problem.action_names}
            self._add_problem(problem)
        self.status, self.outliers = self._free("status"), self._free("outliers")

    def _add_loop(self, loop: Loop) -> None:
        plant, (u0, y0) = loop.plant, loop.plant.operating_point
        resting = np.clip(u0, *loop.input_limits)
        self._add(
            "Readings", plant.sensors, "", _INPUT, y0[plant.sensed], "The reading; NaN if it is missing"
        )
        unused = np.delete(y0, plant.sensed)
        unmeasured = [name for name in plant.outputs if name not in plant.sensors]
        self._add("Unmeasured", unmeasured, "", _INPUT, unused, "Not used, since this output has no sensor")
        self._add("Setpoints", plant.outputs, "_setpoint", _INPUT, y0, "The setpoint")
        self._add("Measured", plant.measured, "", _INPUT, plant.measured_point, "A measured disturbance")
        # In the order of the C's limits.
        for kind, names, limits in (
            ("Output", plant.outputs, loop.output_limits),
            ("Input", plant.inputs, loop.input_limits),
        ):
            for side, values in zip(("lower", "upper"), limits, strict=True):
                self._add(kind + side.title(), names, f"_{side}", _TUNABLE, values, f"The {side} limit")
        self._add("Move", plant.inputs, "_move", _TUNABLE, loop.move_limits, "The largest change in one step")
        self._add("Resting", plant.inputs, "_start", _FIXED, resting, "The input before the first step")
        self._add("Results", plant.inputs, "", _OUTPUT, resting, "The input to apply")

    def _add_problem(self, problem: Problem) -> None:
        (state, action), names = problem.terminal_center, (*problem.state_names, *problem.action_names)
        self._add("State", problem.state_names, "", _INPUT, state, "A state")
        self._add("Reference", names, "_reference", _INPUT, problem.reference, "What the cost aims at")
        self._add("Results", problem.action_names, "", _OUTPUT, action, "The action to apply")

    def _add(
        self,
        group: str,
        names: Sequence[str],
        suffix: str,
        kind: tuple[str, str],
        starts: Iterable[float],
        description: str,
    ) -> None:
        self.places[group] = len(self.starts)
        for name, start in zip(names, map(float, starts), strict=True):
            if math.isfinite(start):
                shown = self._free(name + suffix) if suffix else name
                self.listed.append(Variable(shown, len(self.starts), *kind, start, description))
            self.starts.append(start)

    def _free(self, name: str) -> str:
        """The user's names stay as they are, so ours give way."""
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name
