"""Compile robust tube MPC to C, and tune it safely in closed loop."""

import lazy_loader

from tubegen import errors as errors

# Each name is imported on first use, so that loading a controller pays for neither CasADi nor SciPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
