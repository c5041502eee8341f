"""A candidate model, in innovation form and in scaled signals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from tubegen.arrays import Array
from tubegen.identification.record import Indices, Mask
from tubegen.problem import control


@dataclass(frozen=True, eq=False)
class Model:
    """`x+ = A x + L e + B v + b` and `y = C x + e`, where `v` has the drivers.

    `weights` is `[A L B b]`, and `free` marks those of its entries that are fitted. The first `lead` rows of
    a run go to find the state.
    """

    weights: Array
    C: Array
    free: Mask
    lead: int

    @property
    def states(self) -> int:
        return len(self.weights)

    @property
    def A(self) -> Array:
        return self.weights[:, : self.states]

    @property
    def L(self) -> Array:
        return self.weights[:, self.states : self.states + len(self.C)]

    @property
    def B(self) -> Array:
        return self.weights[:, self.states + len(self.C) : -1]

    @property
    def b(self) -> Array:
        return self.weights[:, -1]

    @cached_property
    def predictor(self) -> Array:
        return np.asarray(self.A - self.L @ self.C)

    @cached_property
    def slowest_pole(self) -> float:
        return control.spectral_radius(self.A)

    @cached_property
    def is_stable(self) -> bool:
        return control.is_stable(self.A)

    @property
    def delays(self) -> Indices:
        """For each output and each driver, how many steps of its pulse response are zero by structure."""
        reached, seen = self.B != 0, []
        for _ in range(self.states):
            seen.append((self.C != 0) @ reached)
            reached = (self.A != 0) @ reached
        return np.asarray(np.argmax(seen, axis=0))

    def with_gain(self, L: Array) -> "Model":
        return replace(self, weights=np.column_stack([self.A, L, self.B, self.b]))

    def moved(self, change: Array) -> "Model":
        """With `change` added to the free weights."""
        weights = self.weights.copy()
        weights[self.free] += change
        return replace(self, weights=weights)


def side_by_side(models: Sequence[Model]) -> Model:
    """One model of all their outputs, which share only the drivers."""

    def joined(tables: Sequence[Array]) -> Array:
        parts = [np.hsplit(t, [m.states, m.states + len(m.C)]) for t, m in zip(tables, models, strict=True)]
        on_states, on_innovations, on_drivers = zip(*parts, strict=True)
        return np.hstack([block_diag(*on_states), block_diag(*on_innovations), np.vstack(on_drivers)])

    return Model(
        joined([model.weights for model in models]),
        block_diag(*(model.C for model in models)),
        joined([model.free.astype(float) for model in models]) > 0,
        max(model.lead for model in models),
    )


def behind_delays(model: Model, delays: Sequence[int]) -> Model:
    """The model whose drivers first pass through lines of so many states."""
    own, added = model.states, sum(delays)

    def widened(table: Array) -> Array:
        wide = np.pad(np.insert(table, [own] * added, 0.0, axis=1), [(0, added), (0, 0)])
        for head, column, _ in lines:
            wide[:, [head, column]] = wide[:, [column, head]]
        return wide

    heads, first_driver = own + np.cumsum([0, *delays]), own + added + len(model.C)
    lines = [(heads[i], first_driver + i, delay) for i, delay in enumerate(delays) if delay]
    weights = widened(model.weights)
    for head, column, delay in lines:
        weights[range(head, head + delay), [*range(head + 1, head + delay), column]] = 1.0
    C = np.pad(model.C, [(0, 0), (0, added)])
    return Model(weights, C, widened(model.free.astype(float)) > 0, model.lead + max(delays))
