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
    return LoopTables(
        inputs=plant.inputs,
        outputs=plant.outputs,
        sensors=plant.sensors,
        measured=plant.measured,
        sensed=plant.sensed,
        input_point=precision.nearest(plant.operating_point[0]),
        output_point=precision.nearest(plant.operating_point[1]),
        measured_point=precision.nearest(plant.measured_point),
        output_rows=plant.C,
        noise_sizes=np.where(sizes > 0, sizes, 1.0),
        rest=rest_map(plant),
        target=target_map(loop, problem),
        bias_rate=loop.bias_rate,
        rows=limit_rows(loop),
        limits=inside_limits(listed_limits(loop), len(plant.outputs), precision.is_single),
    )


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


def _reach(limits: Array, weights: Array) -> Array:
    """A signal's range or, without one, the size at which it costs one."""
    widths = limits[1] - limits[0]
    return np.where(
        np.isfinite(widths) & (widths > 0), widths, 1 / np.sqrt(np.where(weights > 0, weights, 1.0))
    )
