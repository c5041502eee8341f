"""A problem's back-offs and terminal rows, worked out again from their definitions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tubegen.analysis.scipy_lp import maximisers
from tubegen.arrays import Array
from tubegen.errors import SolveError
from tubegen.problem.problem import Problem

# One-sided constraints give unbounded sets. Those are examined out to these many state units.
REACHES = (1e6, 1e3, 10.0)
_VANISHED = 1e-12
_MAX_TERMINAL_STEPS = 20_000
_STEPS_AT_ONCE = 20


@dataclass(frozen=True, eq=False)
class Rows:
    """`rows x <= bounds`. A miss counts in proportion to `peaks |x| + sizes`, the terms that were rounded."""

    rows: Array
    bounds: Array
    peaks: Array
    sizes: Array

    def misses(self, x: Array) -> Array:
        """For one point, or for a point in each row."""
        scale = (self.peaks * np.abs(x)).sum(axis=-1) + self.sizes + np.finfo(float).tiny
        excess = (self.rows * x).sum(axis=-1) - self.bounds
        return np.asarray(excess / np.maximum(scale, np.abs(excess)))


class ExactTube:
    def __init__(self, problem: Problem, advance: Callable[[], object]) -> None:
        self.problem, self._advance = problem, advance
        constraints, (center_state, center_action) = problem.constraints, problem.terminal_center
        self.closed_loop = problem.A - problem.B @ problem.K
        self.feedforward = center_action + problem.K @ center_state
        self.push = problem.B @ self.feedforward + problem.b
        self._rows = [constraints.C - constraints.D @ problem.K]
        self._worst: list[Array] = []
        self._back_offs = [np.zeros(len(constraints.c))]
        self._extend(problem.horizon)
        self.tightening = np.array(self._back_offs[: problem.horizon + 1])
        # worst[k, i] is the vertex of W that moves constraint i most, k steps later.
        self.worst = np.array(self._worst[: problem.horizon])
        terms = (np.abs(self._rows[: problem.horizon]) * np.abs(self.worst).max(axis=(0, 1), initial=0)).sum(
            2
        )
        self.tightening_sizes = np.vstack([self._back_offs[0], terms.cumsum(axis=0)])

        self.rest = center_state
        if problem.terminal_set:
            self.rest = np.asarray(np.linalg.solve(np.eye(len(self.push)) - self.closed_loop, self.push))
        self.rest_action = self.feedforward - problem.K @ self.rest
        self.room = -(constraints.C @ self.rest + constraints.D @ self.rest_action + constraints.c)
        self.spans = np.abs(self.room) + self.tightening_sizes[-1]
        self.state_units = _units(np.array(self._rows), self.spans)
        effects = np.vstack([constraints.D, problem.B])
        self.action_units = _units(effects[None], np.concatenate([self.spans, self.state_units]))

    def worst_disturbances(self, directions: Array) -> Array:
        """The vertex of `W` that is farthest along each direction."""
        W, origin = self.problem._bounded_set, np.zeros(len(self.push))
        if W.vertices is not None:
            return np.asarray(W.vertices[(directions @ W.vertices.T).argmax(axis=1)])
        extents = np.abs(W.bounding_box).max(axis=0)  # only to scale the program
        points = maximisers(directions, W.M, W.m, origin, np.where(extents > 0, extents, 1e-30), REACHES[1])
        if points is None:
            raise SolveError("verify found the disturbance set empty; raise m")
        return points

    def worst_misses(self, tested: Rows, rows: Array, bounds: Array) -> Array | None:
        """The most that each tested row is missed by on `rows x <= bounds`; `None` if that is empty."""
        worst = None
        for reach, nearer in zip(REACHES, (*REACHES[1:], np.inf), strict=True):
            points = maximisers(tested.rows, rows, bounds, self.rest, self.state_units, reach)
            if points is None:
                break
            worst = tested.misses(points) if worst is None else np.maximum(worst, tested.misses(points))
            # Far out, the allowance for rounding is large enough to hide a miss nearby.
            if (np.abs(points - self.rest) <= nearer * self.state_units).all():
                break
        self._advance()
        return worst

    @cached_property
    def terminal_rows(self) -> tuple[Rows, list[tuple[int, int]]]:
        """The largest safe terminal set, and the constraint and the step that each row stands for."""
        constraints, horizon = self.problem.constraints, self.problem.horizon
        sizes = np.abs(constraints.c) + np.abs(constraints.D) @ np.abs(self.feedforward) + self.spans
        peaks, open_rows = np.abs(self._rows[0]), np.arange(len(sizes))
        columns = [peaks[:0], sizes[:0], peaks[:0], sizes[:0]]
        origins: list[tuple[int, int]] = []
        for step in range(_MAX_TERMINAL_STEPS):
            self._extend(horizon + step)
            rows = self._rows[step]
            peaks = np.maximum(peaks, np.abs(rows))
            bounds = self.room - self._back_offs[horizon + step] + rows @ self.rest
            block = (rows, bounds, peaks, sizes)
            if step:
                misses = self.worst_misses(Rows(*(part[open_rows] for part in block)), *columns[:2])
                alive = (np.abs(rows) > _VANISHED * peaks).any(axis=1) | (bounds < 0)
                # A row that is implied at one step is implied at all later ones.
                open_rows = (
                    open_rows[:0] if misses is None else open_rows[(misses > 1e-12) & alive[open_rows]]
                )
            if not len(open_rows):
                return Rows(*columns), origins
            columns = [np.concatenate([old, new[open_rows]]) for old, new in zip(columns, block, strict=True)]
            origins += [(int(row), step) for row in open_rows]
        raise SolveError(f"verify could not determine the terminal set in {_MAX_TERMINAL_STEPS} steps")

    def name(self, row: int) -> str:
        return f"constraint {row} ({self.problem.constraints.names[row]})"

    def _extend(self, step: int) -> None:
        while len(self._back_offs) <= step:
            for _ in range(_STEPS_AT_ONCE):
                self._rows.append(self._rows[-1] @ self.closed_loop)
            rows = np.array(self._rows[-_STEPS_AT_ONCE - 1 : -1])
            worst = self.worst_disturbances(rows.reshape(-1, len(self.push))).reshape(rows.shape)
            self._worst += list(worst)
            self._back_offs += list(self._back_offs[-1] + (rows * worst).sum(axis=2).cumsum(axis=0))
            self._advance()


def _units(rows: Array, spans: Array) -> Array:
    """For each variable, how far it can move alone before some row has crossed its span."""
    effects = (np.abs(rows) / np.where(spans > 0, spans, np.inf)[:, None]).max(axis=(0, 1), initial=0.0)
    return np.asarray(1 / np.where(effects > 0, effects, 1.0))
