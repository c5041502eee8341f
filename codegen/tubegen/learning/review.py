"""One review: a proposal, the running controller and the plain rule, replayed on residuals that are new."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from tubegen.arrays import Array
from tubegen.learning.candidates import Candidates
from tubegen.learning.costs import CostSignals, StageCost
from tubegen.learning.experience import Stretch
from tubegen.learning.fitted_cost import FittedCost
from tubegen.learning.judge import Judge, Marks
from tubegen.learning.model_error import ModelFit
from tubegen.learning.stepper import Stepper
from tubegen.learning.trust import Trust
from tubegen.runtime.controller import Controller
from tubegen.simulation.comparison import Interval

# A fitted cost that explains less of the observed ones judges nothing.
LEAST_FIT = 0.8
# Only a cost that is known this well holds far from the steps that were seen.
_EXACT_FIT = 1 - 1e-8
# The plain rule comes back if it is clearly better, or seems so by this share of the cost.
_TOLERATED_LOSS = 0.02


@dataclass(frozen=True, eq=False)
class Proposal:
    """`solves` is the work that went into it, and `stride` how far apart a search's last trials were."""

    parameters: Array
    solves: int = 0
    stride: float = 0.0


@dataclass(frozen=True, eq=False)
class Verdict:
    """`parameters` are for the running controller, if it should change; with `is_kept`, the proposal's.

    `gain` is what it then has over the plain rule. With `has_lost`, the proposal is unsafe or no better.
    With `lacks_cost`, the cost function failed on the running controller's replay.
    """

    proposal: Proposal | None
    parameters: Array | None
    is_kept: bool
    has_lost: bool
    gain: Interval | None
    cost_fit: float | None
    solves: int
    trust: Trust | None
    lacks_cost: bool = False


# It is shown only the steps that are older than those which will judge it.
Proposer: TypeAlias = Callable[["Review", Stretch], Proposal | None]


@dataclass(frozen=True, eq=False)
class Terms:
    """What all reviews of one controller share. `first` are its parameters before any learning.

    `extent` is the box around the constraints, if the model can be learned. A signal's standard deviation
    counts as at least `least_spread`.
    """

    first: Array
    signals: CostSignals
    cost: StageCost | None
    extent: Array | None
    least_spread: Array

    def candidates(self, origin: Stepper, seen: Callable[[], Stretch]) -> Candidates:
        return Candidates(
            origin, self.first, None if self.extent is None else ModelFit.of(seen(), self.extent)
        )


@dataclass(frozen=True, eq=False)
class Review:
    """It shares nothing that the control loop changes, so it can run beside that.

    The last `held_out` steps of `seen` judge, and a replay of them is at least `length` steps long. The
    running controller took the last `unchanged`. Without a `trust`, any replay is believed.
    """

    terms: Terms
    origin: Stepper
    seen: Stretch
    held_out: int
    trust: Trust | None = None
    unchanged: int = 0
    threads: int = 1
    length: int = 0

    @cached_property
    def cost(self) -> StageCost:
        return self.terms.cost or FittedCost(self.terms.signals, self.seen)

    @cached_property
    def candidates(self) -> Candidates:
        return self.terms.candidates(self.origin, lambda: self.seen)

    def judge_on(self, steps: Stretch) -> Judge:
        fit, loop = self.candidates.fit, self.terms.signals.loop
        model = self.origin.arrays["model"] if fit is None else fit.model[:, :-1]
        script = steps.script(model, loop.plant if loop else None, self.length)
        return Judge(script, self.cost, self.threads, len(steps))

    def straying(self, marks: Marks, running: Marks) -> float:
        """As a share of what is trusted. With a model that fits the steps and an exact cost, all is."""
        if self.trust is None or (self.candidates.fit is not None and self._has_exact_cost):
            return 0.0
        return marks.distance_from(running, self.terms.least_spread) / self.trust.radius

    @property
    def _has_exact_cost(self) -> bool:
        return not isinstance(self.cost, FittedCost) or self.cost.explained > _EXACT_FIT

    def verdict(self, proposer: Proposer) -> Verdict:
        cost_fit, trust = self.cost.explained if isinstance(self.cost, FittedCost) else None, self.trust
        if cost_fit is not None and cost_fit < LEAST_FIT:
            return Verdict(None, None, False, True, None, cost_fit, 0, trust)
        split = len(self.seen) - self.held_out
        proposal, judge = proposer(self, self.seen[:split]), self.judge_on(self.seen[split:])
        plain, running = self.candidates.plain(), self._running()
        rival = None if proposal is None else self.candidates.build(proposal.parameters)
        if rival is not None and not self.candidates.has_room(rival):
            rival = None
        entrants = list(filter(None, (plain, running, rival)))
        marks = dict(zip(entrants, judge.marks(entrants), strict=True))

        best, solves = running, proposal.solves if proposal else 0
        if plain and (not running or _has_fallen_behind(judge, marks[running], marks[plain])):
            best = plain
        if trust and plain and running and (shifted := self._as_under_plain_rule(judge, trust)):
            if _has_fallen_behind(shifted, marks[running], shifted.marks([plain])[0]):
                best, rival, trust = plain, None, trust.narrowed()
            solves += shifted.solves
        if rival and running and self.straying(marks[rival], marks[running]) > 1:
            rival = None
        has_lost = not (rival and best and marks[rival].cost <= marks[best].cost + marks[best].rounding)
        if rival and best and judge.prefers(marks[rival], marks[best]):
            best, trust = rival, trust.widened() if trust and self._has_exact_cost else trust
        return Verdict(
            proposal,
            None if best in (None, self.origin.mpc) else self.terms.first if best is plain else _flat(best),
            best is rival is not None,
            has_lost and proposal is not None,
            judge.gain(marks[plain], marks[best]) if plain and best else None,
            cost_fit,
            solves + judge.solves,
            trust,
            running is not None and marks[running].lacks_cost,
        )

    def _as_under_plain_rule(self, judge: Judge, trust: Trust) -> Judge | None:
        """If the model is off, the residuals move with the controller, and would wrong the plain rule."""
        if self.candidates.fit is not None or not self.unchanged:
            return None
        shift = trust.shift(self.seen[-self.unchanged :].residuals(self.origin.arrays["model"]))
        return (
            None
            if shift is None
            else Judge(replace(judge.script, offsets=judge.script.offsets + shift), self.cost)
        )

    def _running(self) -> Controller | None:
        """The set of a learned model follows what is known of that model's error."""
        present = self.origin.parameters()
        return self.origin.mpc if self.origin.has_first_model(present) else self.candidates.build(present)


def _has_fallen_behind(judge: Judge, running: Marks, plain: Marks) -> bool:
    loses = not running.cost <= plain.cost + _TOLERATED_LOSS * abs(plain.cost) + plain.rounding
    return plain.relaxed <= running.relaxed and (loses or judge.prefers(plain, running))


def _flat(mpc: Controller | None) -> Array:
    assert mpc is not None
    return np.asarray(mpc.engine.manifest.parameters.flatten(mpc.parameters))
