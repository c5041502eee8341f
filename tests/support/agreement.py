"""What it means for a controller to agree with the reference."""

import numpy as np
import pytest
import scipy.spatial

import tubegen
from reference import maximise
from tubegen.compiler.margins import margins_of
from tubegen.compiler.precision import Precision


def within_single_margins(problem):
    """What single precision solves. Far from the origin, its margins move an action more than rounding."""
    rows, margins = problem.constraints, margins_of(problem, None, Precision("single"))
    return problem.replace(constraints=tubegen.Constraints(rows.C, rows.D, rows.c + margins))


def assert_same_tube(mpc, reference):
    np.testing.assert_allclose(mpc.tightening, reference.tightening, rtol=0, atol=1e-9)
    ours = mpc.terminal_set
    if reference.terminal_set == "tracking":
        _adopt_tracking_rows(np.column_stack([ours.M, -ours.m]), reference)
        return
    assert len(ours.m) == len(reference.g)
    for rows, bounds, other in [
        (ours.M, ours.m, (reference.G, -reference.g)),
        (reference.G, -reference.g, (ours.M, ours.m)),
    ]:
        for row, bound in zip(rows, bounds, strict=True):
            assert maximise(row, *other) == pytest.approx(bound, abs=1e-8)


def _adopt_tracking_rows(ours, reference):
    """Asserts equal sets. Slack is priced on redundant rows too, so the reference then takes ours."""
    stated, width = np.column_stack([reference.G, reference.g]), ours.shape[1] - 1
    if not len(stated):
        assert not len(ours)
        return
    tolerance = 1e-7 * (1 + np.abs(stated).max())  # transients are cut off at 1e-8
    distances = scipy.spatial.KDTree(stated).query(ours, p=np.inf)[0]
    assert distances.max() <= tolerance, "a terminal row is not one of the problem's"
    is_kept = scipy.spatial.KDTree(ours).query(stated, p=np.inf)[0] <= tolerance
    is_kept = is_kept.reshape(-1, len(reference.c))
    assert is_kept[-1].all(), "a steady row is missing"
    # If each constraint's first missing step is implied, so are all later ones.
    box = np.vstack([np.eye(width), -np.eye(width)])
    rows, bounds = np.vstack([ours[:, :-1], box]), np.append(-ours[:, -1], np.full(2 * width, 1e3))
    for i in np.flatnonzero(~is_kept.all(axis=0)):
        row = reference.steps[is_kept[:, i].argmin(), i]
        assert maximise(row[:-1], rows, bounds) + row[-1] <= tolerance, "the terminal set lacks a row"
    reference.G, reference.g = ours[:, :-1], ours[:, -1]


def assert_same_solution(solution, answer):
    assert solution.value == pytest.approx(answer.value, rel=1e-7)
    np.testing.assert_allclose(solution.action, answer.actions[0], rtol=0, atol=1e-6)
    assert solution.slack == pytest.approx(answer.slack, abs=1e-6)
    assert solution.status == ("relaxed" if answer.slack > 1e-8 else "optimal")
