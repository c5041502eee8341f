"""More active rows than the stored factor holds."""

import re

import numpy as np
import pytest
from test_gradients import check_derivatives
from test_properties import check_family

import tubegen
from agreement import assert_same_solution, assert_same_tube
from awkward import Family
from cases import as_problem, cart, random_data, random_queries
from reference import Reference
from tubegen.compiler import lengths

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture
def two_stored_rows(monkeypatch):
    monkeypatch.setattr(lengths, "_STORED_FACTORS", dict.fromkeys(lengths._STORED_FACTORS, (2, 0)))


@pytest.mark.parametrize(
    ("kind", "options"),
    [("offset", {"mixed": 2}), ("unstable", {}), ("plain", {"terminal_set": "tracking"})],
)
def test_solutions_and_derivatives(kind, options, two_stored_rows):
    data, steady = random_data(kind, 0, horizon=9, **options)
    mpc, reference = tubegen.compile(as_problem(data, learn=("H", "b", "m"))), Reference(data)
    assert_same_tube(mpc, reference)
    for state, setpoint in random_queries(data, steady, 0, 10):
        for action in (None, steady[len(state) :]):
            assert_same_solution(mpc.solve(state, setpoint, action), reference.solve(state, setpoint, action))
    state, setpoint = next(random_queries(data, steady, 1, 1))
    check_derivatives(mpc, state, setpoint)


@pytest.mark.parametrize("seed", range(3))
def test_awkward_problems(seed, two_stored_rows):
    check_family(Family(seed))


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-9), ("single", 1e-3)])
def test_every_action_of_a_long_plan_can_lie_on_a_bound(precision, tolerance, tmp_path):
    limits = tubegen.Constraints.bounds(action=(-1, 1))
    problem = cart(
        A=0.9 * np.eye(2), horizon=200, constraints=limits, disturbance=None, terminal_set=False, discount=1
    )
    mpc = tubegen.load(tubegen.generate(problem, tmp_path, precision, control_only=True))
    for side in (1, -1, 0):
        plan = mpc.solve([0, 0], [0, 0, 1e6 * side])
        assert plan.status == "optimal"
        assert plan.actions == pytest.approx(np.full((200, 1), side), abs=tolerance)


def test_the_workspace_is_linear_in_the_horizon(tmp_path):
    def workspace(horizon):
        folder = tubegen.generate(cart(horizon=horizon, terminal_set=False), tmp_path / str(horizon))
        return int(re.search(r"(\d+) bytes", (folder / "README.md").read_text())[1])

    assert workspace(600) <= 2 * workspace(300)
