"""Settings that change as learning goes on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_floats, as_number, as_positive
from tubegen.errors import ArgumentError

# A value, or a function from the number of transitions observed so far to one.
Schedule: TypeAlias = ArrayLike | Callable[[int], ArrayLike]


@dataclass(frozen=True)
class Decay:
    """Goes from `start` toward `end`, halving the distance every `half_life` steps."""

    start: ArrayLike
    half_life: float
    end: ArrayLike = 0.0

    def __post_init__(self) -> None:
        if as_floats("end", self.end).shape not in ((), as_floats("start", self.start).shape):
            raise ArgumentError("end must be one number, or have the shape of start")
        as_positive("half_life", self.half_life)

    def __call__(self, step: int) -> Array:
        end = np.asarray(self.end, dtype=float)
        return np.asarray(end + (np.asarray(self.start) - end) * 0.5 ** (step / self.half_life))


def value_at(schedule: Schedule, step: int) -> ArrayLike:
    return schedule(step) if callable(schedule) else schedule


def fraction_at(name: str, schedule: Schedule, step: int) -> float:
    value = value_at(schedule, step)
    fraction = value if type(value) is float else as_number(name, value)
    if not 0 <= fraction <= 1:
        raise ArgumentError(f"{name} must be between 0 and 1; got {fraction:g}")
    return fraction
