"""The solver's and the call's quicker ways give what the plain ones do."""

import copy

import numpy as np
import pytest

import tubegen
from agreement import assert_same_solution
from cases import as_problem, cart, random_data, random_queries
from reference import Reference
from tubegen.errors import ArgumentError
from tubegen.native import shortcut


@pytest.mark.parametrize(
    ("kind", "sizes"),
    [
        ("unstable", {"nx": 2, "nu": 1, "horizon": 16}),
        ("everything", {"horizon": 23}),
        ("large", {"horizon": 24}),
        ("offset", {"nx": 8, "nu": 3, "horizon": 15}),
    ],
    ids=["whole leaps", "a short last leap", "early stops", "early stops in a short horizon"],
)
def test_long_horizons_agree_with_the_reference(kind, sizes):
    data, steady = random_data(kind, 0, **sizes)
    mpc, reference = tubegen.compile(as_problem(data)), Reference(data)
    for state, setpoint in random_queries(data, steady, 0, 10):
        assert_same_solution(mpc.solve(state, setpoint), reference.solve(state, setpoint))


@pytest.mark.parametrize("far", [0, 1e2, 1e5, 1e9])
def test_the_plan_follows_the_model_however_far_the_reference_is(far):
    problem = cart(horizon=19)
    plan = tubegen.compile(problem).solve([0.3, -0.2], [far, 0, 0])
    following = plan.states[:-1] @ problem.A.T + plan.actions @ problem.B.T
    assert plan.states[1:] == pytest.approx(following, abs=1e-12 * max(1, np.abs(plan.states).max()))


def test_a_warm_start_that_is_wrong_throughout_costs_no_iteration():
    mpc = tubegen.compile(cart(horizon=19))
    cold = copy.copy(mpc).solve([0, 0])
    assert mpc.solve([0.5, 0], [30, 0, 0]).iterations > 10
    warm = mpc.solve([0, 0])
    assert (warm.iterations, warm.action) == (cold.iterations, pytest.approx(cold.action))


@pytest.mark.parametrize("has_headers", [True, False])
def test_act_takes_any_layout_of_memory_with_and_without_the_shortcut(linear, has_headers, monkeypatch):
    if not has_headers:
        monkeypatch.setattr(shortcut, "_maker", lambda: None)
    mpc, state, reference = copy.copy(linear), np.array([0.3, -0.2]), np.array([0.5, 0, 0])
    expected = linear.solve(state, reference).action
    unaligned = np.frombuffer(b"\0" + state.tobytes(), offset=1)
    for given in (state, state.repeat(2)[::2], state[::-1].copy()[::-1], state.astype(">f8"), unaligned):
        assert mpc.act(given, reference) == pytest.approx(expected, abs=1e-12)
    assert mpc.act(state) is not mpc.act(state) and mpc.act(state) == pytest.approx(
        linear.solve(state).action
    )
    for arguments in ([reference], [state, state], [np.array([np.nan, 0])], [state, np.full(3, np.inf)]):
        with pytest.raises(ArgumentError):
            mpc.act(*arguments)
