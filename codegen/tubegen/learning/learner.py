"""What all learners share: acting, remembering transitions, and keeping the disturbance set around them."""

import copy
import math
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_count, as_number, as_references, last_held
from tubegen.errors import ArgumentError
from tubegen.files.storage import PathName, is_count, require
from tubegen.learning.account import LearningReport, report_of
from tubegen.learning.checkpoint import Checkpoint, is_finite_array
from tubegen.learning.exploration import Exploration
from tubegen.learning.guard import Guard
from tubegen.learning.hull import SampleHull
from tubegen.learning.loop_steps import LoopSteps
from tubegen.learning.memory import Memory, earlier_rows
from tubegen.learning.review import Proposal
from tubegen.learning.safe_design import SafeDesign, fixed_arrays
from tubegen.learning.schedules import Schedule, fraction_at
from tubegen.learning.stepper import Stepper
from tubegen.loops.samples import innovations_of
from tubegen.native.calls import pointer
from tubegen.problem.disturbances import disturbances_of, enters_directly
from tubegen.problem.signals import Signals
from tubegen.problem.transitions import Transitions
from tubegen.runtime.controller import Controller, as_controller
from tubegen.runtime.library import control_only_error
from tubegen.runtime.loop_controller import LoopController
from tubegen.sets.hull import OUT_OF_MEMORY


class Learner:
    """A subclass chooses where each update aims, and has the `_KIND` that its checkpoints state.

    With a guard, the updates go to a shadow of the controller, and what they come to is only a proposal.
    """

    _KIND: ClassVar[str]
    _guard: Guard | None
    _shadow: Controller | None
    _proposal: Proposal | None

    def __init__(
        self,
        mpc: Controller,
        samples: ArrayLike | Transitions | None,
        seed: int | None,
        cost: Any,
        **settings: Any,
    ) -> None:
        if as_controller(mpc).engine.manifest.control_only:
            raise control_only_error()
        self._prepare(mpc, cost, settings)
        self.rng = np.random.default_rng(None if seed is None else as_count("seed", seed, least=0))
        self.steps = self.updates = self._solves = 0
        self._averages: dict[str, Any] = {}
        design = self._design if self._loop is None else self._loop.keeping_measured_set(self._design)
        self._attach(fixed_arrays(mpc, design), mpc.problem.horizon + 1 if self._loop else 1)
        if self._loop is not None:
            samples = innovations_of(self._loop.plant, samples)
        earlier = earlier_rows(self._running, samples)
        with mpc.engine.exclusive():
            self._record(pointer(earlier), len(earlier))
            self.first_parameters = self._running.parameters()
            if self._is_guarded:
                self._guard = Guard(mpc, self.first_parameters, cost)
                self._guard.follow_plain_rule(self._running)
                self._restart_shadow()

    @property
    def hull(self) -> SampleHull:
        return self._running.hull

    @property
    def report(self) -> LearningReport:
        """What it has done so far. Printing it gives sentences."""
        with self.mpc.engine.exclusive():
            return report_of(self._running, self._guard, self.steps, self.updates, self._solves)

    def act(
        self, s: ArrayLike, reference: ArrayLike | None = None, *, measured: Signals | None = None
    ) -> Array:
        """The action to apply at state `s`. For a loop, `s` is the readings and `reference` the setpoint."""
        if self._loop is not None:
            return self._loop.act(s, reference, measured, self._explore if self._explores else None)
        return self._explore(s, reference) if self._explores else self.mpc.act(s, reference)

    def observe(
        self,
        s: ArrayLike,
        a: ArrayLike,
        cost: float,
        s_next: ArrayLike,
        reference: ArrayLike | None = None,
        *,
        terminated: bool = False,
        measured: Signals | None = None,
        next_measured: Signals | None = None,
    ) -> float:
        """Learn from one transition. If it `terminated` the episode, no cost follows `s_next`.

        Returns the temporal-difference error before any update, or NaN if it could not be evaluated.
        For a loop, the states are readings, and a step whose next reading is missing teaches nothing.
        """
        step_size = fraction_at("step_size", self.step_size, self.steps)
        if self._loop is not None:
            as_number("cost", cost)
            if (lifted := self._loop.transition(s, a, s_next, reference, measured, next_measured)) is None:
                return math.nan
            s, a, s_next, reference = lifted
        elif self._has_entry:
            disturbances_of(
                self.mpc.problem, Transitions(*(row[None] for row in self._memory.checked(s, a, s_next)))
            )
        stored = self._stored_reference(self._default_reference if reference is None else reference)
        with self.mpc.engine.exclusive():
            self._memory.set_newest((s, a, s_next, stored), cost, terminated)
            self._before_covering()
            try:
                fits = self._record(self._memory.newest_pointer, 1)
            except ArgumentError:
                self._memory.checked(s, a, s_next, reference)
                as_number("cost", cost)
                raise
            self._memory.batch[self.steps % self._batch_size] = self._memory.newest
            self.steps += 1
            if self._guard is not None:
                # The least set around the samples would no longer hold a learned model's error.
                if not fits and self._running.has_first_model(self._running.parameters()):
                    self._running.recertify()
                return self._learn_guarded(self._guard, step_size)
            fits = fits or (step_size > 0 and self._running.recertify())
            return self._learn(step_size) if fits else math.nan

    def save(self, path: PathName) -> None:
        """Write a checkpoint, for `tubegen.load_checkpoint`."""
        self.to_checkpoint().write(path)

    def to_checkpoint(self) -> Checkpoint:
        with self.mpc.engine.exclusive():
            shadow = None if self._shadow is None else self._shadow.engine.snapshot()
            return Checkpoint(self._KIND, self._settings(), self._state(), self.mpc.engine.snapshot(), shadow)

    @classmethod
    def from_checkpoint(cls, checkpoint: Checkpoint, mpc: Controller, cost: Any = None) -> Self:
        learner = object.__new__(cls)
        learner._prepare(mpc, cost, checkpoint.settings)
        learner.resume(checkpoint)
        return learner

    def resume(self, checkpoint: Checkpoint) -> None:
        """Go on from a checkpoint of the same problem and settings, or of the same call before the guard."""
        with self.mpc.engine.exclusive():
            checkpoint.require_fit(self.mpc, self._batch_size)
            if checkpoint.is_older_than_guard:
                # The schedules stay ours, since a checkpoint cannot hold those that are functions.
                exploration = self.exploration or checkpoint.settings["exploration"]
                ours = {"step_size": self.step_size, "exploration": exploration}
                self._prepare(self.mpc, None, checkpoint.settings | ours)
            is_exact = self.mpc.engine.restore(checkpoint.controller)
            self.first_parameters = self.mpc.engine.manifest.parameters.flatten(self.mpc.parameters)
            self._shadow = None if checkpoint.shadow is None else copy.copy(self.mpc)
            require((self._shadow is not None) == self._has_shadow)
            if self._shadow is not None and checkpoint.shadow is not None:
                self._shadow.engine.restore(checkpoint.shadow)
            self._restore(checkpoint.state)
            if not is_exact:  # covering the samples makes an uncertified controller so again
                self._record(pointer(None), 0)

    def settings_beside(self, checkpoint: Checkpoint) -> dict[str, Any]:
        """Those that must equal the checkpoint's, for this learner to be the one that wrote it."""
        ours = self._settings()
        return {key: ours.get(key) for key in checkpoint.settings} if checkpoint.is_older_than_guard else ours

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_checkpoint, (self.to_checkpoint(), self.mpc, self._cost)

    def _learn(self, step_size: float) -> float:
        """From the newest transition. Returns its temporal-difference error."""
        stepper, newest, rows = self._stepper, self._memory.newest_pointer, self._memory.reference_rows
        c, handle = stepper.c, stepper.handle
        with self.mpc.engine.exclusive(rows), stepper.mpc.engine.exclusive(rows):
            error: float = c.learner_td_error(handle, newest)
            self._note(error)
            if step_size > 0 and self.steps % self._update_every == 0 and c.learner_begin(handle, newest):
                try:
                    fraction = self._aim(self._memory.batch[: self.steps], step_size)
                except BaseException:  # not even Ctrl-C may leave a trial point in the controller
                    c.learner_retreat(handle)
                    raise
                self.updates += c.learner_advance(handle, fraction)
        self._solves += c.learner_take_solves(handle)
        return error

    def _learn_guarded(self, guard: Guard, step_size: float) -> float:
        state, _, next_state, reference = self._memory.parts
        references = reference.reshape(self._memory.reference_rows, -1)
        transition, cost = (
            self._memory.newest[: 2 * len(state) + self.mpc.engine.actions],
            self._memory.newest[-2],
        )
        if self._loop is None:
            guard.experience.add(transition, references[0], cost, previews=(self._preview, 1))
        else:
            guard.experience.add(
                transition, self._loop.setpoint, cost, self._loop.follows, self._loop.previews
            )
        if guard.follow_plain_rule(self._running):
            self._restart_shadow()
        if self._shadow is not None and not (self._stepper.cover_samples() or self._stepper.recertify()):
            self._restart_shadow()
        error = self._learn(step_size) if self._stepper.mpc.engine.tube_fits else math.nan
        self._review(guard)
        if guard.ledger.waiting is not None:
            guard.hand_over(self._running, next_state, references[bool(self._stepper.reference_shift) :])
        return error

    def _review(self, guard: Guard) -> None:
        """Judges the last review's proposal by the steps since then, and makes the next."""
        if not (guard.is_due and self.mpc.engine.tube_fits):
            return
        self._restate_proposal(guard)
        proposal, present = self._proposal, guard.restated(self._running, self._stepper.parameters())
        review = guard.review(self._running, guard.experience.count - guard.ledger.reviewed)
        verdict = review.verdict(lambda *_: proposal)
        guard.conclude(verdict)
        self._proposal = None if np.array_equal(present, self._running.parameters()) else Proposal(present)
        # A new copy also takes over what the user has changed since, such as a loop's limits.
        self._restart_shadow()
        if not (verdict.has_lost or self._stepper.place(present, False)):
            self._restart_shadow()

    def _restate_proposal(self, guard: Guard) -> None:
        if (last := self._proposal) is not None:
            self._proposal = replace(last, parameters=guard.restated(self._running, last.parameters))

    def _restart_shadow(self) -> None:
        if self._has_shadow:
            self._shadow = copy.copy(self.mpc)
            self._stepper = self._running.twin(self._shadow)

    def _before_covering(self) -> None:
        """Is called with the newest transition in place, and the controller as it was when it acted."""

    def _note(self, error: float) -> None:
        """Is told of each temporal-difference error."""

    @property
    def _explores(self) -> bool:
        return self.exploration is not None

    def _explore(self, s: ArrayLike, reference: ArrayLike | None) -> Array:
        assert self.exploration is not None
        return self.exploration.act(self.mpc, s, reference, self.rng, self.steps)

    def _stored_reference(self, reference: ArrayLike) -> Array:
        """The first preview makes every transition room for one."""
        if self._memory.reference_rows == 1 and type(reference) is np.ndarray and reference.ndim == 1:
            return reference
        rows = np.atleast_2d(as_references(reference, self.mpc.engine.states, self.mpc.engine.actions))
        self._preview = min(len(rows), self.mpc.problem.horizon + 1)
        if len(rows) > 1 and self._memory.reference_rows == 1:
            state, columns = self._state(), self._memory.columns(self._memory.batch)
            columns[3] = np.tile(columns[3], self.mpc.problem.horizon + 2)
            self._restore(state | {"memory": np.hstack(columns)})
        return last_held(rows, self._memory.reference_rows).ravel()

    def _aim(self, transitions: Array, step_size: float) -> float:
        """Set the stepper's aim, and return the fraction of the way to go."""
        raise NotImplementedError

    def _prepare(self, mpc: Controller, cost: Any, settings: dict[str, Any]) -> None:
        self.mpc, self._cost, self._preview = mpc, cost, 1
        self._guard = self._shadow = self._proposal = None
        self._configure(**settings)
        if cost is not None and not self._is_guarded:
            raise ArgumentError(
                "cost is for the guard's replays, and this learner has no guard; leave it out"
            )

    def _configure(
        self,
        step_size: Schedule,
        exploration: Exploration | None,
        design: SafeDesign | None,
        batch_size: int,
        update_every: int | None,
        method: str | None = None,
        guard: bool = False,
    ) -> None:
        """The defaults are for checkpoints that are older than these settings."""
        if fraction_at("step_size", step_size, 0) > 0:
            self._require_parameters()
        if not isinstance(guard, bool | np.bool_):
            raise ArgumentError(f"guard must be True or False; got {guard!r:.80}")
        # A step size of zero asks for a controller that stays as it is.
        self._is_guarded = self._has_shadow = bool(guard) and (
            callable(step_size) or fraction_at("step_size", step_size, 0) > 0
        )
        if not isinstance(exploration, Exploration | None):
            raise ArgumentError("exploration must be a LinearExploration, a DistanceExploration or None")
        if not isinstance(design, SafeDesign | None):
            raise ArgumentError("design must be a tubegen.SafeDesign or None")
        if exploration is not None:
            exploration.settings_at(self.mpc, 0)
        self.step_size, self.exploration = step_size, exploration
        self._loop = LoopSteps(self.mpc) if isinstance(self.mpc, LoopController) else None
        self._has_entry = not enters_directly(self.mpc.problem.Bw)
        self._design, self._method = design or SafeDesign(), method
        self._batch_size = as_count("batch_size", batch_size)
        self._update_every = (
            self._batch_size if update_every is None else as_count("update_every", update_every)
        )

    def _require_parameters(self) -> None:
        if not self.mpc.engine.manifest.parameters.shapes:
            example = (
                '"output_weights", "bias_rate", "K", "m"' if self.mpc.engine.manifest.loop else '"M", "m"'
            )
            raise ArgumentError(f"mpc has nothing to learn; state its problem with learn=({example})")

    def _settings(self) -> dict[str, Any]:
        """The arguments of `_configure`. Checkpoints store these keys, and those of `_state`."""
        return {
            "step_size": self.step_size,
            "exploration": self.exploration,
            "design": self._design,
            "batch_size": self._batch_size,
            "update_every": self._update_every,
            "method": self._method,
            "guard": self._is_guarded,
        }

    def _state(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "updates": self.updates,
            "samples": self.hull.samples,
            "rng": self.rng.bit_generator.state,
            "averages": copy.deepcopy(self._averages),
            "memory": self._memory.batch.copy(),
            "arrays": {name: array.copy() for name, array in self._running.arrays.items()},
            "hull": self._running.points.state(),
            "solves": self._solves,
            "guard": self._guard and self._guard.state(),
            "proposal": self._proposal and self._proposal.parameters,
            "has_cost": self._cost is not None,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        reference_rows = (state["memory"].shape[1] - self.mpc.engine.states - 2) // (
            self.mpc.engine.states + self.mpc.engine.actions
        ) - 1
        self._attach(
            {name: np.array(array, order="C") for name, array in state["arrays"].items()}, reference_rows
        )
        self._running.points.restore(state["hull"])
        self.steps, self.updates, self.hull.samples = state["steps"], state["updates"], state["samples"]
        self._memory.batch[...], self._averages = state["memory"], copy.deepcopy(state["averages"])
        self.rng = np.random.default_rng()
        self.rng.bit_generator.state = state["rng"]
        self._solves, proposal = state.get("solves", 0), state.get("proposal")
        require(is_count(self._solves))
        require(proposal is None or is_finite_array(proposal, self.first_parameters.shape))
        self._proposal = None if proposal is None else Proposal(proposal)
        if self._is_guarded:
            self._guard = self._guard or Guard(self.mpc, self.first_parameters, self._cost)
            self._guard.restore(state["guard"])

    def _attach(self, arrays: dict[str, Array], reference_rows: int) -> None:
        self._running = Stepper(self.mpc, self._design, arrays, self._batch_size, reference_rows)
        self._stepper = self._running if self._shadow is None else self._running.twin(self._shadow)
        self._memory = Memory(self.mpc, self._batch_size, self._stepper.row_size, reference_rows)
        self._default_reference = self.mpc.problem.reference

    def _record(self, rows: object, count: int) -> bool:
        """Add transitions to the hull and cover them. Returns whether the controller is still certified."""
        outcome = self._running.c.learner_record(self._running.handle, rows, count)
        if outcome == OUT_OF_MEMORY:
            raise MemoryError
        if outcome < 0:
            raise ArgumentError("a disturbance is so large that it overflows; check the transition")
        self.hull.samples += count
        return bool(outcome)
