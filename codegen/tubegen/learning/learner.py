"""What all learners share: acting, remembering transitions, and keeping the disturbance set around them."""

import math
import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import FLOAT, Array, as_array, as_count, as_number
from tubegen.errors import ArgumentError
from tubegen.learning import native
from tubegen.learning.exploration import Exploration
from tubegen.learning.hull import SampleHull
from tubegen.learning.safe_design import SafeDesign, fixed_arrays
from tubegen.learning.schedules import Schedule, fraction_at
from tubegen.learning.stepper import Stepper
from tubegen.learning.transitions import Transitions
from tubegen.runtime.controller import Controller
from tubegen.runtime.library import control_only_error, pointer


class Learner:
    """A subclass chooses where each update aims."""

    def __init__(
        self, mpc: Controller, samples: ArrayLike | Transitions | None, seed: int | None, **settings: Any
    ) -> None:
        if not isinstance(mpc, Controller):
            raise ArgumentError("mpc must be a Controller; make one with tubegen.compile(problem)")
        if mpc._manifest.control_only:
            raise control_only_error()
        self.mpc = mpc
        self._configure(**settings)
        self.rng = np.random.default_rng(None if seed is None else as_count("seed", seed, least=0))
        self.steps = self.updates = 0
        self._averages: dict[str, Any] = {}
        self._attach(fixed_arrays(mpc, self._design))
        earlier = self._earlier_rows(samples)
        with mpc._lock:
            self._record(pointer(earlier), len(earlier))

    @property
    def hull(self) -> SampleHull:
        return self._stepper.hull

    def act(self, s: ArrayLike, reference: ArrayLike | None = None) -> Array:
        """The action to apply at state `s`."""
        if self.exploration is None:
            return self.mpc.act(s, reference)
        return self.exploration.act(self.mpc, s, reference, self.rng, self.steps)

    def observe(
        self,
        s: ArrayLike,
        a: ArrayLike,
        cost: float,
        s_next: ArrayLike,
        reference: ArrayLike | None = None,
        *,
        terminated: bool = False,
    ) -> float:
        """Learn from one transition. If it `terminated` the episode, no cost follows `s_next`.

        Returns the temporal-difference error before any update, or NaN if it could not be evaluated.
        """
        mpc, c, handle, newest = self.mpc, self._stepper.c, self._stepper.handle, self._newest_pointer
        step_size = fraction_at("step_size", self.step_size, self.steps)
        with mpc._lock:
            given = (s, a, s_next, self._default_reference if reference is None else reference)
            # C looks for NaN, so an array of the right kind needs no check here.
            for index, (part, value) in enumerate(zip(self._newest_parts, given, strict=True)):
                is_ready = type(value) is np.ndarray and value.dtype is FLOAT and value.shape == part.shape
                part[...] = value if is_ready else self._checked(index, value)
            self._newest[-2] = cost if isinstance(cost, float) else as_number("cost", cost)
            self._newest[-1] = 0.0 if terminated else self._discount
            try:
                certified = self._record(newest, 1)
            except ArgumentError:
                for index, value in enumerate(given):
                    self._checked(index, value)
                as_number("cost", cost)
                raise
            self._memory[self.steps % self._batch_size] = self._newest
            self.steps += 1
            if not (certified or (step_size > 0 and self._stepper.recertify())):
                return math.nan
            error: float = c.learner_td_error(handle, newest)
            if step_size > 0 and self.steps % self._update_every == 0 and c.learner_begin(handle, newest):
                try:
                    fraction = self._aim(self._memory[: self.steps], step_size)
                except BaseException:  # not even Ctrl-C may leave a trial point in the controller
                    c.learner_retreat(handle)
                    raise
                self.updates += c.learner_advance(handle, fraction)
            return error

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, for `tubegen.load_checkpoint`."""
        from tubegen.learning import checkpoint  # it needs every kind of learner

        checkpoint.save(self, path)

    def __getstate__(self) -> tuple[Controller, dict[str, Any], dict[str, Any]]:
        with self.mpc._lock:
            return self.mpc, self._settings(), self._state()

    def __setstate__(self, parts: tuple[Controller, dict[str, Any], dict[str, Any]]) -> None:
        self.mpc, settings, state = parts
        self._configure(**settings)
        self._restore(state)

    def _aim(self, transitions: Array, step_size: float) -> float:
        """Set the stepper's aim, and return the fraction of the way to go."""
        raise NotImplementedError

    def _configure(
        self,
        step_size: Schedule,
        exploration: Exploration | None,
        design: SafeDesign | None,
        batch_size: int,
        update_every: int | None,
        method: str | None = None,
    ) -> None:
        if fraction_at("step_size", step_size, 0) > 0 and not self.mpc._shapes:
            raise ArgumentError('mpc has nothing to learn; state its problem with learn=("M", "m")')
        if not isinstance(exploration, Exploration | None):
            raise ArgumentError("exploration must be a LinearExploration, a DistanceExploration or None")
        if not isinstance(design, SafeDesign | None):
            raise ArgumentError("design must be a tubegen.SafeDesign or None")
        if exploration is not None:
            exploration._settings(self.mpc, 0)
        self.step_size, self.exploration = step_size, exploration
        self._design, self._method = design or SafeDesign(), method
        self._batch_size = as_count("batch_size", batch_size)
        self._update_every = (
            self._batch_size if update_every is None else as_count("update_every", update_every)
        )

    def _settings(self) -> dict[str, Any]:
        """The arguments of `_configure`. Checkpoints store these keys, and those of `_state`."""
        return {
            "step_size": self.step_size,
            "exploration": self.exploration,
            "design": self._design,
            "batch_size": self._batch_size,
            "update_every": self._update_every,
            "method": self._method,
        }

    def _state(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "updates": self.updates,
            "samples": self.hull.samples,
            "rng": self.rng.bit_generator.state,
            "averages": dict(self._averages),
            "memory": self._memory.copy(),
            "arrays": {name: array.copy() for name, array in self._stepper.arrays.items()},
            "hull": self._stepper.points.state(),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self._attach({name: np.array(array, order="C") for name, array in state["arrays"].items()})
        self._stepper.points.restore(state["hull"])
        self.steps, self.updates, self.hull.samples = state["steps"], state["updates"], state["samples"]
        self._memory[...], self._averages = state["memory"], state["averages"]
        self.rng = np.random.default_rng()
        self.rng.bit_generator.state = state["rng"]

    def _attach(self, arrays: dict[str, Array]) -> None:
        self._stepper = Stepper(self.mpc, self._design, arrays, self._batch_size)
        self._memory = np.zeros((self._batch_size, self._stepper.row_size))
        self._newest = np.zeros(self._stepper.row_size)
        self._newest_pointer = pointer(self._newest)
        self._newest_parts = self._columns(self._newest)[:4]
        stated = self.mpc._manifest.problem
        self._default_reference, self._discount = np.array(stated["reference"]), stated["discount"]

    def _columns(self, rows: Array) -> list[Array]:
        """Views of the states, actions, next states, references, costs and discounts."""
        nx, nu = self.mpc._nx, self.mpc._nu
        return np.split(rows, np.cumsum([nx, nu, nx, nx + nu, 1]), axis=-1)

    def _checked(self, index: int, value: ArrayLike) -> Array | None:
        if index == 3:
            return self.mpc._as_reference(value)
        return (
            self.mpc._as_action(value, "a")
            if index == 1
            else self.mpc._as_state(value, ("s", "s_next")[index // 2])
        )

    def _earlier_rows(self, samples: ArrayLike | Transitions | None) -> Array:
        nx, nu = self.mpc._nx, self.mpc._nu
        if not isinstance(samples, Transitions):
            w = as_array("samples", [] if samples is None else samples, (None, nx), "one w in each row")
            samples = Transitions(np.zeros_like(w), np.zeros((len(w), nu)), w + self._stepper.arrays["drift"])
        samples._require_sizes(nx, nu)
        rows = np.zeros((len(samples), self._stepper.row_size))
        if len(samples):
            rows[:, : 2 * nx + nu] = np.hstack([samples.states, samples.actions, samples.next_states])
        return rows

    def _record(self, rows: object, count: int) -> bool:
        """Add transitions to the hull and cover them. Returns whether the controller is still certified."""
        outcome = self._stepper.c.learner_record(self._stepper.handle, rows, count)
        if outcome == native.OUT_OF_MEMORY:
            raise MemoryError
        if outcome < 0:
            raise ArgumentError("a disturbance is so large that it overflows; check the transition")
        self._stepper.hull.samples += count
        return bool(outcome)
