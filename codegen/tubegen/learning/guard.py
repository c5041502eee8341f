"""Stands between a learner and the running controller, which it starts on the plain rule."""

import copy
import warnings
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import SolveError
from tubegen.files.storage import is_count, require
from tubegen.learning.candidates import LEAST_SAMPLES, Candidates
from tubegen.learning.checkpoint import is_finite_array
from tubegen.learning.costs import CostSignals, StageCost, given_cost
from tubegen.learning.experience import CAPACITY, Experience, Stretch
from tubegen.learning.review import LEAST_FIT, Review, Terms, Verdict
from tubegen.learning.scaling import typical_sizes
from tubegen.learning.stepper import Stepper
from tubegen.learning.trust import Trust
from tubegen.problem.blocks import DISTURBANCE_BLOCKS
from tubegen.runtime.controller import Controller
from tubegen.sets.polytope import Polytope
from tubegen.simulation.comparison import Interval

# Reviews are a third of the steps so far apart, within these bounds.
_SHORTEST_WAIT, _LONGEST_WAIT = 100, 1000
# For so many steps, new parameters wait for a state from which they need no more slack.
_PATIENCE = 50
# Of what the first set does to a signal.
_LEAST_SPREAD = 0.1


@dataclass
class Ledger:
    """`reviewed` and `changed` are the counts of steps at the last review and the last change of parameters.

    `waiting` are parameters that the controller is yet to get, and `given` those that it had when last seen.
    `basis` are the plain rule's at the last review.
    """

    proposals: int = 0
    kept: int = 0
    solves: int = 0
    reviewed: int = 0
    changed: int = 0
    patience: int = 0
    is_plain: bool = True
    has_shrunk: bool = False
    is_proposal_waiting: bool = False
    waiting: Array | None = None
    given: Array | None = None
    basis: Array | None = None
    gain: Interval | None = None
    cost_fit: float | None = None


class Guard:
    """Its calls take the `running` controller's stepper, which has the samples."""

    def __init__(self, mpc: Controller, first: Array, cost: Any) -> None:
        engine, loop, constraints = mpc.engine, mpc.engine.manifest.loop, mpc.problem.constraints
        size, signals, extent = engine.states + engine.actions, CostSignals(mpc), None
        if "model" in engine.manifest.data_starts:
            extent = np.full((2, size), np.inf)
            if len(constraints.c):
                extent = np.array(Polytope(constraints.rows, -constraints.c).bounding_box)
        given = None if cost is None else given_cost(signals, cost)
        self._terms = Terms(first, signals, given, extent, _LEAST_SPREAD * typical_sizes(mpc.problem))
        self.experience = Experience(engine.states, engine.actions, len(loop.outputs) if loop else size)
        self.ledger, self._trust = Ledger(given=first, basis=first), Trust()
        self._most_rows, layout = engine.manifest.problem.horizon + 1, engine.manifest.parameters
        self._is_of_set = layout.flatten(
            {name: np.full(shape, float(name in DISTURBANCE_BLOCKS)) for name, shape in layout.shapes.items()}
        ).astype(bool)

    @property
    def is_due(self) -> bool:
        last = self.ledger.reviewed
        return self.experience.count >= last + min(max(last // 3, _SHORTEST_WAIT), _LONGEST_WAIT)

    def follow_plain_rule(self, running: Stepper) -> bool:
        """Fits the set once there are samples enough, and again if it has outgrown the constraints.

        Covering does the rest. Returns whether the controller changed.
        """
        fits, is_enough = running.mpc.engine.tube_fits, running.hull.samples >= LEAST_SAMPLES
        if fits and (self.ledger.has_shrunk or not is_enough):
            return False
        self._heed_user(running)
        self.ledger.has_shrunk = is_enough
        candidates = Candidates(running, self._terms.first)
        chosen = candidates.build(running.parameters())
        if chosen is None and not fits and (chosen := candidates.plain()):
            self.ledger.gain, self.ledger.is_plain, self.ledger.changed = None, True, self.experience.count
        if chosen is not None:
            self._adopt(running, chosen)
        return chosen is not None

    def restated(self, running: Stepper, parameters: Array) -> Array:
        """With the entries that the user has set since the last review."""
        self._heed_user(running)
        return self._on_new_basis(parameters)

    def review(self, running: Stepper, held_out: int | None = None, threads: int = 1) -> Review:
        """Of the steps that it has been given. By default the newer half judges."""
        self._heed_user(running)
        ledger, seen = self.ledger, self.experience.stretch()
        ledger.basis = self._terms.first
        ledger.reviewed, unchanged = self.experience.count, self.experience.count - ledger.changed
        if ledger.is_plain and unchanged:
            self._trust = self._trust.having_seen(seen[-unchanged:].residuals(running.arrays["model"]))
        newest = min(held_out or (len(seen) + 1) // 2, len(seen))
        return Review(self._terms, running.detached(), seen, newest, self._trust, unchanged, threads)

    def review_log(self, running: Stepper, log: Stretch, cost: StageCost, length: int) -> Review:
        """Of steps that another controller took. The newer half judges."""
        return Review(replace(self._terms, cost=cost), running, log, (len(log) + 1) // 2, length=length)

    def conclude(self, verdict: Verdict) -> None:
        ledger, fit = self.ledger, verdict.cost_fit
        if fit is not None and fit < LEAST_FIT and (ledger.cost_fit is None or ledger.cost_fit >= LEAST_FIT):
            warnings.warn(
                f"the fit of a quadratic to the observed costs is poor: it explains {fit:.0%} of them, "
                "so no proposal can be judged. Give the learner your cost function, as cost=",
                stacklevel=2,
            )
        if verdict.lacks_cost:
            warnings.warn(
                "cost returned NaN or infinity in a replay of the running controller, so no proposal can be "
                "compared with it; make it finite, beyond the limits too",
                stacklevel=2,
            )
        ledger.proposals += verdict.proposal is not None
        ledger.solves += verdict.solves
        self._trust = verdict.trust or self._trust
        ledger.cost_fit, ledger.gain = fit, verdict.gain or ledger.gain
        if verdict.parameters is not None:
            ledger.waiting, ledger.patience = self._on_new_basis(verdict.parameters), _PATIENCE
            ledger.is_proposal_waiting = verdict.is_kept

    def hand_over(
        self, running: Stepper, state: Array, reference: Array, seen: Stretch | None = None
    ) -> None:
        """Gives the controller the parameters that wait, if its plan from `state` needs no more slack."""
        self._heed_user(running)
        ledger = self.ledger
        assert ledger.waiting is not None
        candidates = self._terms.candidates(running, lambda: seen or self.experience.stretch())
        chosen = candidates.build(ledger.waiting)
        if chosen and ledger.is_proposal_waiting and not candidates.has_room(chosen):
            chosen, ledger.patience = None, 1  # samples that came after its review took the room
        ledger.patience, ledger.solves = ledger.patience - 1, ledger.solves + 2
        if chosen and _slack(chosen, state, reference) <= _slack(running.mpc, state, reference):
            self._adopt(running, chosen)
            ledger.is_plain = np.array_equal(ledger.waiting, self._terms.first)
            ledger.kept += ledger.is_proposal_waiting
            ledger.waiting, ledger.changed = None, self.experience.count
        elif ledger.patience <= 0:
            ledger.waiting = ledger.gain = None

    def _adopt(self, running: Stepper, chosen: Controller) -> None:
        running.adopt(chosen)
        self.ledger.given = running.parameters()

    def _heed_user(self, running: Stepper) -> None:
        """What `update` has changed becomes part of the plain rule, so that no hand-over takes it back."""
        ledger, present = self.ledger, running.parameters()
        if ledger.given is not None and (is_new := (present != ledger.given) & ~self._is_of_set).any():
            self._terms = replace(self._terms, first=np.where(is_new, present, self._terms.first))
            ledger.waiting = None if ledger.waiting is None else np.where(is_new, present, ledger.waiting)
        ledger.given = present

    def _on_new_basis(self, parameters: Array) -> Array:
        first, basis = self._terms.first, self.ledger.basis
        return parameters if basis is None else np.where(first != basis, first, parameters)

    def state(self) -> dict[str, Any]:
        experience = self.experience
        seen = {"rows": experience.stretch().rows, "count": experience.count, "previews": experience.previews}
        return {
            "first": self._terms.first,
            "ledger": asdict(self.ledger),
            "trust": asdict(self._trust),
            **seen,
        }

    def restore(self, state: dict[str, Any]) -> None:
        ledger, trust, blank = Ledger(**state["ledger"]), Trust(**state["trust"]), self.experience.stretch()
        rows, count, previews, shape = (
            state["rows"],
            state["count"],
            state["previews"],
            self._terms.first.shape,
        )
        require(all(is_count(n, 2**53) for n in (count, ledger.proposals, ledger.kept, ledger.solves)))
        require(
            is_count(ledger.patience) and all(is_count(n, count) for n in (ledger.reviewed, ledger.changed))
        )
        require(len(previews) == 2 and all(is_count(shown, self._most_rows) and shown for shown in previews))
        require(is_finite_array(rows, (min(count, CAPACITY), blank.rows.shape[1])))
        require(is_finite_array(state["first"], shape))
        for parameters in (ledger.waiting, ledger.given, ledger.basis):
            require(parameters is None or is_finite_array(parameters, shape))
        require(isinstance(ledger.cost_fit, float | None) and isinstance(ledger.is_proposal_waiting, bool))
        require(0 < trust.radius < np.inf)
        require(
            trust.usual is None
            or (is_finite_array(trust.usual, (2, blank.states)) and trust.usual[1].min() >= 0)
        )
        self._terms, self._trust = replace(self._terms, first=state["first"]), trust
        self.ledger = replace(
            ledger, gain=None if ledger.gain is None else Interval(*map(float, ledger.gain))
        )
        self.experience.restore(rows, count, tuple(previews))


def _slack(mpc: Controller, state: Array, reference: Array) -> float:
    try:
        return float(copy.copy(mpc).solve(state, reference).slack)
    except SolveError:
        return np.nan
