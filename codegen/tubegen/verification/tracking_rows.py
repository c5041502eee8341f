"""The rows that the last stage must keep if its correction is held for ever, and the check of a claimed set.

There are thousands, so a row is first looked for among the claimed ones. Only the rest take a program.
"""

import numpy as np
from numpy.typing import NDArray

from tubegen.arrays import Array
from tubegen.sets.polytope import Polytope
from tubegen.verification.exact_tube import WASTEFUL, ExactTube, Rows
from tubegen.verification.report import Check
from tubegen.verification.scipy_lp import lengths

# A claimed set may leave out a transient that has fallen to 1e-8 of its peak.
_LEAST_TOLERANCE = 1e-7
_IMPLIED = 1e-8


class TrackingRows:
    """Over `z = (x, u)`, which moves on by `z+ = dynamics z + drift` while it keeps `v = correction z`."""

    def __init__(self, tube: ExactTube) -> None:
        self._tube, problem = tube, tube.problem
        model, self._correction = np.hstack([problem.A, problem.B]), tube.correction
        self._spread = np.vstack([np.eye(len(model)), -problem.K])
        self._dynamics = self._spread @ model
        self._dynamics[len(model) :] += self._correction
        self._drift = self._spread @ problem.b

        transients, back_offs = tube.until_settled()
        changes = np.concatenate([problem.constraints.D[None], transients[:-1] @ problem.B])
        self._rows = transients @ model + changes.cumsum(axis=0) @ self._correction
        self._rows[..., : len(model)] += tube.constants
        drifts = (transients @ problem.b).cumsum(axis=0)
        self._bounds = -problem.constraints.c - back_offs - drifts
        peaks, gains = np.abs(transients).max(axis=0), np.abs(changes).sum(axis=0)
        self._peaks = (peaks + np.abs(tube.constants)) @ np.abs(model) + gains @ np.abs(self._correction)
        self._sizes = np.abs(problem.constraints.c) + tube.spans + np.abs(drifts).max(axis=0)
        # For each constraint, the number of first steps that the claimed set is known to keep.
        self._kept = np.zeros(len(gains), dtype=int)

    def examined(self) -> Rows:
        """The rows that `check` has had to look at, and those of the steady state."""
        steps = np.arange(len(self._rows))[:, None]
        return self._at(*np.nonzero((steps <= self._kept) | (steps == steps[-1])))

    def check(self, claimed: Polytope, tolerance: float) -> Check:
        words, tolerance = self._tube.words, max(tolerance, _LEAST_TOLERANCE)
        lookup, constraints = _Lookup(self._tube, claimed, tolerance), np.arange(len(self._kept))
        steady = lookup.misses(self._at(np.full(len(constraints), -1), constraints))
        if steady is None or self._tube.is_empty(claimed):
            return Check("terminal_set", "failed", "the terminal set is empty")
        unsafe = (int(steady.argmax()), "at rest") if steady.max() > 10 * tolerance else None
        if unsafe := self._first_unsafe(lookup, self.held_rows(claimed, tolerance), tolerance) or unsafe:
            detail = f"not safe: {words.terminal_law} can break {words.constraint(unsafe[0])} {unsafe[1]}"
            return Check("terminal_set", "failed", detail)
        if self._tube.problem.replay:
            detail = f"its {len(claimed.m)} rows keep every constraint, for errors inside the replay tube"
            return Check("terminal_set", "passed", detail)
        leaks = lookup.misses(self._successors(claimed))
        if leaks is not None and leaks.max(initial=0.0) > WASTEFUL:
            detail = f"safe, but {words.terminal_law} can leave it through row {leaks.argmax()}"
            return Check("terminal_set", "warning", f"{detail}; solves may need slack")
        detail = f"its {len(claimed.m)} rows are invariant, and keep every constraint"
        return Check("terminal_set", "passed", detail)

    def held_rows(self, claimed: Polytope, tolerance: float) -> tuple[Array, Array]:
        """The claimed rows on `v` alone, as rows over `v`. Whatever their bounds, they hold for ever."""
        gains = claimed.M[:, len(self._spread.T) :]
        allowed = tolerance * np.abs(gains) @ np.abs(self._correction)
        is_held = (np.abs(claimed.M - gains @ self._correction) <= allowed).all(axis=1)
        return gains[is_held], claimed.m[is_held]

    def _first_unsafe(
        self, lookup: "_Lookup", held: tuple[Array, Array], tolerance: float
    ) -> tuple[int, str] | None:
        """Once the kept and held rows imply each constraint's next row, they are invariant and imply all.

        The induction is on exact rows, so the rounding in the claimed ones does not add up along it.
        """
        kept, settled = self._kept, len(self._rows)
        open_rows = np.arange(len(kept))
        while True:
            for i in open_rows:
                while kept[i] < settled and lookup.has(
                    self._rows[kept[i], i], self._bounds[kept[i], i], self._peaks[i], self._sizes[i]
                ):
                    kept[i] += 1
            open_rows = open_rows[kept[open_rows] < settled]
            known = self._at(*np.nonzero(np.arange(settled)[:, None] < kept))
            rows = np.vstack([known.rows, held[0] @ self._correction])
            misses = self._tube.worst_misses(
                self._at(kept[open_rows], open_rows), rows, np.append(known.bounds, held[1])
            )
            open_rows = open_rows if misses is None else open_rows[misses > _IMPLIED]
            if not len(open_rows):
                return None
            misses = lookup.misses(self._at(kept[open_rows], open_rows))
            if misses is not None and misses.max() > tolerance:
                row = open_rows[misses.argmax()]
                return int(row), f"after {kept[row]} steps"
            kept[open_rows] += 1

    def _successors(self, claimed: Polytope) -> Rows:
        """The last stage moves on, and takes a disturbance that is `N - 1` steps old."""
        tube, G = self._tube, claimed.M
        aged = G @ self._spread @ np.linalg.matrix_power(tube.closed_loop, tube.problem.horizon - 1)
        sizes = lengths(G * tube.end_units)
        return Rows(
            G @ self._dynamics,
            claimed.m - G @ self._drift - tube.support(aged),
            np.abs(G) @ np.abs(self._dynamics) + sizes[:, None] / tube.end_units,
            np.abs(claimed.m) + sizes,
        )

    def _at(self, steps: NDArray[np.intp], constraints: NDArray[np.intp]) -> Rows:
        place = steps, constraints
        return Rows(
            self._rows[place], self._bounds[place], self._peaks[constraints], self._sizes[constraints]
        )


class _Lookup:
    """The claimed rows, sorted by their value at one arbitrary point."""

    def __init__(self, tube: ExactTube, claimed: Polytope, tolerance: float) -> None:
        self._tube, self._tolerance = tube, tolerance
        self._point = tube.end_units * np.random.default_rng(0).uniform(0.5, 1, len(tube.end_units))
        order = np.argsort(claimed.M @ self._point)
        self._rows, self._bounds = claimed.M[order], claimed.m[order]
        self._keys = self._rows @ self._point

    def has(self, row: Array, bound: float, peaks: Array, size: float) -> bool:
        """Whether a claimed row is this one to within the tolerance, with a bound that is no larger."""
        allowed = self._tolerance * (peaks + 1e-6 * size / self._tube.end_units)
        key, width = row @ self._point, allowed @ self._point
        near = slice(self._keys.searchsorted(key - width), self._keys.searchsorted(key + width, "right"))
        is_alike = (np.abs(self._rows[near] - row) <= allowed).all(axis=1)
        return bool((self._bounds[near][is_alike] <= bound + self._tolerance * size).any())

    def misses(self, tested: Rows) -> Array | None:
        """The most that each row is missed by on the claimed set, or zero where that has the row."""
        parts = tested.rows, tested.bounds, tested.peaks, tested.sizes
        lacking = np.array([not self.has(*row) for row in zip(*parts, strict=True)], dtype=bool)
        found = self._tube.worst_misses(Rows(*(part[lacking] for part in parts)), self._rows, self._bounds)
        if found is None:
            return None
        misses = np.zeros(len(lacking))
        misses[lacking] = found
        return misses
