"""What the templates need of a loop: its tables."""

import numpy as np

from tubegen.arrays import Array
from tubegen.compiler.margins import predictor_rounding
from tubegen.compiler.precision import Precision
from tubegen.loops.loop import Loop
from tubegen.loops.lowering import innovation_set, limit_rows
from tubegen.loops.noise_sets import half_widths
from tubegen.loops.settings import listed_limits
from tubegen.loops.targets import rest_map, target_map
from tubegen.problem.problem import Problem
from tubegen.runtime.loop_limits import inside_limits

# Times all that is stated of a signal. Drivers mark a fault with values such as 1e30.
_WILD = 1e6
_FAR = 1e3
# Of the noise. A limit that is far out only to stand for none must not hide outliers.
_MOST_ROUNDING = 0.01


class LoopTables:
    def __init__(self, loop: Loop, problem: Problem, precision: Precision) -> None:
        plant, sizes = loop.plant, half_widths(innovation_set(loop.plant))
        (u0, y0), d0 = plant.operating_point, plant.measured_point
        self.inputs, self.outputs, self.measured = plant.inputs, plant.outputs, plant.measured
        self.sensors, self.sensed, self.output_rows = plant.sensors, plant.sensed, plant.C
        self.input_point, self.output_point, self.measured_point = map(precision.nearest, (u0, y0, d0))
        self.noise_sizes = np.where(sizes > 0, sizes, 1.0)
        if precision.is_single:
            self.predictor_rounding = np.minimum(predictor_rounding(plant, problem), _MOST_ROUNDING * sizes)
        self.rest, self.target = rest_map(plant), target_map(loop, problem)
        is_parameter = "bias_rate" in problem.blocks.parameters
        self.bias_rate = float(problem.blocks["bias_rate"]) if is_parameter else loop.bias_rate
        self.rows = limit_rows(loop)
        self.limits = inside_limits(listed_limits(loop), len(plant.outputs), precision.is_single)

        noise = np.zeros(len(plant.outputs))
        noise[plant.sensed] = sizes
        loads = np.array(plant.measured_set.bounding_box) if plant.measured_set else np.zeros((2, 0))
        output_sizes = _sizes(loop.output_limits, np.abs(y0) + noise, loop.output_weights)
        input_sizes = _sizes(loop.input_limits, np.abs(u0), loop.move_weights + loop.input_weights)
        # The cost would overflow beyond this.
        overflowing = float(np.finfo(np.float32).max if precision.is_single else np.finfo(float).max) ** 0.25
        self.largest_outputs = np.minimum(_WILD * output_sizes, overflowing)
        self.farthest_setpoints = np.minimum(_FAR * output_sizes, overflowing)
        self.largest_inputs = np.minimum(_WILD * input_sizes, overflowing)
        self.largest_measured = np.minimum(_WILD * _sizes(loads, np.abs(d0), 0 * d0), overflowing)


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
