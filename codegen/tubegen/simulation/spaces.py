"""What a gymnasium space can hold."""

from dataclasses import dataclass
from typing import Any, Self

import gymnasium
import numpy as np

from tubegen.arrays import FLOAT, Array


@dataclass(frozen=True, eq=False)
class Range:
    """A flat `Box` of floating-point numbers, in double precision."""

    low: Array
    high: Array
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, space: object, size: int) -> Self | None:
        """`None` for any other space."""
        if not (isinstance(space, gymnasium.spaces.Box) and space.shape == (size,)):
            return None
        dtype = np.dtype(space.dtype)
        if dtype.kind != "f":
            return None
        # Many environments write "no bound" as the type's largest number.
        low, high = (
            np.where(np.abs(end) >= np.finfo(dtype).max, np.copysign(np.inf, end), end).astype(FLOAT)
            for end in (space.low, space.high)
        )
        return cls(low, high, dtype)

    @classmethod
    def unbounded(cls, size: int) -> Self:
        return cls(np.full(size, -np.inf), np.full(size, np.inf), FLOAT)

    @property
    def gap(self) -> float:
        """Between neighbours in the type, as a share of their size."""
        return float(np.finfo(self.dtype).eps)

    @property
    def rounding(self) -> float:
        """The share by which a bound may be off that was once a float32, here or in the controller."""
        return max(self.gap, 2.0**-23)

    def holds(self, values: Array) -> bool:
        """But for rounding."""
        outside = np.maximum(self.low - values, values - self.high)
        return not (outside > self.rounding * np.abs(values)).any()

    def nearest(self, values: Array) -> Array:
        return values.clip(self.low, self.high).astype(self.dtype).astype(FLOAT)

    def rounded(self, values: Array, direction: Array) -> Array:
        """As `nearest`, but rounded up where `direction` is positive, and down where it is negative."""
        near = self.nearest(values)
        is_wrong = (near - values) * direction < 0
        if not is_wrong.any():
            return near
        ends = np.copysign(np.inf, direction).astype(self.dtype)
        return self.nearest(np.where(is_wrong, np.nextafter(near.astype(self.dtype), ends), near))

    def within(self, values: Array, lower: Array, upper: Array) -> Array:
        """As `nearest`, but rounded inward at these bounds."""
        near = self.nearest(values)
        inside = near.clip(lower, upper)
        return self.rounded(inside, inside - near)
