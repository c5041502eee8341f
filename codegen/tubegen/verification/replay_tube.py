"""Checks of a replay tube. They show that it is what its log gives, and prove nothing of the plant."""

from collections.abc import Sequence

import numpy as np

from tubegen.arrays import Array
from tubegen.problem.problem import Problem
from tubegen.verification.report import Check

_LOOK_AHEAD, _ALLOWED_MISSES = 20, 0.05


class Replay:
    """The tube's error from every row of every run on, for windows of one step, two steps, and so on."""

    def __init__(self, runs: Sequence[Array], closed_loop: Array, rows: Array, Bw: Array) -> None:
        self._runs, self._next_rows, self._closed_loop, self._Bw = runs, rows, closed_loop, Bw
        self._errors = [np.zeros((len(run) + 1, len(rows))) for run in runs]

    def advance(self) -> Array:
        """What each constraint sees of each error, after one more step. The ends of runs drop out."""
        effect, self._next_rows = self._next_rows @ self._Bw, self._next_rows @ self._closed_loop
        # A window that is one step longer has one more disturbance before it.
        self._errors = [
            errors[1:] + run[: max(len(errors) - 1, 0)] @ effect.T
            for errors, run in zip(self._errors, self._runs, strict=True)
        ]
        return np.vstack(self._errors)


def check_misses(problem: Problem, samples: Array) -> Check:
    """`samples` are disturbances that follow one another."""
    if not len(samples):
        return Check("samples", "skipped", "no samples were given")
    closed_loop = problem.A - problem.B @ problem.K
    system = closed_loop, problem.constraints.C - problem.constraints.D @ problem.K, problem.Bw
    own, tried = Replay(problem.replay, *system), Replay([samples], *system)
    back_offs, rates = np.zeros(len(problem.constraints.c)), []
    for _ in range(min(_LOOK_AHEAD, len(samples))):
        back_offs = np.maximum(back_offs, own.advance().max(axis=0, initial=0.0))
        errors = tried.advance()
        rates.append((errors > back_offs + 1e-9 * np.abs(errors).max(axis=0)).any(axis=1).mean())
    if not any(rates):
        detail = f"none of {len(samples)} samples leaves the replay tube within {len(rates)} steps"
        return Check("samples", "passed", detail)
    ahead = np.argmax(rates) + 1
    detail = f"{max(rates):.1%} of {len(samples)} samples leave the replay tube, at a look-ahead of {ahead}"
    return Check("samples", "failed" if max(rates) > _ALLOWED_MISSES else "warning", detail)
