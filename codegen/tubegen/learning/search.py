"""A direct search of the parameters, by CMA-ES on replays."""

from dataclasses import dataclass

import numpy as np

from tubegen.arrays import Array
from tubegen.learning.experience import Stretch
from tubegen.learning.judge import Judge
from tubegen.learning.model_error import ModelFit
from tubegen.learning.review import Proposal, Review
from tubegen.learning.stepper import Stepper
from tubegen.problem.blocks import COST_BLOCKS, DISTURBANCE_BLOCKS

FIRST_STRIDE, _LEAST_STRIDE = 0.5, 0.1
# A replay is as long as leaves this many of them, but no shorter than that if the log has the steps.
_REPLAYS, _SHORTEST_REPLAY = 300, 150
# The initial cost changes no action, and the samples decide m, A and B.
_UNSEARCHED = ("initial_hessian", "initial_gradient", "initial_offset", "m", "A", "B")
# Of a stride, for blocks whose scale is their whole size.
_SHAPE_STRIDE = 0.3
_LARGEST_EXPONENT = 20
# Of what a review trusts, so that the result still passes on other residuals.
_TRUSTED = 0.75


class Coordinates:
    """Moves of about one change the behaviour by about as much, in any units.

    `H` and `P` change by a factor on each diagonal entry, and so does a parameter that cannot be negative.
    The set's shape adds little to the plain rule and many coordinates, so it is searched only by itself.
    """

    def __init__(self, origin: Stepper, with_tube: bool = True) -> None:
        mpc, arrays = origin.mpc, origin.arrays
        self._layout, self._bounds = mpc.engine.manifest.parameters, (arrays["lower"], arrays["upper"])
        self._scales, self._lower = self._layout.split(arrays["scale"]), self._layout.split(arrays["lower"])
        self._own, self._widths = mpc.engine.manifest.problem.parameters, arrays["widths"]
        names = [name for name in self._layout.shapes if name not in _UNSEARCHED and self._scales[name].any()]
        names = [name for name in names if name not in DISTURBANCE_BLOCKS] or names
        if not with_tube:
            names = [name for name in names if name in (*COST_BLOCKS, *self._own)] or names
        self._sizes = {
            name: len(self._scales[name]) if name in ("H", "P") else self._scales[name].size for name in names
        }
        self.size = sum(self._sizes.values())

    def moved(self, parameters: Array, move: Array) -> Array:
        blocks, start = self._layout.split(parameters), 0
        for name, size in self._sizes.items():
            blocks[name], start = self._moved(name, blocks[name], move[start : start + size]), start + size
        return np.clip(self._layout.flatten(blocks), *self._bounds)

    def _moved(self, name: str, value: Array, move: Array) -> Array:
        scale, move = self._scales[name], np.clip(move, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        if name in ("H", "P"):
            roots = np.exp(move * np.minimum(scale.diagonal(), 1.0) / 2)
            return np.where(scale > 0, value * np.outer(roots, roots), value)
        move = move.reshape(value.shape)
        if name == "M":
            widths = np.where(self._widths > 0, self._widths, self._widths.max() or 1.0)
            scale = _SHAPE_STRIDE * scale * np.linalg.norm(value * widths, axis=1, keepdims=True) / widths
        if name == "vertices":
            scale = _SHAPE_STRIDE * scale * np.ptp(value, axis=0) / 2
        is_factor = (name in self._own) & (self._lower[name] >= 0) & (value > 0) & (scale > 0)
        return np.where(is_factor, value * np.exp(move), value + scale * move)


@dataclass(frozen=True, eq=False)
class Search:
    """A proposer with a `budget` of solves. It may go on from the `last` search's result, kept or not."""

    budget: int
    seed: int
    last: Proposal | None = None

    def __call__(self, review: Review, seen: Stretch) -> Proposal | None:
        length = min(max(self.budget // _REPLAYS, _SHORTEST_REPLAY), len(seen))
        judge, origin = review.judge_on(seen[-length:]), review.origin
        # A tube that lacks room can rarely change, and would hold up the blocks that can.
        with_tube = self.seed % 2 == 0 or review.candidates.fits_wider(origin.mpc)
        coordinates, starts = Coordinates(origin, with_tube), self._starts(review, seen)
        if self.budget < 2 * (1 + len(starts)) * length or (coordinates.size == 0 and len(starts) == 1):
            return None
        ranking = _Ranking(review, judge)
        start = starts[ranking.order(starts, [0.0] * len(starts))[0]]
        stride = max(self.last.stride, _LEAST_STRIDE) if self.last else FIRST_STRIDE
        if coordinates.size:
            stride = self._evolve(ranking, coordinates, start, stride)
        return None if ranking.best is None else Proposal(ranking.best, judge.solves, stride)

    def _starts(self, review: Review, seen: Stretch) -> list[Array]:
        origin, extent = review.origin, review.terms.extent
        fit = None if extent is None else ModelFit.of(seen, extent)
        starts = [origin.parameters(), *([self.last.parameters] if self.last else [])]
        if fit is not None:
            layout, (A, B) = (
                origin.mpc.engine.manifest.parameters,
                np.hsplit(fit.model[:, :-1], [len(fit.model)]),
            )
            fitted = {"A": A, "B": B, "b": fit.model[:, -1]}
            starts.append(origin.within_design(layout.flatten(layout.split(starts[0]) | fitted)))
        return starts

    def _evolve(self, ranking: "_Ranking", coordinates: Coordinates, start: Array, stride: float) -> float:
        """Returns the stride that it ends with."""
        from cmaes import CMA  # slow to import

        strategy = CMA(np.zeros(coordinates.size), stride, seed=self.seed)
        while ranking.effort + strategy.population_size * ranking.replay_length <= self.budget:
            moves = np.array([strategy.ask() for _ in range(strategy.population_size)])
            trials = [coordinates.moved(start, move) for move in moves]
            order = ranking.order(trials, np.linalg.norm(moves, axis=1).tolist())
            strategy.tell([(moves[index], rank) for rank, index in enumerate(order)])
            stride = float(np.sqrt(moves.var(axis=0, ddof=1).mean()))
            if stride < _LEAST_STRIDE / 100:
                break
        return min(stride, 2 * FIRST_STRIDE)


class _Ranking:
    """Orders trials by their extra slack, by how far they stray, and then by cost. It keeps the `best`."""

    def __init__(self, review: Review, judge: Judge) -> None:
        self._candidates, self._judge, self._refused = review.candidates, judge, 0
        self._review, self._running = review, judge.marks([review.origin.mpc])[0]
        self.replay_length, self._lowest = len(judge.script), (np.inf, np.inf, np.inf)
        self.best: Array | None = None

    @property
    def effort(self) -> int:
        """In solves. A trial that is refused needs none, but is not free."""
        return self._judge.solves + self._refused * (self.replay_length // 4 + 1)

    def order(self, trials: list[Array], distances: list[float]) -> list[int]:
        """Those that are unsafe or lack room come last, the nearer first."""
        built = {index: self._candidates.build(trial) for index, trial in enumerate(trials)}
        safe = {index: mpc for index, mpc in built.items() if mpc and self._candidates.has_room(mpc)}
        self._refused += len(trials) - len(safe)
        keys = [(np.inf, np.inf, distance) for distance in distances]
        for index, marks in zip(safe, self._judge.marks(list(safe.values())), strict=True):
            straying = max(self._review.straying(marks, self._running), _TRUSTED)
            keys[index] = (max(marks.relaxed - self._running.relaxed, 0), straying, marks.cost)
            if keys[index] < self._lowest:
                self._lowest, self.best = keys[index], trials[index]
        return sorted(range(len(trials)), key=keys.__getitem__)
