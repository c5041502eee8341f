"""The operating point that takes up a model's offset."""

import numpy as np
from scipy.linalg import block_diag, null_space

from tubegen.arrays import Array
from tubegen.identification.model import Model

_OUTSIDE = 0.5  # how far the point may lie outside a signal's range, as a share of that range


def steady_point(model: Model, inputs: int, lower: Array, upper: Array) -> Array:
    """A value of each signal at which the model rests. The signals are scaled, with their means at zero.

    The outputs alone move from their means, if they stay near the log. Near an integrator they do not, and
    then the inputs move too, and at last the measured disturbances.
    """
    states, drivers = model.B.shape
    room, point = _OUTSIDE * (upper - lower), None
    for moved in (0, inputs, drivers):
        balance = np.hstack([np.eye(states) - model.A, -model.B[:, :moved]])
        shown = block_diag(model.C, np.eye(drivers, moved))
        rest, others = np.linalg.lstsq(balance, model.b, rcond=1e-12)[0], null_space(balance, 1e-12)
        if not np.allclose(balance @ rest, model.b, rtol=0, atol=1e-10):
            continue
        point = shown @ (rest - others @ np.linalg.lstsq(shown @ others, shown @ rest, rcond=None)[0])
        if np.all((lower - room <= point) & (point <= upper + room)):
            break
    return np.zeros(len(lower)) if point is None else point
