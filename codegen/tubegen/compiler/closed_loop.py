"""What the templates need of a loop: its tables, the cases of its self-test, and its example."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tubegen.arrays import Array
from tubegen.compiler.firmware import CASES
from tubegen.compiler.host_qp import HostQP
from tubegen.compiler.precision import Precision
from tubegen.loops.lifted import Lifted
from tubegen.loops.loop import Loop
from tubegen.loops.lowering import LimitRow, innovation_set, limit_rows
from tubegen.loops.noise_sets import half_widths
from tubegen.loops.settings import listed_limits
from tubegen.loops.targets import rest_map, stage_references, steady_maps, target_map
from tubegen.problem.problem import Problem
from tubegen.runtime.limits import inside_limits
from tubegen.tube.host_tube import HostTube
from tubegen.tube.limit import total_reach

# Times all that is stated of a signal. Drivers mark a fault with values such as 1e30.
_WILD = 1e6
_FAR = 1e3


@dataclass(frozen=True, eq=False)
class LoopTables:
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    sensors: tuple[str, ...]
    measured: tuple[str, ...]
    sensed: list[int]
    input_point: Array
    output_point: Array
    measured_point: Array
    output_rows: Array
    noise_sizes: Array
    largest_outputs: Array
    farthest_setpoints: Array
    largest_inputs: Array
    largest_measured: Array
    rest: Array
    target: Array
    bias_rate: float
    rows: list[LimitRow]
    limits: Array


@dataclass(frozen=True)
class Case:
    resting: Array
    resting_input: Array
    readings: Array
    setpoint: Array
    input: Array


def loop_tables(loop: Loop, problem: Problem, precision: Precision) -> LoopTables:
    plant, sizes = loop.plant, half_widths(innovation_set(loop.plant))
    noise = np.zeros(len(plant.outputs))
    noise[plant.sensed] = sizes
    loads = np.array(plant.measured_set.bounding_box) if plant.measured_set else np.zeros((2, 0))
    (u0, y0), efforts = plant.operating_point, loop.move_weights + loop.input_weights
    output_sizes, d0 = (
        _sizes(loop.output_limits, np.abs(y0) + noise, loop.output_weights),
        plant.measured_point,
    )
    # The cost would overflow beyond this.
    overflowing = float(np.finfo(np.float32).max if precision.is_single else np.finfo(float).max) ** 0.25
    return LoopTables(
        inputs=plant.inputs,
        outputs=plant.outputs,
        sensors=plant.sensors,
        measured=plant.measured,
        sensed=plant.sensed,
        input_point=precision.nearest(u0),
        output_point=precision.nearest(y0),
        measured_point=precision.nearest(plant.measured_point),
        output_rows=plant.C,
        noise_sizes=np.where(sizes > 0, sizes, 1.0),
        largest_outputs=np.minimum(_WILD * output_sizes, overflowing),
        farthest_setpoints=np.minimum(_FAR * output_sizes, overflowing),
        largest_inputs=np.minimum(_WILD * _sizes(loop.input_limits, np.abs(u0), efforts), overflowing),
        largest_measured=np.minimum(_WILD * _sizes(loads, np.abs(d0), 0 * d0), overflowing),
        rest=rest_map(plant),
        target=target_map(loop, problem),
        bias_rate=loop.bias_rate,
        rows=limit_rows(loop),
        limits=inside_limits(listed_limits(loop), len(plant.outputs), precision.is_single),
    )


def rounding_margins(loop: Loop | None, problem: Problem, precision: Precision) -> Array:
    """Signals are rounded at their size in the user's units, which acts as one more disturbance.

    This is twice its tube on each constraint, to add to the margins of single precision.
    """
    C, D = problem.constraints.C, problem.constraints.D
    if loop is None or not precision.is_single:
        return np.zeros(len(C))
    plant = loop.plant
    inputs = precision.epsilon * np.abs(plant.operating_point[0])
    taken_in = precision.epsilon * np.abs([*plant.operating_point[1][plant.sensed], *plant.measured_point])
    drives = np.hstack([problem.B * inputs, problem.Bw * taken_in])
    closed_loop = problem.A - problem.B @ problem.K
    tube = total_reach(C - D @ problem.K, closed_loop, lambda rows: np.abs(rows @ drives).sum(axis=1), 1e-3)
    return np.asarray(2 * (tube + np.abs(D) @ inputs))


def self_test(
    loop: Loop, tables: LoopTables, problem: Problem, tube: HostTube, qp: HostQP, precision: Precision
) -> dict[str, Any]:
    """Each case rests inside the limits, and then gets noise and a setpoint that pulls toward them."""
    lifted, rng, sensors = Lifted(loop.plant), np.random.default_rng(0), len(tables.sensors)
    corners = (
        np.array(problem.disturbance.bounding_box)
        if problem.disturbance
        else np.zeros((2, len(problem.Bw.T)))
    )
    rest = tube.steady_point + steady_maps(problem)[1] @ corners.mean(axis=0)
    outputs = precision.nearest(lifted.outputs @ rest + tables.output_point)
    resting_input = precision.nearest(np.clip(lifted.inputs @ rest + tables.input_point, *loop.input_limits))
    measured = precision.nearest(corners.mean(axis=0)[sensors:] + tables.measured_point)
    reach = _reach(loop.output_limits, loop.output_weights)
    noise = np.ptp(corners, axis=0)[:sensors] / 2

    cases: list[Case] = []
    for attempt in range(3 * CASES):
        shrink = 0.7**attempt if attempt < 3 * CASES - 1 else 0
        readings = precision.nearest(
            outputs[tables.sensed] + shrink * noise * rng.uniform(-0.5, 0.5, sensors)
        )
        setpoint = precision.nearest(outputs + shrink * reach * rng.uniform(-1, 1, len(reach)))
        case = Case(outputs[tables.sensed], resting_input, readings, setpoint, resting_input)
        if (
            len(cases) < CASES
            and (action := qp.first_action(*_query(tables, problem, case, measured))) is not None
        ):
            cases.append(replace(case, input=action + tables.input_point))
    span = _reach(loop.input_limits, loop.move_weights + loop.input_weights)
    tolerance = span * (1e-3 if precision.is_single else 1e-6) + 4 * precision.epsilon * np.abs(resting_input)
    example = {"A": loop.plant.A, "B": loop.plant.B, "setpoint": cases[0].setpoint if cases else outputs}
    return {
        "cases": cases[::-1],
        "usual_measured": measured,
        "action_tolerance": tolerance,
        "example": example,
    }


def _query(tables: LoopTables, problem: Problem, case: Case, measured: Array) -> tuple[Array, Array]:
    """The state and the references of the step after a start."""
    u, d = case.resting_input - tables.input_point, measured - tables.measured_point
    point = tables.output_point[tables.sensed]
    x = tables.rest @ np.concatenate([u, d, case.resting - point])
    predicted = point + tables.output_rows[tables.sensed] @ x
    bias = case.resting - predicted + tables.bias_rate * (case.readings - case.resting)
    target = tables.target @ np.concatenate([case.setpoint - tables.output_point, bias, d])
    references = stage_references(problem, target[None], np.concatenate([bias, d])[None])[0]
    return np.concatenate([x, case.readings - predicted, d, u]), references


def _sizes(limits: Array, least: Array, weights: Array) -> Array:
    """More than the magnitude of each signal. Without a limit little is known of it, so much more."""
    is_limited = np.isfinite(limits)
    known = least + np.where(is_limited, np.abs(limits), 0.0).max(axis=0) + _reach(limits, weights)
    return np.asarray(np.minimum(known, 1e100) * np.where(is_limited.any(axis=0), 1.0, _WILD))


def _reach(limits: Array, weights: Array) -> Array:
    """A signal's range or, without one, the size at which it costs one."""
    widths = limits[1] - limits[0]
    return np.where(
        np.isfinite(widths) & (widths > 0), widths, 1 / np.sqrt(np.where(weights > 0, weights, 1.0))
    )
