"""What a learner has done, in numbers and in words."""

from dataclasses import dataclass

from tubegen.identification.risk import risk_bound
from tubegen.learning.guard import Guard
from tubegen.learning.judge import CONFIDENCE
from tubegen.learning.review import LEAST_FIT
from tubegen.learning.stepper import Stepper
from tubegen.simulation.comparison import Interval

_RISK_CONFIDENCE = 0.99
UNPROVEN_MODEL = (
    "A or B was learned, and the disturbance set covers the model's error only between the "
    "states and actions that were sampled. The result is not certified."
)


@dataclass(frozen=True)
class LearningReport:
    """`gain` is the fall in a step's mean cost from the plain rule's, in the last replay, with its interval.

    `risk` bounds the chance that the next disturbance leaves the set. `cost_fit` is the share of the observed
    costs' variance that the fitted cost explains. Each is `None` where there is no such figure.
    """

    steps: int
    solves: int
    is_guarded: bool
    proposals: int
    kept: int
    gain: Interval | None
    cost_fit: float | None
    risk: float | None
    certified: bool
    has_unproven_model: bool

    def __str__(self) -> str:
        lost = ["The controller is not certified."] * (not (self.certified or self.has_unproven_model))
        return " ".join([self.on_proposals(), *lost, *self.doubts(), self._on_risk()])

    def on_proposals(self) -> str:
        if not self.is_guarded:
            return f"Made {self.kept} updates, which no replay judged."
        kept = f"Kept {self.kept} of {self.proposals} proposals."
        if self.gain is None or not self.kept:
            return kept
        mean, low, high = self.gain
        return (
            f"{kept} In the last replay a step cost {mean:.3g} less than under the plain rule "
            f"({CONFIDENCE:.0%} interval {low:.3g} to {high:.3g})."
        )

    def doubts(self) -> list[str]:
        sentences = [UNPROVEN_MODEL] * self.has_unproven_model
        if self.cost_fit is not None and self.cost_fit < LEAST_FIT:
            sentences.append(
                f"The fitted cost is poor: it explains {self.cost_fit:.0%} of the observed costs."
            )
        return sentences

    def _on_risk(self) -> str:
        if self.risk is None:
            return "No bound holds on the chance that the next disturbance leaves the set."
        return (
            f"If the disturbances are independent and alike, then with {_RISK_CONFIDENCE:.0%} confidence "
            f"the next one leaves the set with a chance of at most {min(100 * self.risk + 0.005, 100):.2f}%."
        )


def report_of(running: Stepper, guard: Guard | None, steps: int, updates: int, solves: int) -> LearningReport:
    is_unproven = (guard is None or guard.ledger.is_plain) and not running.has_first_model(
        running.parameters()
    )
    ledger = guard.ledger if guard else None
    return LearningReport(
        steps=steps,
        solves=solves + (ledger.solves if ledger else 0),
        is_guarded=guard is not None,
        proposals=ledger.proposals if ledger else updates,
        kept=ledger.kept if ledger else updates,
        gain=ledger.gain if ledger else None,
        cost_fit=ledger.cost_fit if ledger else None,
        risk=_risk(running),
        certified=running.mpc.certified and not is_unproven,
        has_unproven_model=is_unproven,
    )


def _risk(running: Stepper) -> float | None:
    """The set holds the samples' hull. With fixed facets, it holds a set that one sample for each decides."""
    hull, manifest = running.hull, running.mpc.engine.manifest
    if running.learns_model:
        return None
    deciding = [] if hull.envelope is not None else [len(hull.vertices)]
    if manifest.support != "vertices" and "M" not in manifest.data_starts:
        deciding.append(manifest.set_size)
    return risk_bound(hull.samples, min(*deciding, hull.samples), _RISK_CONFIDENCE) if deciding else None
