"""The operating point that takes up the equations' offsets."""

from collections.abc import Sequence

import numpy as np

from tubegen.arrays import Array
from tubegen.identification.arx import Equation

_OUTSIDE = 0.5  # how far the point may lie outside a signal's range, as a share of that range


def steady_point(equations: Sequence[Equation], inputs: int, lower: Array, upper: Array) -> Array:
    """A value of each signal at which the model rests. The signals are scaled, with their means at zero.

    The outputs alone move from their means, if they stay near the log. Near an integrator they do not, and
    then the inputs move too, and at last the measured disturbances. If the model rests nowhere near the log,
    the means serve, and the offsets show in the innovations.
    """
    outputs, signals = len(equations), len(lower)
    balance = np.eye(outputs, signals) - [equation.weights.sum(axis=0) for equation in equations]
    offsets = np.array([equation.offset for equation in equations])
    room = _OUTSIDE * (upper - lower)
    for moved in (outputs, outputs + inputs, signals):
        point = np.zeros(signals)
        point[:moved] = np.linalg.lstsq(balance[:, :moved], offsets, rcond=None)[0]
        rests = np.allclose(balance @ point, offsets, rtol=0, atol=1e-10)
        if rests and np.all((lower - room <= point) & (point <= upper + room)):
            return point
    return np.zeros(signals)
