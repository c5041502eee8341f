"""The cases of a generated folder's self-test, with actions that NumPy has worked out."""

from typing import NamedTuple

import numpy as np

from tubegen.arrays import Array
from tubegen.compiler.constant_tables import stated_bounds
from tubegen.compiler.host_qp import HostQP
from tubegen.compiler.loop_tables import LoopTables, signal_reach
from tubegen.compiler.precision import Precision
from tubegen.loops.lifted import Lifted
from tubegen.loops.loop import Loop
from tubegen.loops.noise_sets import half_widths
from tubegen.loops.targets import stage_references, steady_maps, usual_disturbance
from tubegen.problem.problem import Problem
from tubegen.tube.tightening import Tightening

CASES = 4


class Case(NamedTuple):
    state: Array
    reference: Array
    action: Array


class SelfTest(NamedTuple):
    cases: list[Case]
    start: Array
    action_tolerance: Array
    disturbance_sample: Array


def problem_self_test(problem: Problem, tightening: Tightening, qp: HostQP, precision: Precision) -> SelfTest:
    """Cases near the steady state, with references that pull toward the constraints."""
    nx, rng = len(problem.A), np.random.default_rng(0)
    lower, upper = stated_bounds(problem)
    reach = np.minimum(upper - tightening.steady_point, tightening.steady_point - lower)
    weights = np.diag(problem.H)
    reach = np.where(np.isfinite(reach) & (reach > 0), reach, 1 / np.sqrt(np.where(weights > 0, weights, 1)))
    cases: list[Case] = []
    for attempt in range(3 * CASES):
        # Fewer tries succeed far out, so each starts nearer than the last.
        shrink = 0.7**attempt if attempt < 3 * CASES - 1 else 0
        state = tightening.steady_point[:nx] + 0.3 * shrink * reach[:nx] * rng.uniform(-1, 1, nx)
        reference = tightening.steady_point + 2 * shrink * reach * rng.uniform(-1, 1, len(reach))
        if len(cases) < CASES and (action := qp.first_action(state, reference)) is not None:
            cases.append(Case(state, reference, action))
    span = np.where(np.isfinite(upper - lower) & (upper > lower), upper - lower, 2 * reach)[nx:]
    low, high = problem.blocks.W.bounding_box
    start = cases[0].state if cases else tightening.steady_point[:nx]
    tolerance = span * (1e-3 if precision.is_single else 1e-6)
    return SelfTest(cases[::-1], start, tolerance, problem.Bw @ (low + high) / 2)


class LoopCase(NamedTuple):
    resting: Array
    resting_input: Array
    readings: Array
    setpoint: Array
    input: Array


class LoopSelfTest(NamedTuple):
    cases: list[LoopCase]
    usual_measured: Array
    action_tolerance: Array
    example_setpoint: Array
    example_rest: Array


def loop_self_test(
    loop: Loop, tables: LoopTables, problem: Problem, tightening: Tightening, qp: HostQP, precision: Precision
) -> LoopSelfTest:
    """Each case rests inside the limits, and then gets noise and a setpoint that pulls toward them."""
    lifted, rng, sensors = Lifted(loop.plant), np.random.default_rng(0), len(tables.sensors)
    usual = usual_disturbance(problem)
    rest = tightening.steady_point + steady_maps(problem)[1] @ usual
    outputs = precision.nearest(lifted.outputs @ rest + tables.output_point)
    resting_input = precision.nearest(np.clip(lifted.inputs @ rest + tables.input_point, *loop.input_limits))
    measured = precision.nearest(usual[sensors:] + tables.measured_point)
    reach = signal_reach(loop.output_limits, loop.output_weights)
    noise = half_widths(problem.blocks.W)[:sensors]

    cases: list[LoopCase] = []
    for attempt in range(3 * CASES):
        shrink = 0.7**attempt if attempt < 3 * CASES - 1 else 0
        readings = precision.nearest(
            outputs[tables.sensed] + shrink * noise * rng.uniform(-0.5, 0.5, sensors)
        )
        setpoint = precision.nearest(outputs + shrink * reach * rng.uniform(-1, 1, len(reach)))
        case = LoopCase(outputs[tables.sensed], resting_input, readings, setpoint, resting_input)
        if (
            len(cases) < CASES
            and (action := qp.first_action(*_query(tables, problem, case, measured))) is not None
        ):
            cases.append(case._replace(input=action + tables.input_point))
    span = signal_reach(loop.input_limits, loop.move_weights + loop.input_weights)
    tolerance = span * (1e-3 if precision.is_single else 1e-6) + 4 * precision.epsilon * np.abs(resting_input)
    return LoopSelfTest(
        cases[::-1], measured, tolerance, cases[0].setpoint if cases else outputs, tightening.steady_point
    )


def _query(tables: LoopTables, problem: Problem, case: LoopCase, measured: Array) -> tuple[Array, Array]:
    """The state and the references of the step after a start."""
    u, d = case.resting_input - tables.input_point, measured - tables.measured_point
    point = tables.output_point[tables.sensed]
    x = tables.rest @ np.concatenate([u, d, case.resting - point])
    predicted = point + tables.output_rows[tables.sensed] @ x
    bias = case.resting - predicted + tables.bias_rate * (case.readings - case.resting)
    target = tables.target @ np.concatenate([case.setpoint - tables.output_point, bias, d])
    references = stage_references(problem, target[None], np.concatenate([bias, d])[None])[0]
    return np.concatenate([x, case.readings - predicted, d, u]), references
