"""Searches the feasible states and references for the solve with the most iterations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tubegen.arrays import Array
from tubegen.bench.episodes import Episodes, episodes_of
from tubegen.runtime.controller import Controller

_CLIMBERS, _LEAPS, _ROUNDS_BETWEEN_CULLS = 24, 48, 16
# Effort is counted in multiplications, roughly, and never in seconds, so that a search repeats exactly.
_WORK, _WORK_OF_A_ROUND, _WORK_OF_A_CALL = 5e9, 2e6, 2e3
_REPEATS = 7
# The powers of two between which a distance is looked for. Their squares fit single precision.
_EXPONENTS = (-50.0, 50.0)


@dataclass(frozen=True, eq=False)
class WorstCase:
    """The last of `calls` takes the `iterations`. Another call may be the one that takes the `seconds`."""

    iterations: int
    seconds: float
    is_cold: bool
    precision: str
    searched: int
    calls: list[dict[str, Any]]


def worst_case(mpc: Controller, steps: int = 600, seed: int = 0, effort: float = 1) -> WorstCase | None:
    """At least the worst of the usual closed loop of these `steps`. `None` if no plan was optimal."""
    episodes = episodes_of(mpc, steps, seed)
    (nx, nu), horizon = mpc.problem.B.shape, mpc.problem.horizon
    # The passes over the horizon, and the update of the largest factor.
    iteration = horizon * (nx + nu) * (10 + (nx + nu) / 4) + (horizon * nu) ** 2
    climb = _Climb(episodes, horizon, np.random.default_rng(seed))
    while (
        climb.rounds * _WORK_OF_A_ROUND + (climb.calls + climb.iterations) * (iteration + _WORK_OF_A_CALL)
        < effort * _WORK
    ):
        climb.advance()

    finalists = [rows for rows in (episodes.usual[None], episodes.rows(climb.points)) if rows.size]
    counts, rows = max(
        (pair for group in finalists for pair in zip(episodes.iterations(group)[0], group, strict=True)),
        key=lambda pair: pair[0].max(),
    )
    if counts.max() < 0:
        return None
    # Other work on the machine only ever adds to a time.
    seconds = max(
        np.min([episodes.seconds(group) for _ in range(_REPEATS)], axis=0).max() for group in finalists
    )
    calls = episodes.calls(rows[: counts.argmax() + 1])
    is_cold = calls[-2]["call"] != calls[-1]["call"]
    return WorstCase(
        int(counts.max()), float(seconds), is_cold, mpc.engine.manifest.precision, climb.calls, calls
    )


class _Climb:
    """Episodes that each keep a random change unless it loses iterations. The best displace the worst."""

    def __init__(self, episodes: Episodes, horizon: int, rng: np.random.Generator) -> None:
        self._episodes, self._rng, self._center = episodes, rng, episodes.center
        self.rounds, self.calls, self.iterations = 0, 0, 0.0
        self._box = episodes.box.copy()
        for side, axis in np.argwhere(np.isinf(self._box)):
            # This far out, a limit stays active for about the whole horizon.
            direction = (2 * side - 1) * np.eye(len(self._center))[axis]
            self._box[side, axis] = self._center[axis] + 2 * horizon * direction[axis] * self._onset(
                direction
            )

        # A leap from one corner to another spoils a warm start most, where both are feasible.
        corners = np.where(rng.random((2, _LEAPS, 1, len(self._center))) < 0.5, *self._box)
        is_before = np.arange(episodes.length)[:, None] < rng.integers(1, episodes.length, (_LEAPS, 1, 1))
        seeds = np.concatenate([episodes.seeds(), np.where(is_before, *corners)])
        counts = self._counts(seeds)
        hardest = np.argsort(-_score(counts), kind="stable")[:_CLIMBERS]
        self.points, self._found = seeds[hardest], counts[hardest]

    def advance(self) -> None:
        trials = self._changed()
        counts = self._counts(trials)
        # Ties are kept, to cross the plateaus of a whole number.
        kept = _score(counts) >= _score(self._found)
        self.points[kept], self._found[kept] = trials[kept], counts[kept]
        self.rounds += 1
        if self.rounds % _ROUNDS_BETWEEN_CULLS == 0:
            order = np.argsort(_score(self._found), kind="stable")
            worst, best = order[:2], order[-2:]
            self.points[worst], self._found[worst] = self.points[best], self._found[best]

    def _changed(self) -> Array:
        """Some entries change, in a stretch of calls that starts at or before the hardest."""
        rng, points, (lower, upper) = self._rng, self.points, self._box
        count, length, width = points.shape
        first = self._found.argmax(axis=1) + 1 - ((length + 1) ** rng.random(count)).astype(int)
        since = np.arange(length) - np.maximum(first + (rng.random(count) < 0.2), 0)[:, None]
        in_stretch = (since >= 0) & (since < ((length + 1) ** rng.random((count, 1))).astype(int))
        lots = rng.random((count, 1, width))
        chosen = lots <= np.maximum(lots.min(axis=2, keepdims=True), 1.5 * rng.random((count, 1, 1)) ** 2)

        size, normal = 10 ** rng.uniform(-2.5, 0, (count, 1, 1)), rng.normal(size=(count, 1, width))
        offset = points - self._center
        moves = [
            points + size * normal * (upper - lower) / 2,
            points
            + size
            * normal
            * np.abs(offset).max(axis=(0, 1)),  # the feasible states may fill little of the box
            points + size * (points[rng.permutation(count)] - points[rng.permutation(count)]),
            points + size * offset,
            self._center - offset[:, ::-1] if length == 2 else self._center - offset,
            np.where(normal > 0, upper, lower),
            rng.uniform(lower, upper, (count, 1, width)),
        ]
        moved = np.choose(rng.integers(len(moves), size=(count, 1, 1)), moves).clip(lower, upper)
        return np.where(in_stretch[:, :, None] & chosen, moved, points)

    def _onset(self, direction: Array) -> float:
        """How far from rest the iterations first change, which gives a side with no limit its unit."""
        (near, far), at_rest = _EXPONENTS, self._counts(self._center[None, None])
        while far - near > 0.5:
            middle = (near + far) / 2
            is_same = self._counts((self._center + 2**middle * direction)[None, None]) == at_rest
            near, far = (middle, far) if is_same.all() else (near, middle)
        # Where no limit is ever met, a huge number would only drown the others.
        return float(2**far) if far < _EXPONENTS[1] else 0.0

    def _counts(self, points: Array) -> Array:
        counts, spent = self._episodes.iterations(self._episodes.rows(points))
        self.calls += int((counts >= 0).sum())
        self.iterations += spent
        return counts


def _score(counts: Array) -> Array:
    """The most iterations. An episode that ends early ranks below one that does not."""
    return np.asarray(counts.max(axis=1) - 0.5 * (counts[:, -1] < 0))
