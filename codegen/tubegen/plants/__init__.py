"""The paper's plants, as gymnasium environments, with the problems that control them."""

from tubegen.plants.linear import LinearPlant, linear_problem

__all__ = ["LinearPlant", "linear_problem"]
