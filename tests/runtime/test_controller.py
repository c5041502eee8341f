import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import tubegen
from cases import cart

STATES = np.random.default_rng(0).uniform(-1.2, 1.2, (40, 2))
TARGET = np.array([1.0, 0.0, 0.0])


def test_the_tightening_of_the_linear_example(linear):
    np.testing.assert_allclose(linear.problem.K, [[7.270877, 1.805083]], atol=1e-6)
    np.testing.assert_allclose(linear.tightening[1], [0.04, 0.04, 0.363038] * 2, atol=1e-6)
    assert linear.tightening.shape == (21, 6)


@pytest.mark.parametrize("threads", [1, 3])
def test_a_batch_gives_what_single_solves_give(linear, threads):
    batch = linear.solve_batch(STATES, np.tile(TARGET, (len(STATES), 1)), threads)
    for index, state in enumerate(STATES):
        single = linear.solve(state, TARGET)
        assert batch.status[index] == single.status
        assert batch.value[index] == pytest.approx(single.value)
        np.testing.assert_allclose(batch.states[index], single.states, atol=1e-7)
        np.testing.assert_allclose(batch.action[index], linear.act(state, TARGET), atol=1e-7)


def test_a_warm_start_saves_iterations(linear):
    cold = linear.solve([-0.9, 0.0], TARGET).iterations
    assert cold > 0 == linear.solve([-0.9, 0.0], TARGET).iterations
    linear.reset()
    assert linear.solve([-0.9, 0.0], TARGET).iterations == cold


def test_any_array_like_will_do(linear):
    expected = linear.act(np.array([1.0, 0.0]), TARGET)
    for state in ([1, 0], (1.0, 0.0), np.array([1, 9, 0, 9.0])[::2], np.array([1, 0], dtype=np.float32)):
        np.testing.assert_allclose(linear.act(state, ([1, 0], [0])), expected)


def test_results_are_not_overwritten(linear):
    action, solution = linear.act([0.5, 0]), linear.solve([0.5, 0])
    kept = copy.deepcopy((action, solution.states))
    linear.solve([-0.5, 0])
    linear.act([-0.5, 0])
    np.testing.assert_equal((action, solution.states), kept)


def test_threads_may_share_a_controller(linear):
    expected = [linear.act(state) for state in STATES]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(linear.act, [*STATES] * 20)), expected * 20, atol=1e-7)


@pytest.mark.parametrize(
    ("blocks", "error", "message"),
    [
        ({"m": [0.5] * 4}, tubegen.TubeError, r"constraint 1 \(state\[1\] <= 1\) by 6.5"),
        ({"m": [0.1, 0.1, -0.2, 0.1]}, ValueError, "empty"),
        ({"M": [[1, 0], [0, 1], [1, 1], [0, -1]]}, ValueError, "unbounded"),
        ({"m": [0.01, np.nan, 0.01, 0.01]}, ValueError, r"m\[1\] is NaN"),
        ({"m": [0.01] * 3}, ValueError, r"give it shape \(4,\)"),
        ({"m": [0.01] * 4, "K": [[1, 1]]}, ValueError, "K is not learnable"),
    ],
)
def test_a_refused_update_changes_nothing(linear, blocks, error, message):
    def observed():
        return linear.parameters, linear.tightening, linear.terminal_set.m, linear.solve([0.5, 0.5]).status

    before = observed()
    with pytest.raises(error, match=message):
        linear.update(**blocks)
    np.testing.assert_equal(observed(), before)


@pytest.mark.parametrize("call", ["act", "solve", "value_gradient"])
def test_bad_arguments_are_named(linear, call):
    for arguments, message in [
        ((np.array([np.nan, 0]),), r"s\[0\] is NaN"),
        ((np.zeros(3),), r"s has shape \(3,\); give it shape \(2,\)"),
        (([0, 0], np.array([0, np.inf, 0])), r"reference\[1\] is infinite"),
        ((["a", "b"],), "s must hold real numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            getattr(linear, call)(*arguments)


def test_a_failed_solve_gives_no_answer_and_leaves_no_trace(linear):
    fresh = copy.copy(linear)
    solution = linear.solve([1e200, 1e200])
    assert solution.status not in ("optimal", "relaxed")
    assert np.isnan(solution.action).all() and np.isnan(solution.value)
    for call in (linear.act, linear.value_gradient, linear.policy_jacobian):
        with pytest.raises(tubegen.SolveError):
            call([1e200, 1e200])
    np.testing.assert_array_equal(linear.act([0.9, 0.5]), fresh.act([0.9, 0.5]))


def test_without_constraints_the_policy_is_the_regulator():
    problem = cart(constraints=None, disturbance=None)
    mpc, state = tubegen.compile(problem), np.array([3.0, -7.0])
    np.testing.assert_allclose(mpc.act(state), -problem.K @ state)
    assert mpc.solve(state).value == pytest.approx(state @ problem.P @ state)
    assert mpc.tightening.shape == (11, 0) and mpc.terminal_set.M.shape == (0, 2)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ({"H": np.diag([1, -0.01, 1])}, "not strictly convex"),
        ({"H": np.zeros((3, 3)), "P": np.zeros((2, 2))}, "not strictly convex"),
        ({"H": np.triu(np.ones((3, 3)))}, "H is not symmetric"),
        ({"H": np.eye(3), "K": [[-1, -1]]}, "not stable"),
    ],
)
def test_a_refused_cost_or_gain_changes_nothing(blocks, message):
    mpc = tubegen.compile(cart(learn=["H", "P", "K"]))
    before = mpc.solve([0.9, 0.5]).actions
    with pytest.raises(ValueError, match=message):
        mpc.update(**blocks)
    np.testing.assert_allclose(mpc.solve([0.9, 0.5]).actions, before, atol=1e-12)
