"""How an environment's observations reach a controller: as states, or as a loop's readings."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tubegen.arrays import Array
from tubegen.loops.lowering import LimitRow, limit_rows
from tubegen.loops.stored import loop_of
from tubegen.problem.signals import as_finite, as_rows, as_vector
from tubegen.runtime.controller import Controller
from tubegen.runtime.loop_controller import LoopController
from tubegen.simulation.history import History, LoopHistory, blank_history
from tubegen.simulation.spaces import Range

# Of a limit's distance from the operating point, and of the limit itself: what is rounding and no violation.
_ROUNDING, _LAST_DIGITS = 1e-9, 1e-15


class Agent(Protocol):
    """A learner, as a closed loop calls it. Only a loop's calls have the measured disturbances."""

    steps: int

    def act(self, s: Array, reference: Array, *, measured: Array | None = None) -> Array: ...

    def observe(
        self,
        s: Array,
        a: Array,
        cost: float,
        s_next: Array,
        reference: Array,
        *,
        terminated: bool,
        measured: Array | None = None,
        next_measured: Array | None = None,
    ) -> float: ...


@dataclass(slots=True, eq=False)
class Moment:
    """What the environment shows before an action. Its arrays are copies, since it may change its own.

    `recorded` is its row in the history, and `resting_input` marks the start of a loop's episode.
    """

    observation: Array
    reference: Array
    recorded: Array
    measured: Array | None = None
    resting_input: Array | None = None


class StateWiring:
    def __init__(self, mpc: Controller, learner: Agent | None) -> None:
        self._mpc, self._learner, self._problem = mpc, learner, mpc.problem

    def blank_history(self, steps: int) -> History:
        states, actions = self._problem.B.shape
        return blank_history(self._mpc, steps, states, states + actions)

    def moment(self, observation: Any, info: dict[str, Any], is_first: bool) -> Moment:
        state = self._mpc.engine.as_state(observation, "the observation of env")
        reference = self._mpc.engine.as_reference(info.get("reference"))
        return Moment(state, self._problem.reference if reference is None else reference, state)

    def act(self, now: Moment) -> Array:
        return (self._learner or self._mpc).act(now.observation, now.reference)

    def round_inward(self, now: Moment, action: Array, last: Array, space: Range) -> Array:
        """Away from the constraints that are within a rounding error of being broken."""
        problem, near = self._problem, space.nearest(action)
        constraints, after = problem.constraints, problem.A @ now.observation + problem.B @ near + problem.b
        has_action = np.asarray(constraints.D.any(axis=1))
        slopes = np.where(has_action[:, None], constraints.D, constraints.C @ problem.B)
        excesses, direction = constraints.excesses(now.observation, near, after), np.zeros(len(action))
        # The rows on the action come last, and so prevail.
        for row in np.lexsort((excesses, has_action)):
            if excesses[row] > -np.abs(slopes[row]) @ np.abs(near) * space.gap:
                direction = np.where(slopes[row] != 0, -slopes[row], direction)
        return space.rounded(action, direction)

    def learn(
        self, learner: Agent, now: Moment, action: Array, cost: float, after: Moment, ends: bool
    ) -> float:
        return learner.observe(
            now.observation, action, cost, after.observation, now.reference, terminated=ends
        )

    def record(self, history: History, step: int, now: Moment, after: Moment) -> Array:
        """Returns the value of each constraint, which is positive where it is broken."""
        history.states[step], history.next_states[step] = now.recorded, after.recorded
        return self._problem.constraints.excesses(now.observation, history.actions[step], after.observation)


class LoopWiring:
    """The observation is the readings. `info` has the "setpoint", and may have "measured", the true "outputs"
    and, after a reset, the "input" at which the plant rests."""

    def __init__(self, control: LoopController, learner: Agent | None) -> None:
        self._control, self._learner, loop = control, learner, loop_of(control)
        self._plant, self._rows = loop.plant, limit_rows(loop)
        self._usual_input = np.clip(loop.plant.operating_point[0], *loop.input_limits)
        self._applied: Array | None = None

    def blank_history(self, steps: int) -> History:
        plant = self._plant
        outputs, sensors, loads = len(plant.outputs), len(plant.sensors), len(plant.measured)
        widths = {"moves": len(plant.inputs), "innovations": sensors, "excesses": len(self._rows)}
        own: dict[str, Any] = {name: np.full((steps, width), np.nan) for name, width in widths.items()}
        own |= {name: np.zeros(steps, dtype=bool) for name in ("missing", "outliers")}
        return LoopHistory(**vars(blank_history(self._control, steps, outputs + loads, outputs)), **own)

    def moment(self, observation: Any, info: dict[str, Any], is_first: bool) -> Moment:
        plant = self._plant
        readings = as_vector("the observation of env", observation, plant.sensors)
        setpoint = as_rows(
            "the setpoint",
            info.get("setpoint", info.get("reference", plant.operating_point[1])),
            plant.outputs,
        )
        measured = as_rows("measured", info.get("measured", {}), plant.measured) if plant.measured else None
        outputs = as_vector("outputs", info.get("outputs", np.nan), plant.outputs)
        if "outputs" not in info:
            outputs[plant.sensed] = readings
        recorded = outputs if measured is None else np.concatenate([outputs, measured[0]])
        resting = as_finite("input", info.get("input", self._usual_input), plant.inputs) if is_first else None
        return Moment(readings, setpoint, recorded, measured, resting)

    def act(self, now: Moment) -> Array:
        applied, self._applied = self._applied, None
        if now.resting_input is not None:
            applied = None
            y0, d0 = self._plant.operating_point[1][self._plant.sensed], self._plant.measured_point
            measured = None if now.measured is None else _or_else(now.measured[0], d0)
            self._control.start(_or_else(now.observation, y0), now.resting_input, measured)
        if self._learner is None:
            return self._control.step(now.observation, now.reference, now.measured, applied)
        return self._learner.act(now.observation, now.reference, measured=now.measured)

    def round_inward(self, now: Moment, action: Array, last: Array, space: Range) -> Array:
        """Toward the last input, which keeps the move limit, unless that passes a limit of the input."""
        near = space.rounded(action, (last if now.resting_input is None else now.resting_input) - action)
        self._applied = space.within(near, *self._control.limits["input"])
        return self._applied

    def learn(
        self, learner: Agent, now: Moment, action: Array, cost: float, after: Moment, ends: bool
    ) -> float:
        loads = {"measured": now.measured, "next_measured": after.measured}
        return learner.observe(
            now.observation, action, cost, after.observation, now.reference, terminated=ends, **loads
        )

    def record(self, history: History, step: int, now: Moment, after: Moment) -> Array:
        """An output that the environment hides is recorded as estimated, and its limits go unchecked."""
        assert isinstance(history, LoopHistory)
        report, u, outputs = self._control.report, history.actions[step], len(self._plant.outputs)
        estimate = np.concatenate([report.outputs, self._plant.measured_point])
        history.states[step] = _or_else(now.recorded, estimate)
        history.next_states[step] = _or_else(after.recorded, estimate)
        if now.resting_input is None:
            history.next_states[step - 1] = history.states[step]
        move = history.moves[step] = u - (
            history.actions[step - 1] if now.resting_input is None else now.resting_input
        )
        history.innovations[step], history.outliers[step] = report.innovation, report.is_outlier
        history.missing[step] = not np.isfinite(np.append(now.observation, now.recorded[outputs:])).all()

        history.excesses[step] = limit_excesses(self._control, self._rows, after.recorded[:outputs], u, move)
        return np.array(history.excesses[step])


def limit_excesses(control: LoopController, rows: list[LimitRow], y: Array, u: Array, move: Array) -> Array:
    """For one step, or with a row for each. Rounding gives zero, and an unknown output minus infinity."""
    places = [row.limit for row in rows]
    limits = np.concatenate([limit.ravel() for limit in control.limits.values()])[places]
    signs, origins = np.array([row.sign for row in rows]), np.array([row.origin for row in rows])
    turns = np.array([-1.0 if row.sign > 0 and not row.is_upper else 1.0 for row in rows])
    excesses = signs * (turns * np.concatenate([y, y, u, u, move], axis=-1)[..., places] - limits)
    sizes = np.abs(limits) + np.abs(u).max(axis=-1, keepdims=True)
    is_rounding = (excesses > 0) & (excesses <= _ROUNDING * np.abs(limits - origins) + _LAST_DIGITS * sizes)
    return np.where(np.isnan(excesses), -np.inf, np.where(is_rounding, 0.0, excesses))


def _or_else(values: Array, stand_ins: Array) -> Array:
    return np.where(np.isfinite(values), values, stand_ins)
