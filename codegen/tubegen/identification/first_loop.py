"""A loop that runs as it stands, around a plant that was just identified."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tubegen.errors import TubeError
from tubegen.identification.identify import Identification
from tubegen.loops.loop import Loop
from tubegen.names import require_name

# A move across an input's range costs this much of an error across an output's.
_MOVE_WEIGHT = 0.1


def first_loop(
    found: Identification,
    name: str,
    horizon: int,
    limits: Mapping[str, tuple[float | None, float | None]],
    moves: Mapping[str, float],
) -> tuple[Loop, list[str]]:
    """With notes on it. A signal without `limits` keeps to its range in the log, if that leaves room."""
    plant, ranges = found.plant, found.ranges
    for signal in limits:
        require_name("the limits", signal, plant.outputs + plant.inputs)

    def weights(names: tuple[str, ...], factor: float) -> list[float]:
        return [float(f"{factor / np.ptp(ranges[signal]) ** 2:.3g}") for signal in names]

    arguments: dict[str, Any] = {
        "output_weights": weights(plant.outputs, 1.0),
        "move_weights": weights(plant.inputs, _MOVE_WEIGHT),
        "move_limits": moves,
        "learn": ("m",),
    }
    notes: list[str] = []
    for free in ((), plant.outputs, plant.outputs + plant.inputs):
        chosen = {signal: ranges[signal] for signal in ranges.keys() - free} | dict(limits)
        for kind, names in (("output", plant.outputs), ("input", plant.inputs)):
            arguments[f"{kind}_limits"] = {signal: chosen[signal] for signal in names if signal in chosen}
        loop = Loop(name=name, plant=plant, horizon=horizon, **arguments)
        if not free:
            within_ranges = loop
        try:
            _ = loop.problem
        except TubeError as error:
            notes = notes or [f"Within the log's ranges, {error}."]
            continue
        dropped = [signal for signal in free if signal not in limits]
        return loop, [
            *notes,
            f"So the file has no limit on {', '.join(dropped)}; add yours.",
        ] if dropped else []
    return within_ranges, []
