"""Safe steps of one controller's parameters."""

import contextlib
import copy
from typing import Any

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import Error
from tubegen.learning import native
from tubegen.learning.hull import SampleHull
from tubegen.learning.safe_design import SafeDesign, c_setting
from tubegen.native.calls import owned, pointer
from tubegen.runtime.controller import Controller
from tubegen.sets.hull import PointHull

# Of a set of vertices: where the search for its least size begins.
_SEED_SIZE = 0.01


class Stepper:
    """Holds the samples, and keeps the controller's disturbance set around them.

    A transition is one row: state, action, next state, reference, cost, and the discount on what follows.
    Gradients and moves are in the scaled norm of the parameters at `begin`.
    """

    def __init__(
        self,
        mpc: Controller,
        design: SafeDesign,
        arrays: dict[str, Array],
        batch: int,
        reference_rows: int,
        points: PointHull | None = None,
    ) -> None:
        arrays.setdefault("entry_inverse", np.eye(mpc.engine.states))  # a checkpoint may be older than Bw
        self.mpc, self.arrays, self.c = mpc, arrays, native.library()
        self._design, self._sizes = design, (batch, reference_rows)
        self._parameters, self.learns_model = (
            mpc.engine.manifest.parameters,
            "model" in mpc.engine.manifest.data_starts,
        )
        stage_size, disturbances = mpc.engine.states + mpc.engine.actions, len(arrays["widths"])
        self.row_size = mpc.engine.states + (1 + reference_rows) * stage_size + 2
        self.points = points or PointHull(
            disturbances + stage_size * self.learns_model, design.max_vertices or 0
        )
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

    def twin(self, mpc: Controller | None = None) -> "Stepper":
        """Of another controller, by default a copy, and of these very samples."""
        return Stepper(mpc or copy.copy(self.mpc), self._design, self.arrays, *self._sizes, self.points)

    def detached(self) -> "Stepper":
        """A copy that shares nothing."""
        return _rebuilt(copy.copy(self.mpc), *self.__reduce__()[1][1:])

    def __reduce__(self) -> tuple[Any, ...]:
        arrays = {name: array.copy() for name, array in self.arrays.items()}
        return _rebuilt, (self.mpc, self._design, arrays, self.points.state(), self.hull.samples)

    def parameters(self) -> Array:
        return self._parameters.flatten(self.mpc.parameters)

    def model(self) -> Array:
        """`[A B b]`"""
        return _present_model(self.mpc, self.arrays)

    def has_first_model(self, parameters: Array) -> bool:
        """Whether `A` and `B` would be as they were at first."""
        if not self.learns_model:
            return True
        (workspace, expand), manifest = self.mpc.engine.for_c("expand"), self.mpc.engine.manifest
        expand(workspace, pointer(parameters), pointer(data := np.empty(manifest.data_size)))
        first = self.arrays["model"].ravel()
        return np.allclose(data[manifest.data_starts["model"] :][: len(first)], first, 1e-6, 0)

    def within_design(self, parameters: Array) -> Array:
        """As far from the present ones as the design's bounds and scales allow."""
        allowed = np.clip(parameters, self.arrays["lower"], self.arrays["upper"])
        return np.where(self.arrays["scale"] > 0, allowed, self.parameters())

    def middle(self, mpc: Controller) -> Array:
        """Of the samples, as disturbances under another controller's model."""
        parameters, w = self._parameters.flatten(mpc.parameters), np.empty(len(self.arrays["widths"]))
        self.c.learner_middle(self.handle, pointer(parameters), pointer(w))
        return w

    def adopt(self, other: Controller) -> None:
        """Takes over another controller's parameters and set."""
        self.mpc.engine.adopt(self._parameters.flatten(other.parameters), other.engine.beside_parameters())

    def cover_samples(self) -> bool:
        """Returns whether the tube still fits."""
        return bool(self.c.learner_record(self.handle, pointer(None), 0) > 0)

    def place(self, parameters: Array, shrinks: bool) -> bool:
        """Sets the safe parameters nearest to these. If it `shrinks`, the set is the least of its shape that
        holds the samples. After a failure, the controller is of no further use."""
        blocks = self._parameters.split(parameters.copy())
        if "vertices" in blocks:
            if shrinks and not self._shrink_vertices(blocks):
                return False
        elif "m" in blocks:
            needed = self._tightest(blocks)
            self._move(blocks, "m", needed if shrinks else np.maximum(needed, blocks["m"]))
        elif "M" in blocks and shrinks:  # the lengths of the rows stand in for m
            needed, fixed = self._tightest(blocks), self.mpc.disturbance.m
            factors = np.divide(fixed, needed, out=np.ones_like(fixed), where=(needed > 0) & (fixed > 0))
            self._move(blocks, "M", blocks["M"] * factors[:, None])
        return bool(self.c.learner_place(self.handle, pointer(self._parameters.flatten(blocks))))

    def _shrink_vertices(self, blocks: dict[str, Array]) -> bool:
        """Covering stretches a small set about its middle, just as far as the samples need."""
        vertices, samples = blocks["vertices"], self.hull.vertices
        middle = (samples.min(axis=0) + samples.max(axis=0)) / 2 if len(samples) else vertices.mean(axis=0)
        self._try_update(**blocks | {"vertices": middle + _SEED_SIZE * (vertices - vertices.mean(axis=0))})
        fits = self.cover_samples()
        self._move(blocks, "vertices", self.mpc.parameters["vertices"])
        return fits

    def _move(self, blocks: dict[str, Array], name: str, value: Array) -> None:
        """As far as the design's bounds and scales allow."""
        allowed = np.clip(value, self._bound("lower", name), self._bound("upper", name))
        blocks[name] = np.where(self._bound("scale", name) > 0, allowed, blocks[name])

    def recertify(self) -> bool:
        """The set may still fit if it gives up its room in other directions, or turns its facets back.

        Facets that learning has tilted meet in long corners, which covering a sample makes far longer.
        """
        mpc = self.mpc
        if not mpc.engine.tube_fits and "m" in self._parameters.shapes:
            self._try_update(m=np.maximum(self._tightest(mpc.parameters), self._bound("lower", "m")))
        if not mpc.engine.tube_fits and "M" in self._parameters.shapes:
            self._turn_facets_back()
        return mpc.engine.tube_fits

    def _turn_facets_back(self) -> None:
        """If `m` is fixed, the lengths of the rows stand in for it."""
        first, fixed = self.arrays["normals"], self.mpc.disturbance.m
        needed = self._tightest(self.mpc.parameters | {"M": first})
        if "m" in self._parameters.shapes:
            self._try_update(M=first, m=np.maximum(needed, self._bound("lower", "m")))
        elif (needed > 0).all() and (fixed > 0).all():
            M = first * (fixed / needed)[:, None]
            if (self._bound("lower", "M") <= M).all() and (self._bound("upper", "M") >= M).all():
                self._try_update(M=M)

    def _tightest(self, blocks: dict[str, Array]) -> Array:
        """The least `m` that holds the samples, with these parameters."""
        m = np.empty(self.mpc.engine.manifest.set_size)
        self.c.learner_tightest(self.handle, pointer(self._parameters.flatten(blocks)), pointer(m))
        return m

    def _try_update(self, **blocks: Array) -> None:
        with contextlib.suppress(Error):
            self.mpc.update(**blocks)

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


def _rebuilt(
    mpc: Controller, design: SafeDesign, arrays: dict[str, Array], points: dict[str, Array], samples: int
) -> Stepper:
    stepper = Stepper(mpc, design, arrays, 1, 1)
    stepper.points.restore(points)
    stepper.hull.samples = samples
    return stepper


def _present_model(mpc: Controller, arrays: dict[str, Array]) -> Array:
    model, drift = arrays["model"], arrays["drift"]
    varying = mpc.engine.manifest.data_starts
    return np.column_stack(
        [
            mpc.engine.block("model", *model.shape) if "model" in varying else model,
            mpc.engine.block("b", len(drift)) if "b" in varying else drift,
        ]
    )
