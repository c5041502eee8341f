import copy

import gymnasium.utils.env_checker
import numpy as np
import pytest

import tubegen
from cases import cart
from tubegen.plants import LinearPlant, linear_problem
from tubegen.tube.room import room_by_constraint


def run(mpc, reference, step_size, steps, seed):
    """Trains. After every step W must hold every sample so far, and only one outside it may break a limit."""
    plant, problem = LinearPlant(reference), mpc.problem
    earlier, sets, were_outside = plant.disturbances(30, seed), [], []

    def check(step, history):
        s, a, s_next = (rows[: step + 1] for rows in (history.states, history.actions, history.next_states))
        samples = np.vstack([earlier, s_next - s @ problem.A.T - a @ problem.B.T])
        were_outside.append((sets[-1].M @ samples[-1] > sets[-1].m).any())
        sets.append(mpc.disturbance)
        assert (samples @ sets[-1].M.T <= sets[-1].m + 1e-15).all()

    learner = tubegen.QLearning(mpc, step_size, earlier, guard=False)
    sets.append(mpc.disturbance)
    history = tubegen.train(learner, plant, steps, seed=seed, callback=check)
    assert not history.violations[~np.array(were_outside)].any()
    assert history.certified.all()
    return history


def test_learning_cuts_the_cost_on_the_held_reference(linear):
    costs = {0.0: [], 0.1: []}
    for step_size, means in costs.items():
        for seed in range(10):
            history = run(copy.copy(linear), "held", step_size, 800, seed)
            means.append(history.costs[500:].mean())
    assert np.mean(costs[0.1]) <= 0.6 * np.mean(costs[0.0])


@pytest.mark.parametrize("learn", [("M", "m"), ("M",), ("m",)])
def test_learning_loosens_the_bound_that_is_active(learn):
    mpc = tubegen.compile(linear_problem(learn))
    before = mpc.tightening[-1, 0]
    run(mpc, "printed", 0.1, 110, seed=0)
    assert mpc.tightening[-1, 0] < 0.95 * before


def test_a_run_can_be_repeated(linear):
    first, second = (run(copy.copy(linear), "printed", 0.1, 60, seed=3) for _ in range(2))
    np.testing.assert_array_equal(first.parameters["M"], second.parameters["M"])


def observe_disturbance(learner, w):
    return learner.observe([0, 0], [0], 0.0, w)


def test_a_sample_outside_w_is_covered_at_once(linear):
    observe_disturbance(tubegen.QLearning(linear, 0.0), [0.05, 0.0])
    assert 0.05 <= linear.parameters["m"][0] < 0.05 + 1e-12
    assert linear.parameters["m"][1:].tolist() == [0.04] * 3
    assert linear.tightening[1, 0] == pytest.approx(0.05)
    assert linear.certified


def test_an_outlier_that_breaks_the_tube_is_kept_and_reported(linear):
    learner = tubegen.QLearning(linear)
    assert np.isnan(observe_disturbance(learner, [0.9, 0.9]))
    assert (linear.parameters["m"][:2] >= 0.9).all()
    assert not linear.certified
    solution = linear.solve([0.9, 0.9])
    assert solution.status == "uncertified"
    assert abs(solution.action[0]) <= 10
    linear.update(m=np.full(4, 0.04))
    assert linear.certified and linear.solve([0, 0]).status == "optimal"


@pytest.mark.parametrize("bad", range(4))
def test_nan_reaches_neither_the_hull_nor_the_parameters(linear, bad):
    learner, before = tubegen.QLearning(linear), linear.parameters
    transition = [np.zeros(2), np.zeros(1), 0.0, np.full(2, 0.05)]
    transition[bad] = transition[bad] * np.nan
    with pytest.raises(ValueError, match="NaN"):
        learner.observe(*transition)
    assert len(learner.hull.vertices) == 0
    np.testing.assert_equal(linear.parameters, before)


def test_a_controller_with_nothing_to_learn_is_refused():
    with pytest.raises(ValueError, match="nothing to learn"):
        tubegen.QLearning(tubegen.compile(cart()))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_plant_is_a_gymnasium_environment():
    plant = LinearPlant()
    gymnasium.utils.env_checker.check_env(plant, skip_render_check=True)
    noise = plant.disturbances(2000, seed=0)
    assert 0.0199 < np.abs(noise).max() <= 0.02
    assert 0.0199 < np.abs(noise).sum(axis=1).max() / np.sqrt(2) <= 0.02


@pytest.mark.parametrize("learn", [("M", "m"), ("M",)])
def test_tilted_facets_turn_back_if_a_sample_makes_them_too_wide(learn):
    mpc = tubegen.compile(linear_problem(learn))
    samples = np.array([[0.001, 0.0], [-0.001, 0.0], [0.0, 0.01], [0.0, -0.01]])
    learner = tubegen.QLearning(mpc, samples=samples)
    # A thin diamond, whose far corners grow twenty times as fast as its waist.
    mpc.update(M=np.array([[20, 1], [-20, 1], [20, -1], [-20, -1]]) * 0.8)
    learner.observe([0, 0], [0], 0.0, [0.035, 0.0])
    assert mpc.certified and tubegen.verify(mpc, [*samples, [0.035, 0.0]])


def test_learning_leaves_room_for_the_whole_tube_even_with_a_short_horizon():
    A, B = (
        np.array([[0.9, 0.2, 0], [0, 0.8, 0.1], [0.05, 0, 0.95]]),
        np.array([[0, 0.1], [0.3, 0], [0.1, 0.4]]),
    )
    problem = cart(
        A=A,
        B=B,
        H=np.diag([1, 1, 1, 0.1, 0.1]),
        horizon=6,
        discount=0.9,
        constraints=tubegen.Constraints.bounds(state=(-1, 1), action=(-1.5, 1.5)),
        disturbance=tubegen.Polytope.box([-0.01] * 3, [0.01] * 3),
        learn=("M", "K"),
    )
    mpc, rng, state = tubegen.compile(problem), np.random.default_rng(0), np.zeros(3)
    learner = tubegen.QLearning(mpc, samples=rng.uniform(-0.01, 0.01, (30, 3)), guard=False)
    for step in range(600):
        reference = np.array([1.5, -1, 1, 0, 0]) * (-1) ** (step // 50)
        action = learner.act(state, reference)
        error, after = (
            np.append(state, action) - reference,
            A @ state + B @ action + rng.uniform(-0.01, 0.01, 3),
        )
        learner.observe(state, action, error @ problem.H @ error, state := after, reference)
        assert mpc.certified
    assert 0.8 < max(row.back_off / row.room for row in room_by_constraint(mpc.current_problem())) < 0.95
