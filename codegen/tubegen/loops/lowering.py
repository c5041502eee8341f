"""A loop as a tube problem, with the state `(x, e, d, last u)` and the disturbance `(next e, next d)`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.loops.estimation import estimation_error, first_views
from tubegen.loops.noise_sets import shifted, side_by_side
from tubegen.loops.plant import Plant
from tubegen.loops.settings import WEIGHTS, Settings, listed_limits
from tubegen.problem import control, limits
from tubegen.problem.constraints import Constraints
from tubegen.problem.parameters import weighted_squares
from tubegen.problem.polytope import Polytope
from tubegen.problem.problem import Problem

# A learned weight stays above this share of its first value.
_LEAST_WEIGHT = 1e-3


@dataclass(frozen=True)
class LimitRow:
    """`sign (signal - limit) + inset <= 0`. `limit` is its place in `listed_limits`, and `origin` the signal's
    operating point."""

    name: str
    signal: str
    sign: float
    origin: float
    inset: float
    limit: int
    is_upper: bool
    coefficients: Array


class Lifted:
    """A plant's model and signals over the stage `z = (x, e, d, last u, u)`."""

    def __init__(self, plant: Plant) -> None:
        sizes = len(plant.A), len(plant.sensors), len(plant.measured), len(plant.inputs), len(plant.inputs)
        limits.require_at_most("states", sum(sizes[:-1]))
        x, e, d, last, self.inputs = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        step = plant.A @ x + plant.L @ e + plant.Bd @ d + plant.B @ self.inputs
        self.A, self.B = np.hsplit(np.vstack([step, 0 * e, 0 * d, self.inputs]), [sum(sizes[:-1])])
        self.Bw = np.vstack([e, d])[:, : len(self.A)].T
        self.moves, self.predictions = self.inputs - last, plant.C @ x
        self.outputs = self.predictions.copy()
        self.outputs[plant.sensed] += e


def lower(loop: Settings) -> Problem:
    """With the regulator's gain, which is not yet the tube's."""
    plant, lifted = loop.plant, Lifted(loop.plant)
    signals = dict(zip(WEIGHTS, (lifted.outputs, lifted.moves, lifted.inputs), strict=True))
    weights = {name: getattr(loop, name) for name in WEIGHTS}
    costs: dict[str, Any] = {name: rows.T * weights[name] @ rows for name, rows in signals.items()}
    P, K = _regulator(loop, lifted, sum(costs.values()))
    for name in costs.keys() & loop.learn:
        costs[name] = weighted_squares(name, signals[name], weights[name], _LEAST_WEIGHT * weights[name])
    rows, stated = limit_rows(loop), listed_limits(loop)
    C, D = np.hsplit(np.reshape([row.coefficients for row in rows], (-1, lifted.inputs.shape[1])), [len(P)])
    offsets = [row.sign * (row.origin - stated[row.limit]) + row.inset for row in rows]
    return Problem(
        name=loop.name,
        A=lifted.A,
        B=lifted.B,
        Bw=lifted.Bw,
        H=sum(costs.values()),
        P=P,
        K=K,
        horizon=loop.horizon,
        discount=loop.discount,
        constraints=Constraints(C, D, offsets, [row.name for row in rows]),
        disturbance=disturbance_set(plant),
        terminal_set="tracking",
        penalty=np.inf,
        learn=loop.learn,
        sampling_time=plant.sampling_time,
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
        for i, name in enumerate(plant.outputs):
            place = side * outputs + i
            rows.append(
                LimitRow(
                    f"{name} {bound} limit",
                    name,
                    sign,
                    y0[i],
                    insets[i],
                    place,
                    sign > 0,
                    sign * on_outputs[i],
                )
            )
        for i, name in enumerate(plant.inputs):
            place = 2 * outputs + side * inputs + i
            rows.append(
                LimitRow(
                    f"{name} {bound} limit", name, sign, u0[i], 0.0, place, sign > 0, sign * lifted.inputs[i]
                )
            )
        for i, name in enumerate(plant.inputs):
            place, signal = 2 * (outputs + inputs) + i, f"the move of {name}"
            rows.append(
                LimitRow(
                    f"{name} {way} limit", signal, 1.0, 0.0, 0.0, place, sign > 0, sign * lifted.moves[i]
                )
            )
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


def _estimation_error(plant: Plant) -> Array | None:
    """The least and the greatest error of each predicted output, under process and sensor noise."""
    if plant.process_noise is None and plant.sensor_noise is None:
        return None
    process = plant.process_noise or Polytope.box(*np.zeros((2, len(plant.A))))
    sensor = plant.sensor_noise or Polytope.box(*np.zeros((2, len(plant.sensors))))
    return estimation_error(plant.C, plant.predictor, plant.L, process, sensor)


def _regulator(loop: Settings, lifted: Lifted, H: Array) -> tuple[Array, Array]:
    """A spare input, or an output without weight, can drift at no cost. A trace of weight then stands in."""
    plant = loop.plant
    effects = np.max([np.abs(rows @ plant.B) for rows in first_views(plant.A, plant.C)], axis=0)
    efforts = loop.move_weights + loop.input_weights + loop.output_weights @ effects**2
    for name in np.array(plant.inputs)[efforts == 0]:
        raise ArgumentError(f"the cost does not depend on {name}; give it a positive entry in move_weights")
    costs = effects**2 @ (1 / efforts)
    on_outputs = lifted.outputs.T / np.where(costs > 0, costs, 1.0) @ lifted.outputs
    for trace in (0.0, 1e-10, 1e-7, 1e-4):
        try:
            P, K = control.lqr(
                lifted.A, lifted.B, H + trace * (lifted.inputs.T * efforts @ lifted.inputs + on_outputs)
            )
            control.require_semidefinite("P", P)
        except ArgumentError:
            continue
        try:
            control.require_strictly_convex(lifted.A, lifted.B, H, P, 1.0, loop.horizon)
        except ArgumentError:
            break
        return P, K
    free = [name for name, weight in zip(plant.inputs, loop.move_weights, strict=True) if weight == 0]
    raise ArgumentError(
        f"the cost does not determine {', '.join(free or plant.inputs)}; "
        f"give {'each a positive entry in' if free else 'larger'} move_weights"
    )


def _names(plant: Plant) -> dict[str, Any]:
    """The user's own names may be any of these, so those that clash are numbered instead."""
    states = [f"model state {index + 1}" for index in range(len(plant.A))]
    states += [*(f"innovation of {name}" for name in plant.sensors), *plant.measured]
    states += [f"last {name}" for name in plant.inputs]
    is_distinct = len({*states, *plant.inputs}) == len(states) + len(plant.inputs)
    return {"state_names": states, "action_names": plant.inputs} if is_distinct else {}
