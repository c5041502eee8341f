"""A loop as the plain data that JSON holds, and back."""

from inspect import signature
from typing import Any

import numpy as np

from tubegen.arrays import as_json
from tubegen.files.storage import unless_damaged
from tubegen.loops.loop import Loop
from tubegen.loops.plant import Plant
from tubegen.problem.problem import Problem
from tubegen.runtime.controller import Controller
from tubegen.runtime.loop_controller import LoopController
from tubegen.runtime.manifest import StoredLoop
from tubegen.sets.polytope import Polytope, polytope_of

_TEXTS = ("name", "tube", "learn", "inputs", "outputs", "measured", "unmeasured")


def stored_loop(loop: Loop) -> StoredLoop:
    return StoredLoop.from_json(as_json(_plain(loop)))


def restored_loop(stored: StoredLoop, **changes: Any) -> Loop:
    stated = dict(stored.arguments)
    with unless_damaged("the stored loop is damaged; generate the controller into a new folder"):
        plant = Plant(**{name: _restored(name, value) for name, value in stated.pop("plant").items()})
        arguments = {name: _restored(name, value) for name, value in stated.items()}
        signature(Loop).bind(plant=plant, **arguments)
    return Loop(plant=plant, **arguments | changes)


def loop_of(control: LoopController) -> Loop:
    """With the controller's present limits. Its present gain and noise set are in `current_problem`."""
    stored = control.engine.manifest.loop
    assert stored is not None
    return restored_loop(stored, **{f"{kind}_limits": limit for kind, limit in control.limits.items()})


def model_of(mpc: Controller) -> Problem | Plant:
    """What a log of the plant is read by."""
    return loop_of(mpc).plant if isinstance(mpc, LoopController) else mpc.current_problem()


def _plain(value: Any) -> Any:
    if isinstance(value, Loop | Plant):
        return {name: _plain(getattr(value, name)) for name in signature(type(value)).parameters}
    return value.stated if isinstance(value, Polytope) else value


def _restored(name: str, value: Any) -> Any:
    if isinstance(value, dict):
        return polytope_of(value)
    if name == "operating_point":
        return tuple(value)
    if name == "residuals":
        return [np.array(run, dtype=float) for run in value]
    return np.array(value, dtype=float) if isinstance(value, list) and name not in _TEXTS else value
