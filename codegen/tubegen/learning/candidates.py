"""Controllers that may take the running one's place: safe, and with the least set that the samples allow."""

import copy
from dataclasses import dataclass
from itertools import product

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import Error
from tubegen.learning.model_error import ModelFit
from tubegen.learning.stepper import Stepper
from tubegen.problem.blocks import DISTURBANCE_BLOCKS
from tubegen.runtime.controller import Controller

# With fewer samples, the next one would too often fall outside a set that hugs them.
LEAST_SAMPLES = 30
HEADROOM = 1.25
_MOST_CORNERS = 1024


@dataclass(frozen=True, eq=False)
class Candidates:
    """`origin` has the running controller and the samples, and `first` the parameters before any learning.

    Where the model can be learned, the samples say little of it far from where they were taken. So the first
    model keeps its first set, and any other gets one that holds its error throughout the constraints.
    """

    origin: Stepper
    first: Array
    fit: ModelFit | None = None

    def plain(self) -> Controller | None:
        """The plain rule: the first parameters, with the set fitted to the samples."""
        return self.build(self.first)

    def build(self, parameters: Array) -> Controller | None:
        """`None` if there is no safe controller near these parameters."""
        twin = self.origin.twin()
        if not twin.learns_model:
            return twin.mpc if twin.place(parameters, self.origin.hull.samples >= LEAST_SAMPLES) else None
        if twin.has_first_model(parameters):
            layout = twin.mpc.engine.manifest.parameters
            first = {
                name: value for name, value in layout.split(self.first).items() if name in DISTURBANCE_BLOCKS
            }
            return twin.mpc if twin.place(layout.flatten(layout.split(parameters) | first), False) else None
        if self.fit is None or not twin.place(parameters, True):
            return None
        return twin.mpc if _covers(twin.mpc, self.fit.disturbances(twin.model())) else None

    def has_room(self, mpc: Controller) -> bool:
        """Whether its tube still fits with a wider set, or is no larger than the running one's."""
        return self.fits_wider(mpc) or bool((mpc.tightening <= self.origin.mpc.tightening * (1 + 1e-9)).all())

    def fits_wider(self, mpc: Controller) -> bool:
        engine, W = mpc.engine, mpc.disturbance
        blocks, beside = mpc.parameters, engine.beside_parameters()
        if W.vertices is None:
            growth = (HEADROOM - 1) * np.maximum(W.m - W.M @ self.origin.middle(mpc), 0.0)
        elif "vertices" in blocks:
            growth = (HEADROOM - 1) * (W.vertices - W.vertices.mean(axis=0))
        else:
            growth = (HEADROOM - 1) * (1 + beside[:1])
        if engine.manifest.enlargements:
            beside[: len(growth)] += growth
        else:
            blocks["m" if W.vertices is None else "vertices"] += growth
        try:
            copy.copy(mpc).engine.adopt(engine.manifest.parameters.flatten(blocks), beside)
        except Error:
            return False
        return True


def _covers(mpc: Controller, box: Array) -> bool:
    """Enlarges the set until it holds the box. Returns whether the tube still fits."""
    W = mpc.disturbance
    if W.vertices is None:
        corners = np.where(W.M > 0, box[1], box[0])
    elif 2 ** box.shape[1] <= _MOST_CORNERS:
        corners = np.array([*product(*box.T)])
    else:
        return False
    if not np.abs(corners).max() < 1e100:
        return False
    for corner in corners:
        mpc.cover(corner)
    return mpc.engine.tube_fits
