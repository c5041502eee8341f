"""A loop as a tube problem, with the state `(x, e, d, last u)` and the disturbance `(next e, next d)`."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tubegen.arrays import Array
from tubegen.loops.costs import cost_blocks
from tubegen.loops.estimation import estimation_error
from tubegen.loops.lifted import Lifted as Lifted
from tubegen.loops.noise_sets import shifted, side_by_side
from tubegen.loops.plant import Plant
from tubegen.loops.settings import Settings, listed_limits
from tubegen.problem.constraints import Constraints
from tubegen.problem.problem import Problem
from tubegen.sets.polytope import Polytope


@dataclass(frozen=True)
class LimitRow:
    """`sign (signal - limit) + inset <= 0`.

    `limit` is its place in `listed_limits`, and `origin` the signal's operating point.
    """

    name: str
    signal: str
    sign: float
    origin: float
    inset: float
    limit: int
    coefficients: Array
    is_upper: bool


def lower(loop: Settings) -> Problem:
    """With the regulator's gain, which is not yet the tube's."""
    plant, lifted = loop.plant, Lifted(loop.plant)
    rows, stated = limit_rows(loop), listed_limits(loop)
    C, D = np.hsplit(
        np.reshape([row.coefficients for row in rows], (-1, lifted.inputs.shape[1])), [len(lifted.A)]
    )
    offsets = [row.sign * (row.origin - stated[row.limit]) + row.inset for row in rows]
    return Problem(
        name=loop.name,
        A=lifted.A,
        B=lifted.B,
        Bw=lifted.Bw,
        **cost_blocks(loop),
        horizon=loop.horizon,
        discount=loop.discount,
        constraints=Constraints(C, D, offsets, [row.name for row in rows]),
        disturbance=disturbance_set(plant),
        terminal_set="tracking",
        penalty=np.inf,
        learn=loop.learn,
        sampling_time=plant.sampling_time,
        replay=replayed_runs(plant) if loop.tube == "replay" else (),
        **_names(plant),
    )


def limit_rows(loop: Settings) -> list[LimitRow]:
    """The upper limits of outputs, inputs and moves, and then the lower ones. Only finite ones have a row."""
    plant, lifted, stated = loop.plant, Lifted(loop.plant), listed_limits(loop)
    (u0, y0), outputs, inputs = plant.operating_point, len(plant.outputs), len(plant.inputs)
    errors = _estimation_error(plant)
    on_outputs = lifted.outputs if errors is None else lifted.predictions
    rows = []
    for side, sign, bound, way in ((1, 1.0, "upper", "rise"), (0, -1.0, "lower", "fall")):
        insets = np.zeros(outputs) if errors is None else sign * errors[side]
        row = partial(LimitRow, is_upper=sign > 0)
        for i, name in enumerate(plant.outputs):
            place, on_output = side * outputs + i, sign * on_outputs[i]
            rows.append(row(f"{name} {bound} limit", name, sign, y0[i], insets[i], place, on_output))
        for i, name in enumerate(plant.inputs):
            place, on_input = 2 * outputs + side * inputs + i, sign * lifted.inputs[i]
            rows.append(row(f"{name} {bound} limit", name, sign, u0[i], 0.0, place, on_input))
        for i, name in enumerate(plant.inputs):
            place, on_move = 2 * (outputs + inputs) + i, sign * lifted.moves[i]
            rows.append(row(f"{name} {way} limit", f"the move of {name}", 1.0, 0.0, 0.0, place, on_move))
    return [row for row in rows if np.isfinite(stated[row.limit])]


def innovation_set(plant: Plant) -> Polytope:
    """`noise` or, from process and sensor noise, the box around the innovations that they can cause."""
    errors, zero = _estimation_error(plant), np.zeros((2, len(plant.sensors)))
    if errors is None:
        return plant.noise or Polytope.box(*zero)
    sensor = np.array(plant.sensor_noise.bounding_box) if plant.sensor_noise else zero
    return Polytope.box(*(errors[:, plant.sensed] + sensor))


def disturbance_set(plant: Plant) -> Polytope | None:
    if plant.measured_set is not None:
        return side_by_side(innovation_set(plant), shifted(plant.measured_set, -plant.measured_point))
    return innovation_set(plant) if plant.noise or plant.process_noise or plant.sensor_noise else None


def replayed_runs(plant: Plant) -> list[Array]:
    """The disturbances that a replay tube holds: the residuals, with their margin."""
    return [(1 + plant.residual_margin) * plant.as_disturbances(run) for run in plant.residuals]


def _estimation_error(plant: Plant) -> Array | None:
    """The least and the greatest error of each predicted output, under process and sensor noise."""
    if plant.process_noise is None and plant.sensor_noise is None:
        return None
    process = plant.process_noise or Polytope.box(*np.zeros((2, len(plant.A))))
    sensor = plant.sensor_noise or Polytope.box(*np.zeros((2, len(plant.sensors))))
    return estimation_error(plant.C, plant.predictor, plant.L, process, sensor)


def _names(plant: Plant) -> dict[str, Any]:
    """The user's own names may be any of these, so those that clash are numbered instead."""
    states = [f"model state {index + 1}" for index in range(len(plant.A))]
    states += [*(f"innovation of {name}" for name in plant.sensors), *plant.measured]
    states += [f"last {name}" for name in plant.inputs]
    is_distinct = len({*states, *plant.inputs}) == len(states) + len(plant.inputs)
    return {"state_names": states, "action_names": plant.inputs} if is_distinct else {}
