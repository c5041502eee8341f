"""How wrong a learned model can be, anywhere inside the constraints."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.special

from tubegen.arrays import Array
from tubegen.learning.experience import Stretch

_DOUBT, _ROWS_FOR_EACH_TERM, _RANK = 0.01, 10, 1e-6


@dataclass(frozen=True, eq=False)
class ModelFit:
    """The least-squares model `[A B b]` of a linear plant.

    Its residuals, widened by the most that the fit can be off in the box `extent`, lie within `noise`.
    Both have the rows `lower` and `upper`.
    """

    model: Array
    noise: Array
    extent: Array

    @classmethod
    def of(cls, seen: Stretch, extent: Array) -> Self | None:
        """`None` if the steps do not determine the model, or the constraints leave a signal unbounded."""
        count, size = seen.stages.shape
        if count < _ROWS_FOR_EACH_TERM * (size + 1) or not np.isfinite(extent).all():
            return None
        middle, after = seen.stages.mean(axis=0), seen.next_states.mean(axis=0)
        units = np.linalg.norm(seen.stages - middle, axis=0)
        if not units.all():
            return None
        left, widths, axes = np.linalg.svd((seen.stages - middle) / units, full_matrices=False)
        if widths[-1] < _RANK:
            return None
        root = axes / widths[:, None] / units
        slopes = (seen.next_states - after).T @ left @ root
        residuals = seen.next_states - after - (seen.stages - middle) @ slopes.T

        # Scheffé's band holds at all points at once. Noise that persists counts as fewer samples.
        squares = (residuals**2).sum(axis=0)
        persistence = np.abs((residuals[1:] * residuals[:-1]).sum(axis=0)) / np.where(
            squares > 0, squares, 1.0
        )
        variances = squares / (count - size - 1) * (1 + persistence) / (1 - persistence)
        farthest = np.abs(extent - middle).max(axis=0)
        leverage = 1 / count + farthest @ np.abs(root.T @ root) @ farthest
        band = np.sqrt(scipy.special.chdtri(size + 1, _DOUBT / seen.states) * variances * leverage)
        noise = np.array([residuals.min(axis=0) - band, residuals.max(axis=0) + band])
        return cls(np.column_stack([slopes, after - slopes @ middle]), noise, extent)

    def disturbances(self, model: Array) -> Array:
        """The box that holds the plant's disturbances under another model `[A B b]`."""
        error = self.model - model
        ends = error[:, :-1] * self.extent[:, None]
        return np.asarray(
            self.noise + error[:, -1] + [ends.min(axis=0).sum(axis=1), ends.max(axis=0).sum(axis=1)]
        )
