"""Plants as gymnasium environments: the paper's, with the problems that control them, and that of a loop."""

from tubegen.simulation.evaporator import Evaporator, evaporator_problem
from tubegen.simulation.linear import LinearPlant, linear_problem
from tubegen.simulation.loop_plant import LoopPlant

__all__ = ["Evaporator", "LinearPlant", "LoopPlant", "evaporator_problem", "linear_problem"]
