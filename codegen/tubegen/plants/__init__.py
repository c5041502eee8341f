"""The paper's plants, as gymnasium environments, with the problems that control them."""

from tubegen.plants.evaporator import Evaporator, evaporator_problem
from tubegen.plants.linear import LinearPlant, linear_problem

__all__ = ["Evaporator", "LinearPlant", "evaporator_problem", "linear_problem"]
