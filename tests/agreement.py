"""What it means for a controller to agree with the reference."""

import numpy as np
import pytest

from reference import maximise


def assert_same_tube(mpc, reference):
    np.testing.assert_allclose(mpc.tightening, reference.tightening, rtol=0, atol=1e-9)
    ours = mpc.terminal_set
    assert len(ours.m) == len(reference.g)
    for rows, bounds, other in [
        (ours.M, ours.m, (reference.G, -reference.g)),
        (reference.G, -reference.g, (ours.M, ours.m)),
    ]:
        for row, bound in zip(rows, bounds, strict=True):
            assert maximise(row, *other) == pytest.approx(bound, abs=1e-8)


def assert_same_solution(solution, answer):
    assert solution.value == pytest.approx(answer.value, rel=1e-7)
    np.testing.assert_allclose(solution.action, answer.actions[0], rtol=0, atol=1e-6)
    assert solution.slack == pytest.approx(answer.slack, abs=1e-6)
    assert solution.status == ("relaxed" if answer.slack > 1e-8 else "optimal")
