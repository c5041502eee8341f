"""A plant with the state `(x, e, d, last u)` and the disturbance `(next e, next d)`."""

import numpy as np

from tubegen import limits
from tubegen.loops.plant import Plant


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
