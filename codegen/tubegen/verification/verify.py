"""An independent check of a generated or learned controller."""

import copy
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array
from tubegen.compiler import pipeline
from tubegen.compiler.margins import margins_of, row_spans
from tubegen.compiler.precision import Precision
from tubegen.errors import ArgumentError
from tubegen.loops.loop import Loop
from tubegen.loops.plant import Plant
from tubegen.loops.residuals import narrowness
from tubegen.loops.samples import disturbances_in, innovations_of
from tubegen.loops.stored import loop_of
from tubegen.problem.constraints import bounds_one_action
from tubegen.problem.problem import Problem
from tubegen.problem.transitions import Transitions
from tubegen.runtime.controller import Controller
from tubegen.runtime.loop_controller import LoopController
from tubegen.simulation.reach import shortfall
from tubegen.verification.claims import check_terminal_set, check_tightening
from tubegen.verification.exact_tube import ExactTube
from tubegen.verification.loop_trial import LoopTrial, ReplayTrial
from tubegen.verification.replay_tube import check_misses
from tubegen.verification.report import Check, Report
from tubegen.verification.samples import check_samples, check_transitions
from tubegen.verification.stress import StressTest
from tubegen.verification.tracking_rows import TrackingRows
from tubegen.verification.wording import LoopWording, Wording

# For each precision, the relative error to forgive in a back-off or a sample, and in a row.
_TOLERANCES = {"double": (1e-9, 1e-8), "single": (1e-6, 2e-5)}
_TUBE_CHECKS = ("tightening", "terminal_set", "closed_loop", "penalty")


def verify(
    mpc: Controller | Problem | Loop,
    samples: ArrayLike | Transitions | None = None,
    *,
    progress: Callable[[int, int], object] | None = None,
) -> Report:
    """Check a controller's tube with SciPy's LP solver, and then try it in closed loop. `mpc` is not changed.

    A problem or a loop is compiled first. `samples` are disturbances that `W` must hold, one in each row, or
    transitions that imply them. Those of a loop are its innovations and then its measured disturbances, taken
    from their operating point. `progress(done, total)` is called as the work goes on.
    """
    if not isinstance(mpc, Controller | Problem | Loop):
        raise ArgumentError("mpc must be a controller, a Problem or a Loop; open a folder with tubegen.load")
    if progress is not None and not callable(progress):
        raise ArgumentError(f"progress must be a function of (done, total); got {progress!r:.80}")
    mpc = copy.copy(mpc) if isinstance(mpc, Controller) else pipeline.compile(mpc)
    problem, precision = mpc.current_problem(), Precision(mpc.engine.manifest.precision)
    plant = loop_of(mpc).plant if isinstance(mpc, LoopController) else None
    words = Wording(problem) if plant is None else LoopWording(problem, plant)
    covered = _check_given(mpc, samples, words, _TOLERANCES[precision.name][0])
    names = _TUBE_CHECKS if plant is None else (*_TUBE_CHECKS, "loop")
    if not mpc.engine.tube_fits:
        outgrown = f"{words.noise} has outgrown the constraints: the tube does not fit"
        skipped = (Check(name, "skipped", "the controller is not certified") for name in names)
        return Report((Check("certified", "failed", outgrown), covered, *skipped))
    certified = Check("certified", "passed", "the controller reports that its tube fits")
    if problem.replay:
        measured = "no: the replay tube fits, but it is measured from a log, and no check here is a proof"
        narrow = isinstance(mpc, LoopController) and narrowness(loop_of(mpc))
        certified = Check("certified", "warning", f"{measured}; {narrow}" if narrow else measured)
    if not len(problem.constraints.c):
        skipped = (Check(name, "skipped", "there are no constraints") for name in names)
        return Report((certified, covered, *skipped))
    checks = _check_tube(mpc, plant, words, precision, progress or (lambda done, total: None))
    return Report((certified, covered, *checks))


def _check_given(
    mpc: Controller, samples: ArrayLike | Transitions | None, words: Wording, tolerance: float
) -> Check:
    if isinstance(mpc, LoopController):
        samples = innovations_of(loop_of(mpc).plant, samples)
    if words.problem.replay:
        return check_misses(words.problem, disturbances_in(words.problem, samples))
    if isinstance(samples, Transitions):
        return check_transitions(words.problem, mpc.disturbance, samples, tolerance, words)
    w = disturbances_in(words.problem, samples)
    return check_samples(mpc.disturbance, w, np.zeros_like(w), tolerance, words)


def _check_tube(
    mpc: Controller,
    plant: Plant | None,
    words: Wording,
    precision: Precision,
    progress: Callable[[int, int], object],
) -> list[Check]:
    # The tube must be right for the very set that was shown to hold the samples.
    problem = words.problem.replace(disturbance=mpc.disturbance, learn=())
    tolerance, row_tolerance = _TOLERANCES[precision.name]
    done, total = 0, 2 + 2 * len(problem.constraints.c) + (plant is not None)
    tube = ExactTube(problem, words, lambda: progress(done, total))
    back_offs, rounding = _claimed_back_offs(mpc, problem.constraints.c, precision)
    tightening = check_tightening(tube, back_offs, rounding, tolerance)
    progress(done := 1, total)

    terminal = Check("terminal_set", "warning", "there is none, so nothing is promised beyond the horizon")
    exact_ends, claimed = None, mpc.terminal_set
    if tube.drifting.any():
        drifts = (
            f"{words.constraint(int(tube.drifting.argmax()))} sees a mode that does not decay, and is pushed"
        )
        terminal = Check("terminal_set", "failed", f"not safe: {drifts}")
    elif tube.is_tracking:
        tracking = TrackingRows(tube)
        terminal, exact_ends = tracking.check(claimed, row_tolerance), tracking.examined()
    elif problem.terminal_set:
        terminal, exact_ends = check_terminal_set(tube, claimed, row_tolerance), tube.terminal_rows[0]
    if terminal.status == "passed" and (short := shortfall(mpc)):
        terminal = Check("terminal_set", "warning", f"safe, but {short}")
    progress(done := 2, total)

    checks = [tightening, terminal]
    if problem.replay:
        checks += [
            Check(name, "skipped", "a replay tube does not hold the worst case") for name in _TUBE_CHECKS[2:]
        ]
    else:
        stress = StressTest(mpc, tube, back_offs, exact_ends, row_tolerance)
        checks += stress.run(lambda finished: progress(done + finished, total))
    if isinstance(mpc, LoopController) and plant is not None:
        held = tracking.held_rows(claimed, row_tolerance)
        trial = (ReplayTrial if problem.replay else LoopTrial)(
            mpc, plant, tube, held, row_tolerance, precision.epsilon
        )
        checks.append(trial.run())
    progress(done := total, total)
    return checks


def _claimed_back_offs(mpc: Controller, offsets: Array, precision: Precision) -> tuple[Array, Array | float]:
    """With their rounding. A control-only build has only the limits that they give, and none for step N."""
    if not mpc.engine.manifest.control_only:
        return mpc.tightening, 0.0
    generated, limits = mpc.problem, mpc.engine.row_limits()
    loop = loop_of(mpc) if isinstance(mpc, LoopController) else None
    stated = margins_of(generated, loop, precision)
    margins, epsilon = np.tile(stated, (len(limits), 1)), float(np.finfo(float).eps)
    if loop:  # which forms its limits as it runs, with margins that follow them
        spans, epsilon = row_spans(generated), precision.epsilon
        margins *= np.maximum(np.abs(offsets) / np.where(spans > 0, spans, np.inf), 1)
    margins[0, bounds_one_action(generated.constraints)] = 0.0
    return np.asarray(-limits - offsets - margins), 2 * epsilon * np.maximum(np.abs(offsets), np.abs(limits))
