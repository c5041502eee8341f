"""Tracking sets and Bw in generated folders: each build, and the calls that only C has."""

import numpy as np
import pytest

import tubegen
from agreement import within_single_margins
from cases import as_problem, cart, random_data
from feature_cases import EXACT, NARROW, TRACKING, Case
from tools import ROOT, STRICT, run

pytestmark = pytest.mark.usefixtures("unoptimised")
PROGRAMS = ROOT / "tests" / "support" / "programs"


def far_cart(lower, upper, **changes):
    stated = {
        "Bw": [[0], [1]],
        "disturbance": tubegen.Polytope.box([-0.02], [0.02]),
        "constraints": tubegen.Constraints.bounds(state=([lower, -2], [upper, 2]), action=(-2, 2)),
        "terminal_set": "tracking",
        "penalty": np.inf,
        "horizon": 5,
    }
    return cart(**stated | changes)


@pytest.mark.parametrize("penalty", [np.inf, 1e6])
def test_the_calls_of_the_c_api(penalty, tmp_path):
    tubegen.generate(far_cart(2, 6, penalty=penalty), tmp_path)
    run(tmp_path, "cc", *STRICT, "-I.", PROGRAMS / "tracking.c", "cart.c", "-lm", "-o", "tracking")
    assert run(tmp_path, "./tracking") == ""


@pytest.mark.parametrize(
    ("precision", "control_only", "learn"),
    [("double", True, ()), ("single", False, ("K", "m")), ("single", True, ())],
    ids=str,
)
def test_each_build_passes_its_self_test_and_acts_as_the_reference(precision, control_only, learn, tmp_path):
    data, steady = random_data("everything", 0, **TRACKING, **EXACT, **NARROW)
    folder = tubegen.generate(as_problem(data, learn=learn), tmp_path, precision, control_only=control_only)
    run(folder, "cc", *STRICT, "-I.", "selftest/main.c", "case.c", "-lm", "-o", "selftest/run")
    assert "passed" in run(folder, "selftest/run")
    stated = as_problem(data, learn=learn)  # a learned K keeps more terminal rows, and each prices slack
    exact = tubegen.compile(within_single_margins(stated) if precision == "single" else stated)
    case = Case(data, steady, tubegen.load(folder), np.random.default_rng(0))
    for state, setpoint in case.queries(8):
        found, expected = case.mpc.solve(state, setpoint), exact.solve(state, setpoint)
        assert found.status == expected.status
        np.testing.assert_allclose(
            found.action, expected.action, atol=2e-3 if precision == "single" else 1e-6
        )
    assert case.highest_rows_in_closed_loop(200)[0] <= 1e-10


def test_single_precision_stays_optimal_far_from_the_centre():
    """There an action is a small difference of large terms, and its limit has little room."""
    mpc, state = tubegen.compile(far_cart(-300, 1), "single"), np.array([-290.0, 0.0])
    for step in range(400):
        solution = mpc.solve(state, [-400 if step < 200 else -280, 0, 0])
        assert solution.status == "optimal" and state[0] >= -300
        state = (
            mpc.problem.A @ state + mpc.problem.B @ solution.action + [0, 0.02 if step % 50 < 9 else -0.02]
        )
