"""The tracking terminal set, in which the last planned correction `v = u + K x` is held for ever.

`k` steps past the horizon, a constraint has the value `transient_k x_N + gain_k v + drift_k`. It gets a row
for each of its first steps, and one for its steady state, which keeps a margin. No program has to find the
last step: a transient that is a small combination of earlier ones, which two limits bound, stays within that
margin.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tubegen.arrays import Array
from tubegen.errors import tracking_set_undetermined
from tubegen.problem.lasting_modes import constant_rows
from tubegen.problem.problem import Problem
from tubegen.tube.propagation import Tube
from tubegen.tube.room import SHARE, Room, room_of

DEFAULT_ROW_LIMIT = 20_000
# As in the C: the share of its peak at which a transient is nothing, and the zero of a sum cut off there.
_SETTLED, _SETTLED_ZERO = 1e-8, 1e-6
# Limits that can change may bring a margin this much nearer before it stops following them.
_HEADROOM = 2
_STEPS_FOR_EACH_ROW = 5


@dataclass(frozen=True)
class Freedom:
    """What can change after generation. With `closed_loop`, the C keeps rows until their transient ends."""

    closed_loop: bool = False
    limits: bool = False


class TrackingSet:
    """`rows z <= -c - back_offs - margins`, over the last stage `z`. `origins` are constraints and steps."""

    def __init__(self, problem: Problem, tube: Tube, freedom: Freedom) -> None:
        self._problem, self._tube, self.room = problem, tube, room_of(problem)
        limit, count = problem.max_terminal_rows or DEFAULT_ROW_LIMIT, len(problem.constraints.c)
        transients, self.settling_steps = _transients(problem, tube, _STEPS_FOR_EACH_ROW * max(limit, 1000))
        self.tails, self.kept_steps = np.zeros(count), self.settling_steps
        if not freedom.closed_loop:
            self.tails = _tails(self.room) / (_HEADROOM if freedom.limits else 1)
            self.kept_steps = _steps_to_keep(transients, self.settling_steps, self.room, self.tails)
        self.capacity = int(self.kept_steps.sum()) + count
        if self.capacity > limit:
            raise tracking_set_undetermined(problem.constraints.names[self.kept_steps.argmax()], limit)
        self.late_terms = int(self.settling_steps.sum())
        if freedom.closed_loop:
            self.capacity = self.late_terms = problem.max_terminal_rows or self._room_for_slower_loops()
        self._lay_out(transients)

    def _lay_out(self, transients: Array) -> None:
        problem, constraints = self._problem, np.arange(len(self.kept_steps))
        changes = np.concatenate([problem.constraints.D[None], transients[:-1] @ problem.B])
        gains, drifts = changes.cumsum(axis=0), transients @ problem.b
        tightening = np.array([self._tube.step(problem.horizon + k)[1] for k in range(len(transients))])

        self.steady_gains: Array = gains[self.settling_steps, constraints]
        self.steady_gains[np.abs(self.steady_gains) <= _SETTLED_ZERO * np.abs(changes).sum(axis=0)] = 0.0
        self.steady_back_offs: Array = (tightening + drifts.cumsum(axis=0) - drifts)[
            self.settling_steps, constraints
        ]
        self.steady_margins: Array = np.where(self.settling_steps > 0, self.room.margins, 0.0)

        self.origins = [
            (int(i), int(step))
            for i in constraints
            for step in (*range(self.kept_steps[i]), self.settling_steps[i])
        ]
        self.constraints, steps = np.array(self.origins, dtype=int).reshape(-1, 2).T
        is_steady = steps == self.settling_steps[self.constraints]
        model, correction = np.hstack([problem.A, problem.B]), np.hstack([problem.K, np.eye(len(problem.K))])
        self.rows: Array = (
            transients[steps, self.constraints] @ model + gains[steps, self.constraints] @ correction
        )
        self.rows[is_steady] = self.steady_gains @ correction
        self.rows[:, : len(model)] += constant_rows(problem)[self.constraints]
        self.back_offs: Array = (tightening + drifts.cumsum(axis=0))[steps, self.constraints]
        self.back_offs[is_steady] = self.steady_back_offs
        self.margins: Array = np.where(is_steady, self.steady_margins[self.constraints], 0.0)

    def _room_for_slower_loops(self) -> int:
        """For transients that last twice as long, on every constraint."""
        problem, count = self._problem, len(self.kept_steps)
        radius = max(self._tube.radius, 0.5)
        steps = max(self.settling_steps.max(initial=0), math.log(_SETTLED) / math.log(radius))
        needed = self.capacity + count * (len(problem.A) + 2)
        return max(min(int(count * steps) + needed, DEFAULT_ROW_LIMIT), needed)


def _transients(problem: Problem, tube: Tube, most_steps: int) -> tuple[Array, NDArray[np.intp]]:
    """`C_K A_K^k` by step and constraint, and for each constraint the step from which that is nothing."""
    rows = [tube.rows]
    peaks, settling = np.abs(rows[0]), np.zeros(len(rows[0]), dtype=np.intp)
    while (is_alive := (np.abs(rows[-1]) > _SETTLED * peaks).any(axis=1)).any():
        settling[is_alive] = len(rows)
        if len(rows) > most_steps:
            name = problem.constraints.names[is_alive.argmax()]
            raise tracking_set_undetermined(name, most_steps // _STEPS_FOR_EACH_ROW)
        ahead = rows[-1] @ tube.closed_loop
        peaks = np.maximum(peaks, np.abs(ahead))
        rows.append(np.where(np.abs(ahead) < 1e-24 * peaks, 0.0, ahead))
    return np.array(rows), settling


def _tails(room: Room) -> Array:
    """The share of the distance between two limits that the margin takes up; zero for a single limit."""
    return np.asarray(
        np.divide(room.margins, room.widths, out=np.full(len(room.widths), SHARE), where=room.widths > 0)
    )


def _steps_to_keep(
    transients: Array, settling: NDArray[np.intp], room: Room, tails: Array
) -> NDArray[np.intp]:
    kept = settling.copy()
    for i in np.flatnonzero(tails):
        too_few = 0
        while kept[i] - too_few > 1:
            steps = (kept[i] + too_few) // 2
            if _weight_of_last(transients[: steps + 1, i]) <= tails[i]:
                kept[i] = steps
            else:
                too_few = steps
    # Each side's argument needs the other side's rows too, and that side may have an opposite of its own.
    for _ in range(2):
        for i in np.flatnonzero(room.opposite >= 0):
            pair = [i, room.opposite[i]]
            kept[pair] = np.minimum(kept[pair].max(), settling[pair])
    return kept


def _weight_of_last(rows: Array) -> float:
    """How large the last row can get while the others lie in an interval of length one around zero.

    That is the larger of the positive and the negative weights with which they add up to it. Reweighted least
    squares keeps those small.
    """
    peaks = np.abs(rows).max(axis=0)
    scaled = rows[:, peaks > 0] / peaks[peaks > 0]
    earlier, last = scaled[:-1].T, scaled[-1]
    least, emphasis = np.inf, np.ones(earlier.shape[1])
    for _ in range(4):
        weights = np.linalg.lstsq(earlier * emphasis, last, rcond=1e-10)[0] * emphasis
        if np.abs(earlier @ weights - last).max() > _SETTLED / 10 or not weights.any():
            break
        least = min(least, float(max(weights[weights > 0].sum(), -weights[weights < 0].sum())))
        emphasis = np.sqrt(np.abs(weights) / np.abs(weights).max() + 1e-6)
    return least
