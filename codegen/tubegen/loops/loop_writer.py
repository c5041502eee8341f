"""Writer of the TOML problem files that state a loop. What a user is likely to edit comes first."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tubegen.arrays import Array
from tubegen.loops.plant import Plant
from tubegen.loops.settings import Settings
from tubegen.problem.toml_document import FORMAT
from tubegen.problem.toml_text import section, set_table
from tubegen.sets.polytope import Polytope

_SIDES = ("lower", "upper", "move")
_WEIGHTS = "# A step costs the squares of each output's error and of each input's move, times these weights."
_LIMITS = "# Leave out a side that has no limit. `move` is the largest change of an input in one step."
_PLANT = "# x+ = A x + B u + Bd d + L e and y = C x + e, from the operating point. `noise` bounds e."
_REPLAY = "# The replay tube is measured from a log, and is no proof that an output keeps its limits."
_NARROW = "# residual_margin is negative: the replay tube is narrower than the log's own errors."
_RESIDUALS = '# For tube = "replay": the logged innovations and measured disturbances, run by run.'


def as_toml(loop: Settings) -> str:
    """Text that reads back as the same loop."""
    plant = loop.plant
    top: dict[str, Any] = {
        "format": FORMAT,
        "name": loop.name,
        "horizon": loop.horizon,
        "bias_rate": loop.bias_rate,
    }
    top |= {"discount": loop.discount} if loop.discount < 1 else {}
    top |= {"tube": loop.tube} if loop.tube == "replay" else {}
    top |= {"learn": loop.learn} if loop.learn else {}
    weights = {
        "output_weights": _by_name(plant.outputs, loop.output_weights),
        "move_weights": _by_name(plant.inputs, loop.move_weights),
    }
    if loop.input_weights.any():
        weights["input_weights"] = _by_name(plant.inputs, loop.input_weights)
    heading = [_REPLAY, *[_NARROW] * (plant.residual_margin < 0)] if loop.tube == "replay" else []
    sections = [
        section("\n".join(heading), top),
        section(_WEIGHTS, weights),
        section(f"{_LIMITS}\n[limits]", _limits(loop)),
    ]
    return "\n".join([*sections, *_plant(plant)])


def _limits(loop: Settings) -> dict[str, Any]:
    on_inputs = zip(loop.plant.inputs, *loop.input_limits, loop.move_limits, strict=True)
    return {
        name: {key: limit for key, limit in zip(_SIDES, limits, strict=False) if np.isfinite(limit)}
        for name, *limits in (*zip(loop.plant.outputs, *loop.output_limits, strict=True), *on_inputs)
    }


def _plant(plant: Plant) -> list[str]:
    table: dict[str, Any] = {
        "sampling_time": plant.sampling_time,
        "inputs": plant.inputs,
        "outputs": plant.outputs,
    }
    table |= {key: names for key in ("measured", "unmeasured") if (names := getattr(plant, key))}
    point = np.concatenate([*plant.operating_point, plant.measured_point])
    table["operating_point"] = _by_name(plant.inputs + plant.outputs + plant.measured, point)
    table |= {"continuous": False} | {key: getattr(plant, key) for key in ("A", "B", "Bd", "C", "L")}
    if not plant.measured:
        del table["Bd"]
    table |= {"residual_margin": plant.residual_margin} if plant.residuals else {}
    sets = {
        "noise": plant.sensors,
        "sensor_noise": plant.sensors,
        "measured_set": plant.measured,
        "process_noise": (),
    }
    return [
        section(f"{_PLANT}\n[plant]", table),
        *(
            section(f"[plant.{key}]", _set(bounded, names))
            for key, names in sets.items()
            if (bounded := getattr(plant, key))
        ),
        *(_run(plant, run, is_first=index == 0) for index, run in enumerate(plant.residuals)),
    ]


def _run(plant: Plant, run: Array, is_first: bool) -> str:
    heading = f"{_RESIDUALS}\n" * is_first + "[[plant.residuals]]"
    return section(heading, dict(zip(plant.sensors + plant.measured, run.T.tolist(), strict=True)))


def _set(bounded: Polytope, names: Sequence[str]) -> dict[str, Any]:
    table = set_table(bounded)
    return (
        {side: _by_name(names, corner) for side, corner in table.items()}
        if bounded.is_box and names
        else table
    )


def _by_name(names: Sequence[str], values: Array) -> dict[str, float]:
    return dict(zip(names, values.tolist(), strict=True))
