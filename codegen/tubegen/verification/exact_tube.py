"""A problem's back-offs and terminal rows, worked out again from their definitions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import SolveError
from tubegen.problem.problem import Problem
from tubegen.sets.polytope import Polytope
from tubegen.verification.lasting import lasting_projector
from tubegen.verification.replay_tube import Replay
from tubegen.verification.scipy_lp import deep_point, lengths, maximisers
from tubegen.verification.wording import Wording

# One-sided constraints give unbounded sets. Those are examined out to these many state units.
REACHES = (1e6, 1e3, 10.0)
# An error on the safe side is worth a warning beyond this relative size.
WASTEFUL = 1e-3
_VANISHED, _SETTLED = 1e-12, 1e-10
_MAX_SETTLING_STEPS = 200_000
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
        """For a point in each row."""
        return self._relative((self.rows * x).sum(axis=-1), (self.peaks * np.abs(x)).sum(axis=-1))

    def all_misses(self, points: Array) -> Array:
        """Of every row, which is the last axis, at every point."""
        return self._relative(points @ self.rows.T, np.abs(points) @ self.peaks.T)

    def _relative(self, values: Array, terms: Array) -> Array:
        excess = values - self.bounds
        return np.asarray(excess / np.maximum(terms + self.sizes + np.finfo(float).tiny, np.abs(excess)))


class ExactTube:
    """Terminal rows are over a plan's end: its last state or, with a tracking set, its last stage."""

    def __init__(self, problem: Problem, words: Wording, advance: Callable[[], object]) -> None:
        self.problem, self.words, self._advance = problem, words, advance
        self.is_tracking = problem.terminal_set == "tracking"
        self.correction = np.hstack([problem.K, np.eye(len(problem.K))])
        constraints, (center_state, center_action) = problem.constraints, problem.terminal_center
        self.closed_loop = problem.A - problem.B @ problem.K
        self.feedforward = center_action + problem.K @ center_state
        self.push = problem.B @ self.feedforward + problem.b
        self._rows = [constraints.C - constraints.D @ problem.K]
        self._leave_out_lasting_modes()
        self._settled: tuple[Array, Array] | None = None
        self._worst: list[Array] = []
        self._back_offs = [np.zeros(len(constraints.c))]
        self._replay = (
            Replay(problem.replay, self.closed_loop, self._rows[0], problem.Bw) if problem.replay else None
        )
        self._extend(problem.horizon)
        self.tightening = np.array(self._back_offs[: problem.horizon + 1])
        # worst[k, i] is the vertex of W that moves constraint i most, k steps later.
        self.worst = np.array(self._worst[: problem.horizon])
        effects = np.abs(np.array(self._rows[: problem.horizon])) @ np.abs(problem.Bw)
        extents = np.abs(self.worst).max(axis=(0, 1), initial=0)
        terms = effects @ np.maximum(extents, 1e-3 * _facet_terms(problem.blocks.W))
        self.tightening_sizes = (
            self.tightening if problem.replay else np.vstack([self._back_offs[0], terms.cumsum(axis=0)])
        )

        rows, stage = constraints.rows, np.concatenate(problem.terminal_center)
        least_spans = np.zeros(len(rows))
        if self.is_tracking:  # its centre may lie on a limit, or beyond one
            least_spans = _widths(rows, constraints.c, stage) / 2
            stage = self._inner_steady_stage(rows, least_spans)
        elif problem.terminal_set:
            stage = self.steady_stage(self.feedforward, problem.b)
        self.rest, self.rest_action = np.split(stage, [len(center_state)])
        self.room = -(rows @ stage + constraints.c)
        self.spans = np.maximum(np.abs(self.room) + self.tightening_sizes[-1], least_spans)
        # A centre on a limit leaves no room by which to judge rounding, but the limit's other side does.
        widths = _widths(rows, constraints.c, stage) / 2
        self.spans = np.where(self.spans > 1e-9 * widths, self.spans, widths)
        self.state_units = _units(np.array(self._rows) + self.constants, self.spans)
        effects = np.vstack([constraints.D, problem.B])
        self.action_units = _units(effects[None], np.concatenate([self.spans, self.state_units]))
        # A state that only remembers an action has that action's size, however faintly the feedback sees it.
        remembers = ~np.hstack([problem.A, problem.A.T, problem.Bw]).any(axis=1) & problem.B.any(axis=1)
        self.state_units[remembers] = (np.abs(problem.B) @ self.action_units)[remembers]
        width = len(stage) if self.is_tracking else len(self.rest)
        self.end_rest = stage[:width]
        self.end_units = np.concatenate([self.state_units, self.action_units])[:width]

    def farthest(self, directions: Array) -> Array:
        """The vertex of `W` that is farthest along each direction."""
        return farthest_points(self.problem.blocks.W, directions)

    def support(self, rows: Array) -> Array:
        """How far one step's disturbance can move each of these rows over the states."""
        directions = rows @ self.problem.Bw
        return np.asarray((directions * self.farthest(directions)).sum(axis=1))

    def build_up(self, row: int, steps: int) -> Array:
        """The disturbances that have moved this constraint most once the last has acted."""
        self._extend(steps)
        return np.array([worst[row] for worst in reversed(self._worst[:steps])])

    def steady_stage(self, v: Array, push: Array) -> Array:
        """The state and action at which `u = v - K x` rests, with `push` added to each next state."""
        state = np.linalg.solve(np.eye(len(push)) - self.closed_loop, self.problem.B @ v + push)
        state += self._lasting @ (self.problem.terminal_center[0] - state)
        return np.concatenate([state, v - self.problem.K @ state])

    def until_settled(self) -> tuple[Array, Array]:
        """`C_K A_K^k` and `d_{N+k}`, up to a step at which the former is nothing."""
        if self._settled is None:
            horizon, step, peaks = self.problem.horizon, 0, np.abs(self._rows[0])
            while (np.abs(self._rows[step]) > _SETTLED * peaks).any():
                if (step := step + 1) > _MAX_SETTLING_STEPS:
                    raise SolveError(
                        f"verify found that the tube does not settle in {_MAX_SETTLING_STEPS} steps"
                    )
                self._extend(horizon + step)
                peaks = np.maximum(peaks, np.abs(self._rows[step]))
            self._settled = np.array(self._rows[: step + 1]), np.array(self._back_offs[horizon:][: step + 1])
        return self._settled

    def worst_misses(self, tested: Rows, rows: Array, bounds: Array) -> Array | None:
        """The most that each tested row is missed by on `rows x <= bounds`; `None` if that is empty."""
        if not len(tested.bounds):
            return np.empty(0)
        worst = None
        for reach, nearer in zip(REACHES, (*REACHES[1:], np.inf), strict=True):
            points = maximisers(tested.rows, rows, bounds, self.end_rest, self.end_units, reach)
            if points is None:
                break
            worst = tested.misses(points) if worst is None else np.maximum(worst, tested.misses(points))
            # Far out, the allowance for rounding is large enough to hide a miss nearby.
            if (np.abs(points - self.end_rest) <= nearer * self.end_units).all():
                break
        self._advance()
        return worst

    def is_empty(self, claimed: Polytope) -> bool:
        nowhere = np.zeros((1, len(self.end_rest)))
        return maximisers(nowhere, claimed.M, claimed.m, self.end_rest, self.end_units, REACHES[0]) is None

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
            block = (
                rows + self.constants,
                bounds + self.constants @ self.rest,
                peaks + np.abs(self.constants),
                sizes,
            )
            if step:
                misses = self.worst_misses(Rows(*(part[open_rows] for part in block)), *columns[:2])
                judged = np.where(self.constants.any(axis=1, keepdims=True), self._rows[step - 1], rows)
                alive = (np.abs(judged) > _VANISHED * peaks).any(axis=1) | (bounds < 0)
                # A row that is implied at one step is implied at all later ones.
                open_rows = (
                    open_rows[:0] if misses is None else open_rows[(misses > 1e-12) & alive[open_rows]]
                )
            if not len(open_rows):
                return Rows(*columns), origins
            columns = [np.concatenate([old, new[open_rows]]) for old, new in zip(columns, block, strict=True)]
            origins += [(int(row), step) for row in open_rows]
        raise SolveError(f"verify could not determine the terminal set in {_MAX_TERMINAL_STEPS} steps")

    def _leave_out_lasting_modes(self) -> None:
        """What the rows see of them is `constants`. `drifting` marks the rows for which that moves."""
        problem, rows, self.whole_loop = self.problem, self._rows[0], self.closed_loop
        self._lasting = lasting_projector(self.closed_loop) if problem.terminal_set else 0 * problem.A
        sizes = np.abs(rows) @ np.abs(self._lasting)
        self.constants = np.where(np.abs(rows @ self._lasting) > 1e-9 * sizes, rows @ self._lasting, 0.0)
        self.closed_loop = self.closed_loop - self.closed_loop @ self._lasting
        self._rows = [
            np.where(np.abs(rows - self.constants) > 1e-12 * np.abs(rows), rows - self.constants, 0.0)
        ]
        self.drifting = np.zeros(len(rows), dtype=bool)
        if self.constants.any():
            terms, moved = (
                np.abs(self.constants),
                np.hstack([self.whole_loop - np.eye(len(problem.A)), problem.B]),
            )
            allowed = 1e-9 * terms @ np.abs(np.hstack([self.whole_loop, problem.B]))
            pushes = np.abs(problem.Bw) @ _facet_terms(problem.blocks.W) + np.abs(problem.b)
            pushed = (
                np.maximum(self.support(self.constants), self.constants @ problem.b) > 1e-6 * terms @ pushes
            )
            self.drifting = pushed | (np.abs(self.constants @ moved) > allowed).any(axis=1)

    def _inner_steady_stage(self, rows: Array, spans: Array) -> Array:
        problem, still = self.problem, np.zeros(len(self.push))
        steady = np.array([self.steady_stage(v, still) for v in np.eye(len(problem.K))]).T
        gains = rows @ steady
        # What cancels at rest, as in the move of an input, must not pass for a way to make room.
        terms = np.abs(problem.constraints.D) + np.abs(self.until_settled()[0] @ problem.B).sum(axis=0)
        gains[np.abs(gains) <= 1e-9 * terms] = 0.0
        unforced = rows @ self.steady_stage(0 * self.feedforward, problem.b) + problem.constraints.c
        bounds = -unforced - self.until_settled()[1][-1]
        v = deep_point(gains, bounds, spans, self.feedforward, _units(gains[None], spans))
        return self.steady_stage(v, problem.b)

    def _extend(self, step: int) -> None:
        while len(self._back_offs) <= step:
            for _ in range(_STEPS_AT_ONCE):
                self._rows.append(self._rows[-1] @ self.closed_loop)
            rows = np.array(self._rows[-_STEPS_AT_ONCE - 1 : -1]) @ self.problem.Bw
            worst = self.farthest(rows.reshape(-1, rows.shape[2])).reshape(rows.shape)
            self._worst += list(worst)
            for growth in (rows * worst).sum(axis=2):
                self._back_offs.append(self._next_back_offs(growth))
            self._advance()

    def _next_back_offs(self, worst_growth: Array) -> Array:
        if self._replay is None:
            return np.asarray(self._back_offs[-1] + worst_growth)
        return np.asarray(np.maximum(self._back_offs[-1], self._replay.advance().max(axis=0, initial=0.0)))


def farthest_points(bounded: Polytope, directions: Array) -> Array:
    """The vertex of the set that is farthest along each direction."""
    if bounded.vertices is not None:
        return np.asarray(bounded.vertices[(directions @ bounded.vertices.T).argmax(axis=1)])
    size = bounded.dimension
    if bounded.is_box:
        return np.where(directions > 0, bounded.m[:size], -bounded.m[size:])
    (lower, upper), terms = bounded.bounding_box, _facet_terms(bounded)  # only to scale the program
    for finest in (1e-4, 1.0):  # rounding may have emptied a set that is a single point
        units = np.maximum(upper - lower, finest * terms).clip(min=1e-30)
        points = maximisers(directions, bounded.M, bounded.m, (lower + upper) / 2, units, REACHES[1])
        if points is not None:
            return points
    raise SolveError("verify found the disturbance set empty; raise m")


def _facet_terms(bounded: Polytope) -> Array:
    """For each coordinate, the size of the terms in the facets that bound it. Rounding goes with that."""
    extents = np.abs(bounded.bounding_box).max(axis=0)
    if bounded.vertices is not None:
        return np.asarray(extents)
    M = bounded.M
    terms = (np.abs(M) @ extents)[:, None] / np.where(M != 0, np.abs(M), 1.0)
    return np.asarray(np.maximum(*(np.where(side, terms, np.inf).min(axis=0) for side in (M > 0, M < 0))))


def _widths(rows: Array, offsets: Array, center: Array) -> Array:
    """From each limit to the nearest one that faces it or, without one, to the centre or by one unit."""
    sizes = lengths(rows)
    directions, reach = rows / sizes[:, None], -offsets / sizes
    widths = np.abs(reach - directions @ center)
    for i, direction in enumerate(directions):
        facing = (np.abs(directions + direction) <= 1e-12).all(axis=1)
        widths[i] = (reach[facing] + reach[i]).min() if facing.any() else widths[i]
    return np.asarray(np.where(widths > 0, widths, 1.0) * sizes)


def _units(rows: Array, spans: Array) -> Array:
    """For each variable, how far it can move alone before some row has crossed its span."""
    effects = (np.abs(rows) / np.where(spans > 0, spans, np.inf)[:, None]).max(axis=(0, 1), initial=0.0)
    return np.asarray(1 / np.where(effects > 0, effects, 1.0))
