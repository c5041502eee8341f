"""The paper's pictures, for problems with two states."""

from tubegen.plots.pictures import noise_space, state_space

__all__ = ["noise_space", "state_space"]
