import numpy as np
import pytest

import tubegen
from cases import as_problem, cart, random_data, random_queries
from reference import Reference


@pytest.mark.parametrize("kind", ["mixed_rows", "everything"])
def test_both_forms_agree_with_the_reference(kind):
    data, steady = random_data(kind, 0)
    data |= {"penalty": 1e4}
    mpc, reference, rng = tubegen.compile(as_problem(data)), Reference(data), np.random.default_rng(0)
    compared, queries = 0, list(random_queries(data, steady, 0, 10))
    # However narrow the limits are, the steady state needs no slack.
    for state, setpoint in queries + [(steady[: reference.nx], setpoint) for _, setpoint in queries[:3]]:
        slope, target, weight = rng.uniform(0, 5, (3, reference.nu))
        before = mpc.solve(state, setpoint)
        if before.status == "relaxed":
            np.testing.assert_allclose(mpc.explore(state, setpoint, slope=slope), before.action, atol=1e-8)
            continue
        for given, first_cost in [
            ({"slope": slope}, (0 * weight, slope)),
            ({"target": target, "weight": weight}, (weight, -2 * weight * target)),
        ]:
            expected = reference.solve(state, setpoint, first_cost=first_cost).actions[0]
            np.testing.assert_allclose(mpc.explore(state, setpoint, **given), expected, atol=1e-6)
        assert mpc.solve(state, setpoint).value == pytest.approx(before.value)
        compared += 1
    assert compared >= 3


def test_no_cost_buys_slack():
    mpc, state = tubegen.compile(cart(penalty=100)), [0.8, 0.5]
    nearest = mpc.explore(state, target=[1e3])
    np.testing.assert_allclose(mpc.explore(state, slope=[-1e5]), nearest, atol=1e-6)
    strict = tubegen.compile(cart())
    statuses = [strict.solve(state, action=nearest + shift).status for shift in (-1e-5, 1e-5)]
    assert statuses == ["optimal", "relaxed"]


@pytest.mark.parametrize("form", [tubegen.LinearExploration, tubegen.DistanceExploration])
def test_spread_and_probability_follow_their_schedules(form):
    exploration = form(tubegen.Decay(0.2, half_life=1), probability=lambda step: 1 - step / 2)
    learner = tubegen.QLearning(tubegen.compile(cart()), 0, seed=0, exploration=exploration)
    for spread, share in [(0.2, 1), (0.1, 0.5)]:
        actions = np.array([learner.act([0, 0]) for _ in range(2000)])
        assert (actions != 0).mean() == pytest.approx(share, abs=0.04)
        assert actions[actions != 0].std() == pytest.approx(spread, rel=0.07)
        learner.observe([0, 0], [0], 0, [0, 0])
