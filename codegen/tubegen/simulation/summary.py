"""The numbers that describe a closed loop."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tubegen.arrays import Array
from tubegen.problem.constraints import Constraints
from tubegen.runtime.controller import Controller
from tubegen.simulation.history import History, LoopHistory

# Of a row's limit plus its largest coefficient: what the solver's `optimal` allows for rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class ConstraintRecord:
    name: str
    least_room: float
    violations: int


@dataclass(frozen=True)
class Summary:
    """`violations`, `relaxed` and `uncertified` count steps, as do a loop's `missing` and `outliers`."""

    steps: int
    mean_cost: float
    violations: int
    relaxed: int
    uncertified: int
    seconds: dict[str, float]
    constraints: list[ConstraintRecord]
    missing: int | None = None
    outliers: int | None = None
    tube: str = "worst-case"

    def facts(self) -> list[tuple[str, str]]:
        median, longest = (1e6 * self.seconds[key] for key in ("median", "longest"))
        of_loops = {
            "Steps that lacked a reading": self.missing,
            "Steps with noise outside its set": self.outliers,
        }
        return [
            ("Steps", f"{self.steps}"),
            ("Mean cost", f"{self.mean_cost:.4g}"),
            ("Steps that broke a constraint", f"{self.violations}"),
            ("Steps whose plan needed slack", f"{self.relaxed}"),
            ("Tube", "replay, which is measured from a log and is no proof")
            if self.tube == "replay"
            else ("Steps with a tube that did not fit", f"{self.uncertified}"),
            *((label, f"{count}") for label, count in of_loops.items() if count is not None),
            ("Time a step, from Python", f"median {median:.1f} us, longest {longest:.0f} us"),
        ]


def is_beyond_rounding(constraints: Constraints, excesses: Array) -> NDArray[np.bool_]:
    return np.asarray(excesses > _ROUNDING * (np.abs(constraints.c) + np.abs(constraints.rows).max(axis=1)))


def summarise(mpc: Controller, history: History) -> Summary:
    constraints, missing, outliers = mpc.problem.constraints, None, None
    is_replay = bool(mpc.problem.replay)  # which is never certified, and never outgrows the constraints
    if isinstance(history, LoopHistory):
        values, is_broken = history.excesses, history.excesses > 0
        missing, outliers = int(history.missing.sum()), int(history.outliers.sum())
    else:
        values = constraints.excesses(history.states, history.actions, history.next_states)
        is_broken = is_beyond_rounding(constraints, values)
    records = zip(
        constraints.names, (0.0 - values.max(axis=0)).tolist(), is_broken.sum(axis=0).tolist(), strict=True
    )
    return Summary(
        steps=len(values),
        mean_cost=float(history.costs.mean()),
        violations=int(is_broken.any(axis=1).sum()),
        relaxed=int(history.relaxed.sum()),
        uncertified=0 if is_replay else int((~history.certified).sum()),
        seconds={"median": float(np.median(history.seconds)), "longest": float(history.seconds.max())},
        constraints=[ConstraintRecord(*record) for record in records],
        missing=missing,
        outliers=outliers,
        tube="replay" if is_replay else "worst-case",
    )
