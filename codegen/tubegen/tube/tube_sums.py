"""A constraint's total back-off as a function of the gain, with its derivative."""

import numpy as np
import scipy  # which imports its optimisers on first use

from tubegen.arrays import Array
from tubegen.problem.problem import Problem
from tubegen.sets.linear_program import LinearProgram
from tubegen.sets.polytope import Polytope
from tubegen.tube.propagation import Tube

MAX_TERMS = 2**16
_DIVERGED = 1e12


class Corners:
    """The worst points of a disturbance set, fast enough for a search.

    A set given by facets may have too many vertices to list, so it is known by those met so far.
    Directions and points are those of the states, which the set enters through `Bw`.
    """

    def __init__(self, disturbance: Polytope, Bw: Array | None = None) -> None:
        self._set, self._entry = disturbance, np.eye(disturbance.dimension) if Bw is None else Bw
        self._program = None
        lower, upper = disturbance.bounding_box
        self._widths = upper - lower
        self.widths: Array = np.abs(self._entry) @ self._widths
        if disturbance.vertices is not None:
            self._known = disturbance.vertices
        elif disturbance.is_box:
            self._known = np.array([lower, upper])
        else:
            self._program = LinearProgram(disturbance.M, disturbance.m)
            self._known = np.empty((0, len(lower)))
            self._explore(np.vstack([np.eye(len(lower)), -np.eye(len(lower))]))
        holds_origin = self._holds_origin()
        self.inner_point: Array = np.zeros(len(lower)) if holds_origin else self._known.mean(axis=0)
        self.pivot: Array = self._entry @ self.inner_point

    def worst(self, directions: Array) -> Array:
        directions = _times(directions, self._entry)
        if self._set.is_box:
            return _times(np.where(directions > 0, self._known[1], self._known[0]), self._entry.T)
        return _times(self._known[(directions @ self._known.T).argmax(axis=-1)], self._entry.T)

    def explore(self, directions: Array) -> None:
        """Make `worst` exact along these directions."""
        self._explore(_times(directions, self._entry))

    def _explore(self, directions: Array) -> None:
        if self._program is None:
            return
        units = np.maximum(self._widths, 1e-9 * self._widths.max()) if self._widths.any() else 1.0
        left = directions.reshape(-1, directions.shape[-1]) * units
        left = left[left.any(axis=1)]
        left /= np.abs(left).max(axis=1, keepdims=True)
        while len(left):
            reach = self._program.maximise(left[0] / units)
            vertex = self._program.point
            if reach - 1e-12 > (self._known @ (left[0] / units)).max(initial=-np.inf):
                self._known = np.vstack([self._known, vertex])
            # The vertex is also the worst along every positive mixture of the normals that meet in it.
            normals = self._set.M * units
            meeting = normals[self._set.m - self._set.M @ vertex <= 1e-10 * np.abs(normals).sum(axis=1)]
            if len(meeting):
                meeting = meeting[scipy.optimize.nnls(meeting.T, left[0])[0] > 0]
            mixtures = np.maximum(left[1:] @ np.linalg.pinv(meeting), 0) @ meeting
            left = left[1:][np.abs(mixtures - left[1:]).max(axis=1) > 1e-11]

    def _holds_origin(self) -> bool:
        if self._set.vertices is None:
            return bool((self._set.m >= 0).all())
        # No direction may have every vertex strictly behind the origin.
        separation = LinearProgram(self._known, -np.ones(len(self._known)))
        return separation.maximise(np.zeros(len(self._widths))) == -np.inf


class TubeSums:
    """Sums of `(C_K A_K^k)_i w_ki` over the steps that decide whether the tube fits, by doubling."""

    def __init__(
        self,
        problem: Problem,
        K: Array,
        state_units: Array,
        negligible: float = 1e-12,
        terms: int = MAX_TERMS,
    ) -> None:
        self._B, self._D = problem.B, problem.constraints.D
        tube = Tube(problem, K)
        rows, self._powers = tube.rows[None], [tube.closed_loop]  # A_K to the 1, 2, 4, ...
        terms = terms if problem.terminal_set else problem.horizon - 1
        while len(rows) < terms:
            size = np.abs(self._powers[-1] * state_units / state_units[:, None]).max()
            if not negligible < size < _DIVERGED:
                break
            rows = np.concatenate([rows, _times(rows, self._powers[-1])])
            self._powers.append(self._powers[-1] @ self._powers[-1])
        self.rows: Array = rows[:terms]

    def total(self, w: Array) -> Array:
        return np.asarray(np.einsum("kix,kix->i", self.rows, np.broadcast_to(w, self.rows.shape)))

    def slopes(self, w: Array) -> Array:
        """The derivative of each constraint's total in `K`. A worst `w` may be held while `K` moves."""
        # errors[k] is what the disturbances from term k on have added up to.
        errors = np.broadcast_to(w, self.rows.shape).copy()
        for doubling, power in enumerate(self._powers[:-1]):
            errors[: -(2**doubling)] += _times(errors[2**doubling :], power.T)
        levers = np.concatenate([self._D[None], _times(self.rows, self._B)])[: len(errors)]
        return np.asarray(-levers.transpose(1, 2, 0) @ errors.transpose(1, 0, 2))


def _times(stack: Array, matrix: Array) -> Array:
    """One large product is much faster than a stack of small ones."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:-1], matrix.shape[1])
