"""The outputs' equations as one state-space model in innovation form."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from tubegen.arrays import Array
from tubegen.identification.arx import Equation
from tubegen.problem import control

_DOUBLINGS = 12  # back-offs sum over 4096 steps


@dataclass(frozen=True)
class Realisation:
    """`x+ = A x + B v + L e` and `y = C x + e`, where `v` has the inputs and the measured disturbances."""

    A: Array
    B: Array
    C: Array
    L: Array

    @property
    def slowest_pole(self) -> float:
        return control.spectral_radius(self.A)

    @property
    def is_stable(self) -> bool:
        return control.is_stable(self.A)

    def back_offs(self, largest_errors: Array) -> Array:
        """How far such innovations can move each output of a stable model, with no feedback."""
        responses, power = (self.L * largest_errors), self.A
        for _ in range(_DOUBLINGS):
            responses, power = np.hstack([responses, power @ responses]), power @ power
        return np.asarray(largest_errors + np.abs(self.C @ responses).sum(axis=1))

    def delays(self) -> list[list[int]]:
        """For each output and each entry of `v`, the number of leading Markov parameters that are zero."""
        reached, seen = self.B != 0, []
        for _ in self.A:
            seen.append((self.C != 0) @ reached)
            reached = (self.A != 0) @ reached
        return [[int(delay) for delay in row] for row in np.argmax(seen, axis=0)]


def realise(equations: Sequence[Equation]) -> Realisation:
    """Each output gets a chain of states, where the `k`-th holds what the past adds to it `k` steps on.

    `A - L C` only shifts the chains, so the predictor forgets its start within the longest of them.
    """
    weights, outputs = np.vstack([equation.weights for equation in equations]), len(equations)
    shift = block_diag(*(np.eye(len(equation.weights), k=1) for equation in equations))
    C = block_diag(*(np.eye(1, len(equation.weights)) for equation in equations))
    L = weights[:, :outputs]
    return Realisation(shift + L @ C, weights[:, outputs:], C, L)
