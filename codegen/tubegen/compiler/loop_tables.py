"""What the templates need of a loop: its tables."""

from dataclasses import dataclass

import numpy as np

from tubegen.arrays import Array
from tubegen.compiler.precision import Precision
from tubegen.loops.loop import Loop
from tubegen.loops.lowering import LimitRow, innovation_set, limit_rows
from tubegen.loops.noise_sets import half_widths
from tubegen.loops.settings import listed_limits
from tubegen.loops.targets import rest_map, target_map
from tubegen.problem.problem import Problem
from tubegen.runtime.loop_limits import inside_limits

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


def _sizes(limits: Array, least: Array, weights: Array) -> Array:
    """More than the magnitude of each signal. Without a limit little is known of it, so much more."""
    is_limited = np.isfinite(limits)
    known = least + np.where(is_limited, np.abs(limits), 0.0).max(axis=0) + signal_reach(limits, weights)
    return np.asarray(np.minimum(known, 1e100) * np.where(is_limited.any(axis=0), 1.0, _WILD))


def signal_reach(limits: Array, weights: Array) -> Array:
    """A signal's range or, without one, the size at which it costs one."""
    widths = limits[1] - limits[0]
    return np.where(
        np.isfinite(widths) & (widths > 0), widths, 1 / np.sqrt(np.where(weights > 0, weights, 1.0))
    )
