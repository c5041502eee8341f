"""Safe steps of one controller's parameters."""

import contextlib

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import Error
from tubegen.learning import native
from tubegen.learning.hull import SampleHull
from tubegen.learning.safe_design import SafeDesign, c_setting
from tubegen.native.calls import owned, pointer
from tubegen.runtime.controller import Controller
from tubegen.sets.hull import PointHull


class Stepper:
    """Holds the samples, and keeps the controller's disturbance set around them.

    A transition is one row: state, action, next state, reference, cost, and the discount on what follows.
    Gradients and moves are in the scaled norm of the parameters at `begin`.
    """

    def __init__(
        self, mpc: Controller, design: SafeDesign, arrays: dict[str, Array], batch: int, reference_rows: int
    ) -> None:
        arrays.setdefault("entry_inverse", np.eye(mpc.engine.states))  # a checkpoint may be older than Bw
        self._mpc, self.arrays, self.c = mpc, arrays, native.library()
        self._parameters = mpc.engine.manifest.parameters
        stage_size, disturbances = mpc.engine.states + mpc.engine.actions, len(arrays["widths"])
        self.row_size = mpc.engine.states + (1 + reference_rows) * stage_size + 2
        stage = stage_size if "model" in mpc.engine.manifest.data_starts else 0
        self.points = PointHull(disturbances + stage, design.max_vertices or 0)
        inverse = arrays["entry_inverse"]
        first_model = inverse @ np.column_stack([arrays["model"], arrays["drift"]])
        self.hull = SampleHull(self.points, first_model, lambda: inverse @ _present_model(mpc, arrays))
        setting = c_setting(mpc, design, arrays)
        setting.reference_size = reference_rows * stage_size
        # A preview moves on by a stage with each step, and so has a row more than a solve reads.
        self.reference_shift = setting.reference_shift = stage_size * (
            reference_rows == mpc.problem.horizon + 2
        )
        self.handle = owned(self.c.learner_new(setting, self.points.handle, batch), self.c.learner_free)

    def recertify(self) -> bool:
        """The set may still fit if it gives up its room in other directions, or turns its facets back.

        Facets that learning has tilted meet in long corners, which covering a sample makes far longer.
        """
        mpc = self._mpc
        if not mpc.engine.tube_fits and "m" in self._parameters.shapes:
            self._try_update(m=np.maximum(self._tightest(None), self._bound("lower", "m")))
        if not mpc.engine.tube_fits and "M" in self._parameters.shapes:
            self._turn_facets_back()
        return mpc.engine.tube_fits

    def _turn_facets_back(self) -> None:
        """If `m` is fixed, the lengths of the rows stand in for it."""
        first, fixed = self.arrays["normals"], self._mpc.disturbance.m
        needed = self._tightest(first)
        if "m" in self._parameters.shapes:
            self._try_update(M=first, m=np.maximum(needed, self._bound("lower", "m")))
        elif (needed > 0).all() and (fixed > 0).all():
            M = first * (fixed / needed)[:, None]
            if (self._bound("lower", "M") <= M).all() and (self._bound("upper", "M") >= M).all():
                self._try_update(M=M)

    def _tightest(self, M: Array | None) -> Array:
        """The least `m` that holds the samples, with these facets or else the present ones."""
        m = np.empty(self._mpc.engine.manifest.set_size)
        self.c.learner_tightest(self.handle, pointer(M), pointer(m))
        return m

    def _try_update(self, **blocks: Array) -> None:
        with contextlib.suppress(Error):
            self._mpc.update(**blocks)

    def _bound(self, side: str, block: str) -> Array:
        return self._parameters.split(self.arrays[side])[block]

    def linearise(self, transitions: Array) -> tuple[Array, Array]:
        """Q's gradients and the temporal-difference errors, for the transitions without slack."""
        slopes, errors = np.empty((len(transitions), self._parameters.size)), np.empty(len(transitions))
        kept = self.c.learner_linearise(
            self.handle, pointer(transitions), len(transitions), pointer(slopes), pointer(errors)
        )
        return slopes[:kept], errors[:kept]

    def scaled(self, gradient: Array) -> Array:
        result = np.empty(self._parameters.size)
        self.c.learner_scale_gradient(self.handle, pointer(np.ascontiguousarray(gradient)), pointer(result))
        return result

    def solve(self, slopes: Array, errors: Array) -> None:
        """Aim at the safe move that best meets `slopes move = errors`."""
        self.c.learner_solve(self.handle, pointer(slopes), pointer(errors), len(errors))

    def project(self, move: Array) -> None:
        """Aim at the safe parameters nearest to where `move` leads."""
        self.c.learner_project(self.handle, pointer(np.ascontiguousarray(move)))


def _present_model(mpc: Controller, arrays: dict[str, Array]) -> Array:
    model, drift = arrays["model"], arrays["drift"]
    varying = mpc.engine.manifest.data_starts
    return np.column_stack(
        [
            mpc.engine.block("model", *model.shape) if "model" in varying else model,
            mpc.engine.block("b", len(drift)) if "b" in varying else drift,
        ]
    )
