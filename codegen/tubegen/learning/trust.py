"""How far a replay is believed. It takes the residuals to stay the same whatever the controller does."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tubegen.arrays import Array

FIRST_RADIUS, _LEAST_RADIUS, _LARGEST_RADIUS = 3.0, 0.1, 100.0
_BLOCKS, _STANDARD_ERRORS = 8, 4.0


@dataclass(frozen=True, eq=False)
class Trust:
    """A proposal's replay may stray from the running controller's by `radius` standard deviations.

    `usual` has the mean of the residuals under the plain rule, and the variance of that mean.
    """

    radius: float = FIRST_RADIUS
    usual: Array | None = None

    def widened(self) -> Self:
        return replace(self, radius=min(2 * self.radius, _LARGEST_RADIUS))

    def narrowed(self) -> Self:
        return replace(self, radius=max(min(self.radius, FIRST_RADIUS) / 3, _LEAST_RADIUS))

    def having_seen(self, residuals: Array) -> Self:
        """Under the plain rule."""
        return replace(self, usual=_mean_and_variance(residuals)) if len(residuals) >= _BLOCKS else self

    def shift(self, residuals: Array) -> Array | None:
        """If these have clearly another mean than those under the plain rule, what would undo that."""
        if self.usual is None or len(residuals) < _BLOCKS:
            return None
        mean, variance = _mean_and_variance(residuals)
        rounding = 1e-9 * np.abs(residuals).max()
        is_clear = (
            np.abs(self.usual[0] - mean) > _STANDARD_ERRORS * np.sqrt(self.usual[1] + variance) + rounding
        )
        return np.where(is_clear, self.usual[0] - mean, 0.0) if is_clear.any() else None


def _mean_and_variance(residuals: Array) -> Array:
    means = np.array([block.mean(axis=0) for block in np.array_split(residuals, _BLOCKS)])
    return np.array([residuals.mean(axis=0), means.var(axis=0, ddof=1) / _BLOCKS])
