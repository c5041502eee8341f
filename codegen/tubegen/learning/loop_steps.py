"""A loop's readings and inputs, as the transitions of its tube problem that a learner takes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.learning.safe_design import SafeDesign
from tubegen.loops.lowering import innovation_set
from tubegen.loops.noise_sets import inner_point, shifted, side_by_side
from tubegen.loops.stored import loop_of
from tubegen.problem.signals import Signals, as_finite, as_rows, as_vector
from tubegen.runtime.loop_controller import LoopController
from tubegen.runtime.solution import WITHOUT_SLACK
from tubegen.sets.polytope import Polytope


class LoopSteps:
    def __init__(self, control: LoopController) -> None:
        self._control, self._problem, self.plant = control, control.problem, loop_of(control).plant
        self._has_acted, self._observed_step = False, -1
        self._applied: Array | None = None
        # Of the last transition: its setpoint, the rows of its two previews, and whether it followed another.
        self.setpoint, self.previews, self.follows = self.plant.operating_point[1], (1, 1), False

    def keeping_measured_set(self, design: SafeDesign) -> SafeDesign:
        """The range of a measured disturbance is the user's statement, which samples do not shrink."""
        plant = self.plant
        if plant.measured_set is None or design.prior is not None:
            return design
        innovations = innovation_set(plant)
        inside = np.zeros(len(plant.sensors)) if (innovations.m >= 0).all() else inner_point(innovations)
        loads = shifted(plant.measured_set, -plant.measured_point)
        return replace(design, prior=side_by_side(Polytope.box(inside, inside), loads))

    def act(
        self,
        y: Signals,
        setpoint: Signals | None,
        measured: Signals | None,
        explore: Callable[[Array, Array], Array] | None = None,
    ) -> Array:
        """`explore` maps the tube problem's state and references to another safe action."""
        control = self._control
        if setpoint is None:
            raise ArgumentError(f"a loop needs a setpoint for each of: {', '.join(self.plant.outputs)}")
        goes_on = control.report.steps == self._observed_step
        u, self._has_acted = control.step(y, setpoint, measured, self._applied if goes_on else None), True
        self._note_previews(setpoint, measured)
        if explore is None or control.status not in WITHOUT_SLACK:
            return u
        return control.override(explore(*control.last_query()) + self.plant.operating_point[0])

    def transition(
        self,
        y: Signals,
        u: Signals,
        y_next: Signals,
        setpoint: Signals | None,
        measured: Signals | None,
        next_measured: Signals | None,
    ) -> tuple[Array, Array, Array, Array] | None:
        """The state, the action, the next state and the references; `None` if a next reading is missing."""
        control, plant, problem = self._control, self.plant, self._problem
        applied, readings = as_finite("u", u, plant.inputs), as_vector("y_next", y_next, plant.sensors)
        if plant.measured and next_measured is None:
            raise ArgumentError(f"give next_measured, with a value for each of: {', '.join(plant.measured)}")
        loads = (
            np.empty(0)
            if next_measured is None
            else as_rows("next_measured", next_measured, plant.measured)[0]
        )
        if not self._has_acted and control.report.steps in (0, self._observed_step):
            self.act(y, setpoint, measured)  # another controller chose u, and the predictor has yet to see y
        elif not self._has_acted and setpoint is not None:
            self._note_previews(setpoint, measured)
        self._has_acted, self._observed_step, self._applied = False, control.report.steps, applied

        (state, references), (u0, y0) = control.last_query(), plant.operating_point
        nominal = problem.A @ state + problem.B @ (applied - u0)
        predicted = (plant.C @ nominal[: len(plant.A)] + y0)[plant.sensed]
        w = np.concatenate([readings - predicted, loads - plant.measured_point])
        self.follows = self._observed_step > 1
        return (state, applied - u0, nominal + problem.Bw @ w, references) if np.isfinite(w).all() else None

    def _note_previews(self, setpoint: Signals, measured: Signals | None) -> None:
        plant, most = self.plant, self._problem.horizon + 1
        rows = as_rows("setpoint", setpoint, plant.outputs)
        loads = 1 if measured is None else len(as_rows("measured", measured, plant.measured))
        self.setpoint = np.where(np.isfinite(rows[0]), rows[0], self.setpoint)
        self.previews = min(len(rows), most), min(loads, most)
