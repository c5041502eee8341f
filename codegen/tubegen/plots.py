"""The paper's pictures, for problems with two states."""

from tubegen.report.paper_pictures import noise_space, state_space

__all__ = ["noise_space", "state_space"]
