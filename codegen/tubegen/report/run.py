"""What a report is made from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from tubegen.problem.problem import Problem
from tubegen.problem.transitions import Transitions
from tubegen.runtime.controller import Controller
from tubegen.simulation.history import History


@dataclass(frozen=True, eq=False)
class Run:
    """`initial` is the controller before learning, and `earlier` the samples that learning started with."""

    mpc: Controller
    history: History
    initial: Controller | None = None
    earlier: Transitions | None = None
    tuning_costs: Mapping[int, float] = field(default_factory=dict)

    @cached_property
    def problem(self) -> Problem:
        return self.mpc.current_problem()
