"""What tells one problem from another, whatever its precision and the values of its parameters."""

import hashlib
import json
from typing import Any

import numpy as np

from tubegen.problem.blocks import COST_BLOCKS
from tubegen.problem.disturbances import enters_directly
from tubegen.problem.lasting_modes import needs_tracking
from tubegen.problem.problem import Problem
from tubegen.problem.stored import StoredProblem

_SETTINGS = ("name", "horizon", "discount", "penalty", "terminal_set", "learn")
_FIXED = (*COST_BLOCKS, "A", "B", "b", "K", "c")
# A sampled model, and the default P and K, have rounding noise where they should have zeros.
_COMPUTED = ("A", "B", "b", "P", "K")


def identity(problem: Problem) -> str:
    """Eight bytes, in hexadecimal. Stored blobs carry them, so those of a problem must never change."""
    set_blocks = ("vertices",) if problem.blocks.vary("vertices") else ("M", "m")
    numbers = {"C": problem.constraints.C, "D": problem.constraints.D}
    numbers["center"] = np.concatenate(problem.terminal_center)
    if not enters_directly(problem.Bw):
        numbers["Bw"] = problem.Bw
    for name in (*_FIXED, *set_blocks, *problem.blocks.parameters):
        value = problem.blocks[name]
        numbers[name] = np.zeros_like(value) if problem.blocks.vary(name) else value
    described = {key: getattr(problem, key) for key in _SETTINGS}
    if problem.terminal_set == "tracking" and not numbers["center"].any() and needs_tracking(problem):
        described["terminal_set"] = True  # as it is stated: the tracking set was chosen for want of room
    described |= {name: _rounded(value, name in _COMPUTED) for name, value in numbers.items()}
    described |= {"replay": True} if problem.replay else {}
    described["expressions"] = StoredProblem.of(problem).expressions
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()[:16]


def _rounded(value: Any, is_computed: bool) -> list[Any]:
    """Machines differ in the last digits."""
    kept = np.where(np.abs(value) > is_computed * 1e-10 * np.abs(value).max(initial=0), value, 0.0)
    return [value.shape, [f"{entry:.5e}" for entry in kept.flat]]
