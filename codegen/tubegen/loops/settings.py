"""What a loop states, as the passes that lower, store and write it read it."""

from collections.abc import Iterable

import numpy as np

from tubegen.arrays import Array, as_choice
from tubegen.errors import ArgumentError
from tubegen.loops.plant import Plant

WEIGHTS = ("output_weights", "move_weights", "input_weights")
# The model is the predictor's too, and the limits are the user's, so neither is learned.
_BLOCKS = ("M", "m", "K", "H", "h", "P", "p", "initial_hessian", "initial_gradient", "initial_offset")


class Settings:
    """Each pair of limits is the rows `lower` and `upper`."""

    name: str
    plant: Plant
    horizon: int
    output_weights: Array
    move_weights: Array
    input_weights: Array
    output_limits: Array
    input_limits: Array
    move_limits: Array
    bias_rate: float
    discount: float
    tube: str
    learn: tuple[str, ...]


def listed_limits(loop: Settings) -> Array:
    """In the order of the C's `limits`."""
    return np.concatenate([*loop.output_limits, *loop.input_limits, loop.move_limits])


def as_tube(tube: str, plant: Plant) -> str:
    if as_choice("tube", tube, ("worst-case", "replay")) == "replay" and not plant.residuals:
        raise ArgumentError(
            "the replay tube is made from the residuals of a log, and the plant has none; identify the plant "
            "from a log, or give it residuals"
        )
    return tube


def as_learned(learn: Iterable[str], plant: Plant, tube: str) -> tuple[str, ...]:
    names = list(learn) if isinstance(learn, Iterable) and not isinstance(learn, str) else [learn]
    known = (*WEIGHTS, "bias_rate", *_BLOCKS)
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise ArgumentError(f"learn names {name!r}; a loop can learn: {', '.join(known)}")
        if name == "K" and tube == "replay":
            raise ArgumentError(
                "learn names 'K', but the replay tube is worked out for one gain; leave it out"
            )
        if name in WEIGHTS and "H" in names:
            raise ArgumentError(f"learn names both H and {name}, which is a part of it; use one or the other")
        if name == "bias_rate" and "initial_offset" in names:
            raise ArgumentError("learn names both bias_rate and initial_offset; use one or the other")
        if name in ("M", "m") and not (
            plant.noise or plant.sensor_noise or plant.process_noise or plant.measured
        ):
            raise ArgumentError(
                f"learn names {name!r}, but the plant has no noise; give it a set to start from"
            )
    return tuple(name for name in known if name in names)
