"""What all learners share: acting, remembering transitions, and keeping the disturbance set around them."""

import math

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_array, as_count, as_number
from tubegen.errors import ArgumentError
from tubegen.learning import native
from tubegen.learning.exploration import Exploration
from tubegen.learning.hull import SampleHull
from tubegen.learning.safe_design import SafeDesign, fixed_arrays
from tubegen.learning.schedules import Schedule, fraction_at
from tubegen.learning.stepper import Stepper
from tubegen.learning.transitions import Transitions
from tubegen.runtime.controller import Controller
from tubegen.runtime.library import pointer

_FLOAT = np.dtype(np.float64)


class Learner:
    """A subclass chooses where each update aims."""

    def __init__(
        self,
        mpc: Controller,
        step_size: Schedule,
        samples: ArrayLike | Transitions | None,
        seed: int | None,
        exploration: Exploration | None,
        design: SafeDesign | None,
        batch_size: int,
        update_every: int | None,
    ) -> None:
        if not isinstance(mpc, Controller):
            raise ArgumentError("mpc must be a Controller; make one with tubegen.compile(problem)")
        if fraction_at("step_size", step_size, 0) > 0 and not mpc.parameters:
            raise ArgumentError('mpc has nothing to learn; state its problem with learn=("M", "m")')
        if not isinstance(exploration, Exploration | None):
            raise ArgumentError("exploration must be a LinearExploration, a DistanceExploration or None")
        if not isinstance(design, SafeDesign | None):
            raise ArgumentError("design must be a tubegen.SafeDesign or None")
        if exploration is not None:
            exploration._settings(mpc, 0)
        self.mpc, self.step_size, self.exploration = mpc, step_size, exploration
        self.rng = np.random.default_rng(None if seed is None else as_count("seed", seed, least=0))
        self.steps = self.updates = 0
        self._design = design or SafeDesign()
        self._batch_size = as_count("batch_size", batch_size)
        self._update_every = (
            self._batch_size if update_every is None else as_count("update_every", update_every)
        )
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
                is_ready = type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == part.shape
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
                    self._aim(self._memory[: self.steps])
                except BaseException:  # not even Ctrl-C may leave a trial point in the controller
                    c.learner_retreat(handle)
                    raise
                self.updates += c.learner_advance(handle, step_size)
            return error

    def _aim(self, transitions: Array) -> None:
        raise NotImplementedError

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
