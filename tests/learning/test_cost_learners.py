"""The learners that lower the cost itself, and the comparison that judges them."""

import copy

import casadi as ca
import numpy as np
import pytest
import scipy.stats

import tubegen
from cases import cart
from tubegen.plants import Evaporator, LinearPlant, evaporator_problem


def share_of_frozen_cost(frozen, learned, env, skip=100):
    scores = tubegen.compare({"frozen": frozen, "learned": learned}, env, 600, seeds=[100, 101], skip=skip)
    return scores["learned"].cost.mean / scores["frozen"].cost.mean


def assert_holds(mpc, history):
    w = (
        history.next_states
        - np.hstack([history.states, history.actions]) @ np.hstack([mpc.problem.A, mpc.problem.B]).T
    )
    assert ((w - mpc.problem.b) @ mpc.disturbance.M.T <= mpc.disturbance.m + 1e-13).all()


@pytest.mark.parametrize(
    ("make", "share"),
    [
        (lambda mpc, w: tubegen.PolicyGradient(mpc, samples=w, seed=0), 0.4),
        (lambda mpc, w: tubegen.QLearning(mpc, samples=w, method="lstd", batch_size=20), 0.6),
    ],
    ids=["policy gradient", "lstd"],
)
def test_online_learners_cut_the_cost_on_the_held_reference(linear, make, share):
    mpc, plant = copy.copy(linear), LinearPlant("held")
    history = tubegen.train(make(mpc, plant.disturbances(1000, 0)), plant, 3000, seed=0)
    assert not history.violations.any()
    assert_holds(mpc, history)
    assert share_of_frozen_cost(linear, mpc, plant) < share


def test_lstd_takes_the_gauss_newton_step():
    mpc = tubegen.compile(cart(learn=["initial_gradient"]))
    learner, rng = (
        tubegen.QLearning(mpc, 1, method="lstd", batch_size=20, guard=False),
        np.random.default_rng(0),
    )
    states, errors = rng.uniform(-0.1, 0.1, (20, 2)) * [1, 2], 0.001 * rng.normal(size=20)
    for state, error in zip(states, errors, strict=True):
        learner.observe(
            state, [0], mpc.solve(state, action=[0]).value + error, mpc.problem.A @ state, terminated=True
        )
    np.testing.assert_allclose(
        mpc.parameters["initial_gradient"], np.linalg.lstsq(states, errors)[0], rtol=0.02
    )


def test_policy_gradient_finds_a_better_cost_than_the_stated_one():
    """The plant charges for the position's distance from 0.1, of which the controller knows nothing."""
    problem, rng = cart(discount=0.9, learn=["h"]), np.random.default_rng(0)
    learner, state, positions = (
        tubegen.PolicyGradient(tubegen.compile(problem), 0.2, seed=0, guard=False),
        np.zeros(2),
        [],
    )
    for _ in range(3000):
        action = learner.act(state)
        following = problem.A @ state + problem.B @ action + rng.uniform(-0.02, 0.02, 2)
        learner.observe(state, action, (state[0] - 0.1) ** 2, following)
        state = following
        positions.append(state[0])
    assert np.mean(positions[-1000:]) == pytest.approx(0.1, abs=0.025)


@pytest.mark.parametrize(("plant", "share"), [("held", 0.35), ("printed", 1), ("evaporator", 0.8)])
def test_tuning_from_a_log(linear, plant, share):
    env = Evaporator() if plant == "evaporator" else LinearPlant(plant)
    frozen = tubegen.compile(evaporator_problem()) if plant == "evaporator" else linear
    log, mpc = tubegen.simulate(frozen, env, 2000, seed=0), copy.copy(frozen)
    result = tubegen.tune(mpc, log.transitions, references=log.references, iterations=60, seed=0)
    assert result.cost_after < result.cost_before and result.learner.hull.samples == 2000
    assert_holds(mpc, log)
    assert share_of_frozen_cost(frozen, mpc, env, skip=0 if plant == "printed" else 100) <= share


def test_tuning_for_a_cost_of_the_users():
    s, a, r = ca.SX.sym("s", 2), ca.SX.sym("a"), ca.SX.sym("r", 3)
    mpc, rng = tubegen.compile(cart(learn=["h"])), np.random.default_rng(0)
    log = tubegen.Transitions(np.zeros((50, 2)), np.zeros((50, 1)), rng.uniform(-0.01, 0.01, (50, 2)))
    result = tubegen.tune(
        mpc, log, cost=ca.Function("cost", [s, a, r], [(s[0] - 0.2) ** 2]), length=60, seed=0
    )
    assert result.cost_after < 0.2 * result.cost_before
    with pytest.raises(ValueError, match=r"cost must be a casadi\.Function from columns of 2, 1 and 3"):
        tubegen.tune(mpc, log, cost=ca.Function("cost", [s, a], [s[0]]))


def test_tuning_keeps_parameters_that_it_cannot_better(linear):
    """Warm starts alone change the last bits of the cost."""
    run, before = tubegen.simulate(linear, LinearPlant(), 100, seed=0), linear.parameters
    log = tubegen.Transitions(run.states[:5], run.actions[:5], run.next_states[:5])
    for seed in range(10):
        result = tubegen.tune(linear, log, iterations=2, length=20, seed=seed)
        assert result.cost_after == result.cost_before
        np.testing.assert_equal(linear.parameters, before)


@pytest.mark.parametrize("noise", [0.01, 0.0])
def test_tuning_keeps_a_parameter_that_changes_only_rounding(noise):
    """A factor on the whole cost changes no action. Without noise, the cost itself is rounding."""
    factor, plain = tubegen.parameter("factor", 1.0, 0.1, 10), cart()
    mpc = tubegen.compile(
        cart(H=factor * ca.DM(plain.H), P=factor * ca.DM(plain.P), K=plain.K, learn=["factor"])
    )
    for seed in range(10):
        rng = np.random.default_rng(seed)
        rest = np.tile([rng.uniform(0.1, 0.3), 0.0], (5, 1))
        log = tubegen.Transitions(rest, np.zeros((5, 1)), rest + rng.uniform(-noise, noise, (5, 2)))
        result = tubegen.tune(mpc, log, references=[*rest[0], 0], iterations=2, length=10, seed=seed)
        assert result.cost_after == result.cost_before and mpc.parameters["factor"] == 1.0


@pytest.mark.parametrize("precision", ["double", "single"])
def test_policy_gradient_takes_no_rounding_for_exploration(precision):
    mpc, rng = tubegen.compile(cart(discount=0.9, learn=["h"]), precision), np.random.default_rng(0)
    learner, state, before = tubegen.PolicyGradient(mpc, seed=0), np.zeros(2), mpc.parameters
    for step in range(300):
        reference = [2.0 * (-1) ** (step // 30), 0, 0]
        action = mpc.act(state, reference)
        following = mpc.problem.A @ state + mpc.problem.B @ action + rng.uniform(-0.01, 0.01, 2)
        learner.observe(state, action, (state[0] - reference[0]) ** 2, following, reference)
        state = following
    assert learner.updates == 0
    np.testing.assert_equal(mpc.parameters, before)


def test_a_comparison_pairs_the_noise(linear):
    tighter, plant = copy.copy(linear), LinearPlant("held")
    tighter.update(m=[0.03] * 4)
    scores = tubegen.compare({"a": linear, "same": linear, "b": tighter}, plant, 100, seeds=range(5), skip=40)
    assert scores["same"].difference == (0, 0, 0)
    assert scores["a"].costs[3] == pytest.approx(
        tubegen.simulate(linear, plant, 100, seed=3).costs[40:].mean()
    )
    expected = scipy.stats.ttest_rel(scores["b"].costs, scores["a"].costs).confidence_interval(0.95)
    assert scores["b"].difference[1:] == pytest.approx(tuple(expected))
    assert scores["b"].difference.high < 0 == scores["b"].violations
    with pytest.raises(ValueError, match="two or more different seeds"):
        tubegen.compare({"a": linear}, plant, seeds=[1, 1])
