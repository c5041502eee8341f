"""A local search for the gain under which the tube takes the least share of any constraint's room."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy  # which imports its optimisers on first use

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.problem.control import lqr, spectral_radius
from tubegen.problem.problem import Problem
from tubegen.tube.propagation import Tube
from tubegen.tube.replay import KnownWindows
from tubegen.tube.tube_sums import MAX_TERMS, Corners, TubeSums

# A tube that leaves half of all room is good enough, and a further search only strays from the user's K.
AMPLE = 0.5
# The terminal set takes ever more rows as the closed loop slows down.
_SLOWEST = 0.995
_ROUNDS, _ITERATIONS = 8, 80
# Trial gains get shorter sums. The gain that a descent ends with is assessed in full.
_ROUGHLY, _TERMS_WHEN_TOO_SLOW = 1e-4, 256


@dataclass(frozen=True, eq=False)
class Design:
    """`room` is what each constraint has left if `W` shrinks to a point, and `width` what `W` adds."""

    K: Array
    center: Array
    width: Array
    room: Array

    @property
    def shares(self) -> Array:
        """Of each constraint's room; infinite where there is none."""
        lacking = np.where((self.room < 0) | (self.width > 0), np.inf, 0.0)
        return np.asarray(np.divide(self.width, self.room, out=lacking, where=self.room > 0))

    @property
    def share(self) -> float:
        return float(self.shares.max(initial=0.0))


class GainSearch:
    """Every variable is measured in a unit taken from the problem, so the user's units do not matter."""

    def __init__(self, problem: Problem, move_center: bool) -> None:
        self._problem = problem
        self.corners = (
            KnownWindows(problem.replay, problem.Bw)
            if problem.replay
            else Corners(problem.blocks.W, problem.Bw)
        )
        self._rows = problem.constraints.rows
        self._state_units, self._action_units = _units(problem, self.corners.widths)
        self._units = np.concatenate([self._state_units, self._action_units])
        self._center = np.concatenate(problem.terminal_center)
        nx, nu = problem.B.shape
        motion = np.hstack([problem.A - np.eye(nx), problem.B])
        self._drift = motion @ self._center + problem.b
        moves = np.zeros((nx + nu, 0))
        if not problem.terminal_set:  # any point that meets the last stage's rows will do
            self._drift, moves = np.zeros(nx), np.eye(nx + nu)
        elif move_center:
            offset = np.linalg.solve(np.eye(nx) - Tube(problem).closed_loop, self._drift)
            self._center = self._center + np.concatenate([offset, -problem.K @ offset])
            self._drift = np.zeros(nx)
            moves = scipy.linalg.null_space(motion * self._units / self._state_units[:, None])
        self._moves = moves * self._units[:, None]
        self._spans = np.abs(self._rows) @ self._units
        self._spans[self._spans == 0] = 1.0

    def starts(self) -> Iterator[Array]:
        """Stabilising gains: the problem's own, regulators from gentle to hard, and no feedback."""
        B, K = self._problem.B, self._problem.K
        A = Tube(self._problem, 0 * K).closed_loop
        if Tube(self._problem).radius < 1:
            yield K
        for effort in (1.0, 1e2, 1e-2):
            weights = np.concatenate([np.ones(len(A)), np.full(len(K), effort)])
            to_units = self._state_units[:, None]
            with suppress(ArgumentError):
                gain = lqr(A * to_units.T / to_units, B * self._action_units / to_units, np.diag(weights))[1]
                yield gain * self._action_units[:, None] / self._state_units
        if spectral_radius(A) < 1 - 1e-6:
            yield np.zeros_like(K)

    def assess(self, K: Array, center: Array | None = None) -> Design:
        """The design, with no vertex of `W` overlooked."""
        sums = TubeSums(self._problem, K, self._state_units)
        self.corners.explore(sums.rows)
        return self._design(K, self._center if center is None else center, sums)

    def improve(self, K: Array) -> Design:
        slowest = max(_SLOWEST, self._radius(K)[0])
        best = self.assess(K)
        if (best.room < 0).any() or (self._moves.size and best.share == np.inf):
            roomier = self._descend(best, self._lack_of_room, -1.0, slowest)
            best = self.assess(roomier.K, roomier.center)
        for _ in range(_ROUNDS):
            if not AMPLE < best.share < np.inf:
                break
            # The back-offs have kinks, at which a quasi-Newton method gains by starting afresh.
            hoped = self._descend(best, self._log_shares, np.log(AMPLE), slowest)
            found = self.assess(hoped.K, hoped.center)
            settled = hoped.share > best.share * (1 - 1e-3)
            best = min(best, found, key=lambda design: design.share)
            if settled:
                break
        return best

    def _design(self, K: Array, center: Array, sums: TubeSums) -> Design:
        c = self._problem.constraints.c
        width = sums.total(self.corners.worst(sums.rows) - self.corners.pivot)
        room = -(self._rows @ center + c + sums.total(self.corners.pivot + self._drift))
        room[np.abs(room) <= 1e-13 * (np.abs(self._rows) @ np.abs(center) + np.abs(c))] = 0.0
        return Design(K, center, width, room)

    def _lack_of_room(self, design: Design) -> tuple[Array, Array, Array]:
        """A measure of each constraint, and its derivatives in the width and in the room."""
        return -design.room / self._spans, np.zeros_like(self._spans), -1 / self._spans

    def _log_shares(self, design: Design) -> tuple[Array, Array, Array]:
        """Finite even without room, so that a line search can step back from there."""
        width = np.maximum(design.width, 0) + 1e-15 * self._spans
        room = np.maximum(design.room, 0) + 1e-12 * self._spans
        overshoot = np.maximum(-design.room, 0) / self._spans
        penalty = np.where(design.room < 0, 30 + overshoot, 0.0)
        return np.log(width / room) + penalty, 1 / width, -1 / np.where(design.room > 0, room, self._spans)

    def _descend(
        self,
        start: Design,
        measure: Callable[[Design], tuple[Array, Array, Array]],
        goal: float,
        slowest: float,
    ) -> Design:
        """The best stable design met while SLSQP lowers a bound on every constraint's measure."""
        gain_units = 0.1 * self._action_units[:, None] / self._state_units
        leverage = np.abs(self._rows @ self._moves * measure(start)[2][:, None]).max(initial=0.0)
        moves = self._moves / (leverage or 1.0)
        best, lowest = start, measure(start)[0].max()

        @lru_cache(maxsize=1)  # SLSQP asks for slopes at the point that it has just tried
        def trial(point: tuple[float, ...]) -> tuple[Design, TubeSums, float, Array]:
            K = start.K + gain_units * np.reshape(point[: start.K.size], start.K.shape)
            radius, radius_slope = self._radius(K)
            terms = int(16 / (1 - slowest)) if radius < (1 + slowest) / 2 else _TERMS_WHEN_TOO_SLOW
            sums = TubeSums(self._problem, K, self._state_units, _ROUGHLY, min(terms, MAX_TERMS))
            return (
                self._design(K, start.center + moves @ point[K.size : -1], sums),
                sums,
                radius,
                radius_slope,
            )

        def margins(point: Array) -> Array:
            nonlocal best, lowest
            design, _, radius, _ = trial(tuple(point))
            values = measure(design)[0]
            if radius <= slowest + 1e-3 * (1 - slowest) and values.max() < lowest:
                best, lowest = design, values.max()
            return np.append(point[-1] - values, slowest - radius)

        def margin_slopes(point: Array) -> Array:
            design, sums, _, radius_slope = trial(tuple(point))
            _, in_width, in_room = (part[:, None] for part in measure(design))
            spread = self.corners.worst(sums.rows) - self.corners.pivot
            in_gain = sums.slopes(in_width * spread - in_room * (self.corners.pivot + self._drift))
            slopes, gains = np.zeros((len(in_room) + 1, len(point))), start.K.size
            slopes[:, :gains] = (-np.stack([*in_gain, radius_slope]) * gain_units).reshape(-1, gains)
            slopes[:-1, gains:-1] = in_room * (self._rows @ moves)
            slopes[:-1, -1] = 1.0
            return slopes

        first = np.append(np.zeros(start.K.size + moves.shape[1]), lowest)
        bound_slope = np.eye(len(first))[-1]
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):  # a wild trial step may overflow
            scipy.optimize.minimize(
                lambda point: (point[-1], bound_slope),
                first,
                jac=True,
                method="SLSQP",
                bounds=[(None, None)] * (len(first) - 1) + [(min(goal, lowest) - 1e-3, None)],
                constraints={"type": "ineq", "fun": margins, "jac": margin_slopes},
                options={"maxiter": _ITERATIONS, "ftol": 1e-7},
            )
        return best

    def _radius(self, K: Array) -> tuple[float, Array]:
        """The spectral radius of `A - B K`, and its derivative in `K` where that matters."""
        modes, left, right = scipy.linalg.eig(
            Tube(self._problem, K).closed_loop, left=True, check_finite=False
        )
        top = np.abs(modes).argmax()
        radius, overlap = float(abs(modes[top])), left[:, top].conj() @ right[:, top]
        if radius < 0.9 or overlap == 0:
            return radius, np.zeros_like(K)
        slope = np.outer(left[:, top].conj() @ self._problem.B, right[:, top]) / overlap
        return radius, -(slope * modes[top].conj() / radius).real


def _units(problem: Problem, widths: Array) -> tuple[Array, Array]:
    """For a state, how far the disturbances move it. For an action, how much of it does the same."""
    tube = Tube(problem)
    closed_loop = tube.closed_loop / max(tube.radius, 1.0)
    response, squares = np.diag(widths), np.zeros(len(widths))
    for _ in range(max(problem.horizon, len(widths))):
        response, squares = closed_loop @ response, squares + (response**2).sum(axis=1)
    # A state that no disturbance reaches gets the size at which it costs as much as the others do.
    weights = np.diag(problem.P)
    cost = (squares * weights).max() or 1.0
    by_cost = np.divide(cost, weights, out=np.ones(len(weights)), where=weights > 0)
    states = np.sqrt(np.where(squares > np.where(weights > 0, 1e-20 * by_cost, 0.0), squares, by_cost))
    effects = np.linalg.norm(problem.B / states[:, None], axis=0)
    return states, 1 / np.where(effects > 0, effects, 1.0)
