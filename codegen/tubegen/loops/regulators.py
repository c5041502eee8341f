"""Regulators whose weights are a loop's limits, as candidates for the tube's gain."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.loops.costs import weight_on_everything
from tubegen.loops.settings import Settings
from tubegen.loops.targets import steady_maps
from tubegen.problem import control
from tubegen.problem.problem import Problem
from tubegen.sets.linear_program import LinearProgram
from tubegen.tube.gain_search import AMPLE, GainSearch
from tubegen.tube.propagation import Tube
from tubegen.tube.room import room_of

_ROUNDS = 25
# A tube this thin costs nothing that a user would notice.
_THIN = 0.02
# No terminal set of a useful size goes with a feedback that is slower.
_HOPELESS = 0.9995


@dataclass(frozen=True, eq=False)
class Regulator:
    """`radius` is that of `A - B K`, and `share` the largest that its tube takes of any limit's span."""

    K: Array
    radius: float
    share: float


class Regulators:
    def __init__(self, loop: Settings, problem: Problem) -> None:
        # The user's cost may leave a spare input or an integrator to drift, which the tube must not.
        self._cost = problem.H + 0.1 * weight_on_everything(loop)
        try:
            problem = problem.replace(K=control.lqr(problem.A, problem.B, self._cost)[1])
        except ArgumentError:
            self._cost = problem.H
        self._problem, self._room = problem, room_of(problem)
        self._rows = problem.constraints.rows
        self.search = GainSearch(problem, move_center=True)
        # The operating point's distance says which limits matter, unless it happens to lie at one.
        distances = np.maximum(self._room.spans, self._widths(problem.K) / AMPLE)
        spans = np.minimum(distances, self._room.widths / 2)
        self._spans = np.where(spans > 0, spans, np.inf)

    def balanced(self) -> Iterator[Regulator]:
        """Each round puts more weight on the limits that the tube crowds most. The cost's own is second."""
        problem, rows = self._problem, self._rows / self._spans[:, None]
        trace = 1e-3 * self._mean_square(rows.T @ rows) / self._mean_square(self._cost) * self._cost
        weights, plain = np.ones(len(rows)), self._assessed(problem.K)[0]
        for turn in range(_ROUNDS):
            try:
                gain = control.lqr(problem.A, problem.B, rows.T * weights @ rows + trace)[1]
            except ArgumentError:
                gain = None
            if gain is None or Tube(self._problem, gain).radius > max(_HOPELESS, plain.radius):
                yield plain
                return
            regulator, shares = self._assessed(gain)
            yield from (regulator, plain) if turn == 0 else (regulator,)
            if regulator.share <= _THIN:
                return
            weights = np.maximum(weights * np.clip(shares / regulator.share, 0.3, 1), 1e-6 * weights.max())
            weights /= weights.max()

    def fullness(self, K: Array) -> float:
        """The factor by which the noise exceeds what fits, at the steady state that has most room for it."""
        design = self.search.assess(K)
        rows = np.column_stack([self._rows @ steady_maps(self._problem)[0], design.width])
        factor = LinearProgram(rows, design.room - self._room.margins).maximise(np.eye(rows.shape[1])[-1])
        return 1 / factor if factor > 0 else np.inf

    def _assessed(self, K: Array) -> tuple[Regulator, Array]:
        shares = self._widths(K) / self._spans
        return Regulator(K, Tube(self._problem, K).radius, float(shares.max(initial=0.0))), shares

    def _widths(self, K: Array) -> Array:
        """Two limits on one signal share what the tube takes."""
        room, widths = self._room, self.search.assess(K).width
        return np.where(room.opposite >= 0, (widths + room.scales * widths[room.opposite]) / 2, widths)

    def _mean_square(self, weight: Array) -> float:
        """Of a cost on the stage, while the regulator answers a kick from each input."""
        problem, total = self._problem, 0.0
        response = problem.B / np.sqrt(
            np.diag(self._cost)[len(problem.A) :] + np.diag(problem.B.T @ problem.P @ problem.B)
        )
        for _ in range(len(problem.A) + 50):
            stage = np.vstack([response, -problem.K @ response])
            total += float(np.vdot(stage, weight @ stage))
            response = problem.A @ response + problem.B @ stage[len(response) :]
        return total
