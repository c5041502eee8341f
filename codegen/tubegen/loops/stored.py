"""A loop as the plain data that JSON holds, and back."""

from collections.abc import Mapping
from inspect import signature
from typing import Any

import numpy as np

from tubegen.loops.loop import Loop
from tubegen.loops.plant import Plant
from tubegen.problem.polytope import Polytope
from tubegen.runtime.loop_controller import LoopController

_TEXTS = ("name", "tube", "learn", "inputs", "outputs", "measured", "unmeasured")


def to_plain(stated: Loop | Plant) -> dict[str, Any]:
    return {name: _plain(getattr(stated, name)) for name in signature(type(stated)).parameters}


def from_plain(stated: Mapping[str, Any]) -> Loop:
    plant = Plant(**{name: _restored(name, value) for name, value in stated["plant"].items()})
    return Loop(
        plant=plant, **{name: _restored(name, value) for name, value in stated.items() if name != "plant"}
    )


def loop_of(control: LoopController) -> Loop:
    """With the controller's present limits. Its present gain and noise set are in `current_problem`."""
    limits = {f"{kind}_limits": limit for kind, limit in control.limits.items()}
    return from_plain({**control.description, **_plain(limits)})


def _plain(value: Any) -> Any:
    if isinstance(value, Plant):
        return to_plain(value)
    if isinstance(value, Polytope):
        return _plain(
            {"M": value.M, "m": value.m} if value.vertices is None else {"vertices": value.vertices}
        )
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(value) if np.isfinite(value) else str(float(value))  # JSON has no infinity
    return value


def _restored(name: str, value: Any) -> Any:
    if isinstance(value, dict):
        return Polytope.from_vertices(value["vertices"]) if "vertices" in value else Polytope(**value)
    if name == "operating_point":
        return tuple(value)
    return np.array(value, dtype=float) if isinstance(value, list) and name not in _TEXTS else value
