"""An independent check of a generated or learned controller."""

import copy
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from tubegen.analysis.claims import check_samples, check_terminal_set, check_tightening
from tubegen.analysis.exact_tube import ExactTube
from tubegen.analysis.report import Check, Report
from tubegen.analysis.stress import StressTest
from tubegen.arrays import Array, as_array
from tubegen.errors import ArgumentError
from tubegen.learning.transitions import Transitions
from tubegen.problem.problem import Problem
from tubegen.runtime.controller import Controller

# For each precision, the relative error to forgive in a back-off or a sample, and in a row.
_TOLERANCES = {"double": (1e-9, 1e-8), "single": (1e-6, 2e-5)}
_TUBE_CHECKS = ("tightening", "terminal_set", "closed_loop", "penalty")


def verify(
    mpc: Controller,
    samples: ArrayLike | Transitions | None = None,
    *,
    progress: Callable[[int, int], object] | None = None,
) -> Report:
    """Check a controller's tube with SciPy's LP solver, and then try it in closed loop. `mpc` is not changed.

    `samples` are disturbances that `W` must hold, one in each row, or transitions that imply them.
    `progress(done, total)` is called as the work goes on.
    """
    if not isinstance(mpc, Controller):
        raise ArgumentError("mpc must be a controller, from tubegen.load(folder) or tubegen.compile(problem)")
    if progress is not None and not callable(progress):
        raise ArgumentError(f"progress must be a function of (done, total); got {progress!r:.80}")
    mpc = copy.copy(mpc)
    problem = mpc.current_problem()
    tolerance, _ = _TOLERANCES[mpc._manifest.precision]
    covered = check_samples(mpc.disturbance, *_as_disturbances(samples, problem), tolerance)
    if not mpc.certified:
        uncertified = Check("certified", "failed", "W has outgrown the constraints: the tube does not fit")
        skipped = (Check(name, "skipped", "the controller is not certified") for name in _TUBE_CHECKS)
        return Report((uncertified, covered, *skipped))
    certified = Check("certified", "passed", "the controller reports that its tube fits")
    # The tube must be right for the very set that was shown to hold the samples.
    problem = problem.replace(disturbance=mpc.disturbance, learn=())
    return Report((certified, covered, *_check_tube(mpc, problem, progress or (lambda done, total: None))))


def _check_tube(mpc: Controller, problem: Problem, progress: Callable[[int, int], object]) -> list[Check]:
    if not len(problem.constraints.c):
        return [Check(name, "skipped", "the problem has no constraints") for name in _TUBE_CHECKS]
    tolerance, row_tolerance = _TOLERANCES[mpc._manifest.precision]
    done, total = 0, 2 + 2 * len(problem.constraints.c)
    tube = ExactTube(problem, lambda: progress(done, total))
    tightening = check_tightening(tube, back_offs := _claimed_back_offs(mpc), tolerance)
    progress(done := 1, total)
    terminal = Check("terminal_set", "warning", "there is none, so nothing is promised beyond the horizon")
    if problem.terminal_set:
        terminal = check_terminal_set(tube, mpc.terminal_set, row_tolerance)
    progress(done := 2, total)
    stress = StressTest(mpc, tube, back_offs, mpc.terminal_set, row_tolerance)
    return [tightening, terminal, *stress.run(lambda finished: progress(done + finished, total))]


def _claimed_back_offs(mpc: Controller) -> Array:
    """A control-only build has only the limits that follow from them, and none for step N."""
    if not mpc._manifest.control_only:
        return mpc.tightening
    from tubegen.compiler.precision import Precision

    problem, offsets = mpc.problem, mpc.problem.constraints.c
    limits = np.empty((problem.horizon, len(offsets)))
    mpc._call(mpc._c.limits, limits)
    margins = np.tile(Precision(mpc._manifest.precision).margins(problem), (len(limits), 1))
    margins[0, problem.constraints._bounds_one_action] = 0.0
    return np.asarray(-limits - offsets - margins + 2 * np.spacing(np.abs(offsets)))


def _as_disturbances(samples: ArrayLike | Transitions | None, problem: Problem) -> tuple[Array, Array]:
    """The disturbances, and the rounding error that working them out may have left in each entry."""
    nx, nu = problem.B.shape
    if not isinstance(samples, Transitions):
        w = as_array("samples", [] if samples is None else samples, (None, nx), "one disturbance in each row")
        return w, np.zeros_like(w)
    samples._require_sizes(nx, nu)
    states, after = samples.states.reshape(-1, nx), samples.next_states.reshape(-1, nx)
    given, model = np.hstack([states, samples.actions.reshape(-1, nu)]), np.hstack([problem.A, problem.B])
    terms = np.abs(after) + np.abs(given) @ np.abs(model.T) + np.abs(problem.b)
    return after - given @ model.T - problem.b, 4 * np.finfo(float).eps * terms
