"""A plant's step responses, in the three figures that a control engineer asks for."""

import math
from dataclasses import dataclass

import numpy as np

from tubegen.arrays import Array
from tubegen.identification.predictions import views
from tubegen.loops.plant import Plant
from tubegen.problem import control

_MOST_STEPS = 20_000
_RISEN = 1 - math.exp(-1)


@dataclass(frozen=True)
class Response:
    """Times are in the unit of the sampling time. A plant that does not settle has only a dead time.

    The dead time ends where the tangent at the steepest rise leaves zero. The time constant runs from there
    to 63% of the gain.
    """

    gain: float
    time_constant: float
    dead_time: float


def step_responses(plant: Plant, longest: int = _MOST_STEPS) -> Array:
    """By step from 0, by output, and by input and measured disturbance, until the plant has settled."""
    rate = abs(math.log(max(control.spectral_radius(plant.A), 0.1)))
    steps = len(plant.A) + min(math.ceil((5 if control.is_stable(plant.A) else 2) / max(rate, 1e-9)), longest)
    pulses = views(plant.C, plant.A, steps) @ np.hstack([plant.B, plant.Bd])
    return np.concatenate([0 * pulses[:1], pulses.cumsum(axis=0)])


def responses_of(plant: Plant) -> list[dict[str, Response]]:
    """For each output, by input and measured disturbance."""
    paths, drivers = step_responses(plant).transpose(1, 2, 0), plant.inputs + plant.measured
    gains = np.full(paths.shape[:2], np.nan)
    if control.is_stable(plant.A):
        gains = plant.C @ np.linalg.solve(np.eye(len(plant.A)) - plant.A, np.hstack([plant.B, plant.Bd]))
    return [
        {
            name: _response(paths[i, j], float(gains[i, j]), plant.sampling_time)
            for j, name in enumerate(drivers)
        }
        for i in range(len(paths))
    ]


def _response(path: Array, gain: float, step: float) -> Response:
    if not abs(gain) > 0:
        return Response(gain, math.nan, step * max(int(np.argmax(path != 0)) - 1, 0))
    rise = path / gain
    slopes = np.diff(rise)
    reached = int(np.argmax(rise >= _RISEN)) or len(slopes)
    steepest = int(slopes[:reached].argmax())
    dead = max(round(steepest - rise[steepest] / slopes[steepest], 6), 0.0) if slopes[steepest] > 0 else 0.0
    if rise[reached] < _RISEN:
        return Response(gain, math.nan, step * float(dead))
    risen = reached - (rise[reached] - _RISEN) / slopes[reached - 1]
    return Response(gain, step * float(max(risen - dead, 0.0)), step * float(dead))
