"""The predictor's gain, and what process and sensor noise come to in innovation form."""

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.problem import control
from tubegen.sets.polytope import Polytope
from tubegen.tube.propagation import total_reach

# Of the size at which a state shows as much as the sensors' noise does.
_ASSUMED_PROCESS_NOISE = 0.1
_LEAST_NOISE = 1e-4


def default_gain(A: Array, C: Array, sensor_sizes: Array, process_sizes: Array | None) -> Array:
    """Zero for a stable plant that nothing disturbs, and else a Kalman gain. `C` has the sensors' rows."""
    has_process_noise = process_sizes is not None and process_sizes.any()
    if not len(C) or (control.is_stable(A) and not has_process_noise):
        return np.zeros(C.T.shape)
    if process_sizes is not None and has_process_noise:
        shown = np.max([np.abs(rows) @ process_sizes for rows in first_views(A, C)], axis=0)
        sensor_sizes = np.maximum(sensor_sizes, _LEAST_NOISE * shown)
    row_sizes = np.linalg.norm(C, axis=1)
    sensor_sizes = np.where(sensor_sizes > 0, sensor_sizes, np.where(row_sizes > 0, row_sizes, 1.0))
    seen = C / sensor_sizes[:, None]
    visibility = np.max([np.linalg.norm(rows, axis=0) for rows in first_views(A, seen)], axis=0)
    units = 1 / np.where(visibility > 0, visibility, 1.0)
    sizes = np.full(len(A), _ASSUMED_PROCESS_NOISE)
    if process_sizes is not None and has_process_noise:
        sizes = process_sizes / units
    scaled = A * units / units[:, None]
    # A mode on the unit circle that no noise drives would get no gain.
    for floor in (0.0, _LEAST_NOISE**0.5, _ASSUMED_PROCESS_NOISE):
        weights = np.diag(np.concatenate([np.maximum(sizes, floor) ** 2, np.ones(len(C))]))
        try:
            gain = control.lqr(scaled.T, (seen * units).T, weights)[1].T
        except ArgumentError:
            continue
        return np.asarray(gain * units[:, None] / sensor_sizes)
    raise ArgumentError("no Kalman gain was found for this plant; give L, such that A - L C is stable")


def estimation_error(rows: Array, predictor: Array, L: Array, process: Polytope, sensor: Polytope) -> Array:
    """How far `rows (x - estimate)` can fall and rise, in the limit. `predictor` is `A - L C`."""
    in_process, in_sensor = process.support_function(), sensor.support_function()
    both_ways = np.vstack([-rows, rows])
    reach = total_reach(both_ways, predictor, lambda ahead: in_process(ahead) + in_sensor(-ahead @ L))
    return reach.reshape(2, -1) * [[-1.0], [1.0]]


def first_views(A: Array, C: Array) -> list[Array]:
    """`C A^k`, without the growth of unstable modes, until every state has had time to show."""
    views, tamed = [C], A / max(control.spectral_radius(A), 1.0)
    for _ in range(len(A) - 1):
        views.append(views[-1] @ tamed)
    return views
