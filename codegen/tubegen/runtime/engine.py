"""What learners, adapters and commands need of a controller beyond the calls that users have."""

import math
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tubegen.arrays import Array, as_array, as_reference, as_references
from tubegen.errors import Error, TubeError
from tubegen.files.storage import digest
from tubegen.runtime.instance import Instance
from tubegen.runtime.library import control_only_error
from tubegen.runtime.manifest import Manifest
from tubegen.runtime.probe import PolicyProbe
from tubegen.runtime.solution import Status, usable
from tubegen.sets.polytope import Polytope

# A cost this many times steeper than the problem's own decides the action alone.
_OVERRIDING = {"double": 1e9, "single": 1e4}


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A controller as it runs. `workspace` means something only to C of the same `layout`."""

    manifest: Manifest
    blob: bytes
    layout: str
    workspace: NDArray[np.uint8]
    running_state: Array


class Engine:
    """A controller's `engine`. It is tubegen's own, and no part of the promise to users."""

    def __init__(self, instance: Instance) -> None:
        self._instance, self.manifest = instance, instance.manifest
        self.states, self.actions = map(len, (instance.stated.state_names, instance.stated.action_names))

    def as_state(self, s: ArrayLike, name: str = "s") -> Array:
        return as_array(name, s, (self.states,), "one entry for each state")

    def as_action(self, action: ArrayLike, name: str = "action") -> Array:
        if self.manifest.control_only:
            raise control_only_error()
        return as_array(name, action, (self.actions,), "one entry for each action")

    def as_reference(self, reference: ArrayLike | None) -> Array | None:
        """One vector, or two or more rows. Those beyond the horizon are left out."""
        if reference is None:
            return None
        if type(reference) is np.ndarray and reference.ndim == 1:
            return as_reference(reference, self.states, self.actions)
        checked = as_references(reference, self.states, self.actions)
        return checked if checked.ndim == 1 else checked[: self.manifest.problem.horizon + 1]

    def exclusive(self, reference_rows: int = 1) -> AbstractContextManager[object]:
        """Keeps other threads out. Probes and other C then pass references with this many rows."""
        return self._instance.expecting(reference_rows)

    def explore(
        self,
        state: Array,
        reference: Array | None,
        slope: Array | None,
        weights: Array | None,
        target: Array | None,
    ) -> tuple[Array, Status]:
        """As `Controller.explore`, with the status.

        Solving for `Q` could not recover that: the penalty is not exact on the edge of the safe actions.
        """
        instance, action = self._instance, np.empty(self.actions)
        with instance.expecting_like(reference):
            return action, usable(
                instance.call(instance.c.explore, state, reference, slope, weights, target, action)
            )

    def action_curvature(self) -> Array:
        """The unconstrained Hessian of `Q` in the action."""
        return self._instance.read(self._instance.c.curvature, self.actions, self.actions)

    def overriding(self, weight: Array) -> Array:
        """A multiple of `weight` so large that the problem's own cost has no say in the first action."""
        steepest = float((self.action_curvature().diagonal() / weight).max())
        return weight * steepest * _OVERRIDING[self.manifest.precision]

    def probe(self, count: int) -> PolicyProbe:
        return PolicyProbe(self._instance, count)

    def parameter_effects(self, units: Array) -> Array:
        """How far a change of one in each parameter moves the blocks that vary, in their `units`."""
        instance, slopes = self._instance, np.zeros_like(units)
        flat = instance.parameters()
        effect, gradient = np.zeros_like(flat), np.empty_like(flat)
        for entry, unit in enumerate(units):
            slopes[entry - 1], slopes[entry] = 0.0, 1 / unit
            instance.call(instance.c.pull_back, flat, slopes, gradient)
            effect = np.hypot(effect, gradient)
        return effect

    def block(self, name: str, *shape: int) -> Array:
        """The present value of a block that varies."""
        data = self._instance.read(self._instance.c.data, self.manifest.data_size)
        return data[self.manifest.data_starts[name] :][: math.prod(shape)].reshape(shape)

    def changes(self) -> tuple[dict[str, Array], Array]:
        """The blocks that can differ from what was generated, and the enlargement of W."""
        with self._instance.lock:
            return self._instance.present_blocks(), self._instance.enlargement()

    def row_limits(self) -> Array:
        """What the solver holds each stage's rows to."""
        stated = self.manifest.problem
        return self._instance.read(self._instance.c.limits, stated.horizon, len(stated.constraint_names))

    @property
    def slack_price(self) -> float:
        """The penalty or, if that is infinite, what stands in for it."""
        penalty = self.manifest.problem.penalty
        return penalty if penalty < np.inf else float(self._instance.c.penalty())

    @property
    def tube_fits(self) -> bool:
        """As `Controller.certified`, but for a replay tube too."""
        return bool(self._instance.call(self._instance.c.certified))

    @property
    def last_slack(self) -> float:
        return float(self._instance.c.slack(self._instance.workspace))

    @property
    def workspace_bytes(self) -> int:
        return len(self._instance.memory)

    def for_c(self, *functions: str) -> tuple[Any, ...]:
        """The workspace and these functions of the binding, for other C to call."""
        return self._instance.workspace, *(getattr(self._instance.c, name) for name in functions)

    def check(self, code: int) -> None:
        """Raises the error that such a function returned, if any."""
        self._instance.check(code)

    def running_state(self) -> Array:
        """A loop's limits, and then what it remembers."""
        return self._instance.running_state()

    def snapshot(self) -> Snapshot:
        instance = self._instance
        with instance.lock:
            blob, memory = instance.to_blob(), instance.memory.copy()
            return Snapshot(self.manifest, blob, self._layout(), memory, instance.running_state())

    def restore(self, snapshot: Snapshot) -> bool:
        """Returns whether the C is the same, which brings back every bit, and the warm start too.

        Otherwise a controller that was uncertified keeps the parameters it has here, and covers the saved W.
        """
        instance = self._instance
        with instance.lock:
            # The sizes of C's integers differ between platforms.
            if snapshot.layout == self._layout() and snapshot.workspace.shape == instance.memory.shape:
                instance.memory[...] = snapshot.workspace
                return True
            limits = snapshot.running_state[: len(instance.limits())]
            try:
                self._adopt(snapshot.blob, limits)
            except TubeError:
                instance.call(instance.c.reset)
                instance.set_limits(limits)
                self._cover_set(instance.numbers_of(snapshot.blob))
            instance.resume(snapshot.running_state)
            return False

    def beside_parameters(self) -> Array:
        """What else can change in a controller's design: the enlargement of W, and then a loop's limits."""
        with self._instance.lock:
            return np.append(self._instance.enlargement(), self._instance.limits())

    def adopt(self, parameters: Array, beside_parameters: Array) -> None:
        """Sets both at once, or raises and changes nothing."""
        instance = self._instance
        enlargement, limits = np.split(beside_parameters, [self.manifest.enlargements])
        with instance.lock:
            if self.manifest.control_only:
                instance.set_limits(limits)
            else:
                self._adopt(instance.blob_of(np.append(parameters, enlargement)), limits)

    def _adopt(self, blob: bytes, limits: Array) -> None:
        instance, before = self._instance, self._instance.memory.copy()
        try:
            with suppress(TubeError):  # the present tube may fit nowhere
                instance.widen_limits(limits)
            instance.load_blob(blob)
            instance.set_limits(limits)
        except Error:
            instance.memory[...] = before
            raise

    def _cover_set(self, numbers: Array) -> None:
        """Enlarges W until it holds that of these parameters and this enlargement."""
        saved = self._disturbance(numbers)
        if (points := saved.vertices) is None:
            present = self._disturbance(np.append(self._instance.parameters(), self._instance.enlargement()))
            points = np.array([*map(saved.farthest_point_function(), present.M)])
        for point in points:
            self._instance.call(self._instance.c.cover, np.ascontiguousarray(point))

    def _disturbance(self, numbers: Array) -> Polytope:
        flat, enlargement = np.split(numbers, [self.manifest.parameters.size])
        stated, nothing = self.manifest.problem, np.zeros(self.manifest.problem.disturbances)
        W = stated.arguments(self.manifest.parameters.split(flat), enlargement)["disturbance"]
        return W or Polytope.box(nothing, nothing)

    def _layout(self) -> str:
        """Default values do not change the workspace's layout or meaning."""
        code = [
            digest(text) for name, text in sorted(self._instance.sources.items()) if name != "internal/data.h"
        ]
        gain = self.manifest.problem.arrays["K"].tolist()
        return digest(repr([code, self.manifest.identity, gain, np.little_endian]).encode())
