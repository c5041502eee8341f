"""The guard: the plain rule first, and then only what replays of new residuals show to be better."""

import copy
import pickle
import threading
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from itertools import product

import casadi as ca
import numpy as np
import pytest

import tubegen
from cases import cart
from driving import DIAMOND
from tubegen.learning.costs import CostSignals, StatedCost
from tubegen.learning.experience import Stretch
from tubegen.learning.fitted_cost import FittedCost
from tubegen.learning.judge import Judge
from tubegen.learning.review import Proposal
from tubegen.learning.rollouts import Rollouts
from tubegen.plants import linear_problem
from tubegen.simulation.model_plant import ModelPlant

NOISE, LIMIT = 0.005, np.array([1.0, 0, 0])
ONLINE = [tubegen.QLearning, tubegen.PolicyGradient, tubegen.ReplayLearning]


def noise(rng):
    return rng.uniform(-NOISE, NOISE, 2)


def samples(count=200):
    return np.random.default_rng(0).uniform(-NOISE, NOISE, (count, 2))


def plant(reference=LIMIT, model=None, costs=None):
    return ModelPlant(model or cart(), noise, costs or cart(), np.array([0.9, 0]) * reference[0], reference)


def drive(learner, steps, cost, model=None, reference=0 * LIMIT):
    """Returns the states. `cost` is a function of the state, the action and a generator."""
    model, rng, states = model or cart(), np.random.default_rng(0), [np.zeros(2)]
    for _ in range(steps):
        state, action = states[-1], learner.act(states[-1], reference)
        states.append(model.A @ state + model.B @ action + noise(rng))
        learner.observe(state, action, cost(state, action, rng), states[-1], reference)
    return np.array(states)


def off_centre(s, a, *_):
    return (s[0] - 0.03) ** 2


@pytest.mark.parametrize("kind", ONLINE)
def test_a_learner_starts_from_the_plain_rule_once_it_has_thirty_samples(mpc, kind):
    w, first = samples(30), mpc.parameters
    learner = kind(mpc, samples=w[:-1], design=tubegen.SafeDesign(margin=0.001))
    np.testing.assert_equal(mpc.parameters, first)
    learner.observe([0, 0], [0], 0.0, w[-1])
    np.testing.assert_allclose(mpc.parameters["m"], np.append(w.max(axis=0), -w.min(axis=0)) + 0.001)
    np.testing.assert_equal(mpc.parameters | {"m": 0}, first | {"m": 0})


@pytest.mark.parametrize("block", ["M", "vertices"])
def test_the_plain_rule_fits_a_set_of_another_form(block):
    mpc, w = (
        tubegen.compile(cart(learn=[block], disturbance=tubegen.Polytope.from_vertices(DIAMOND))),
        samples(),
    )
    tubegen.ReplayLearning(mpc, w, budget=0)
    room = 1 - (w @ mpc.disturbance.M.T).max(axis=0) / mpc.disturbance.m
    assert 0 <= room.min() < 1e-6


def test_without_the_guard_q_learning_is_that_of_the_paper():
    """The figures are those of the release that had no guard."""
    mpc = tubegen.compile(linear_problem(("m",)))
    learner = tubegen.QLearning(mpc, samples=[[0.02, 0.02], [-0.02, -0.02]], guard=False)
    for state in ([0.9, 0.0], [0.93, 0.1], [0.95, -0.1]):
        action = learner.act(state, LIMIT)
        learner.observe(state, action, 0.001, mpc.problem.A @ state + mpc.problem.B @ action, LIMIT)
    np.testing.assert_allclose(
        mpc.parameters["m"], [0.03946498525, 0.03999999311, 0.04, 0.03972910377], rtol=1e-6
    )
    assert "3 updates, which no replay judged" in str(learner.report)


@pytest.mark.parametrize("kind", ONLINE[:2])
def test_updates_reach_the_controller_only_through_a_review(mpc, kind):
    learner = kind(mpc, samples=[[NOISE, NOISE], [-NOISE, -NOISE]] * 20, seed=0)
    plain = mpc.parameters
    history = tubegen.train(learner, plant(), 199, seed=0)
    assert all((history.parameters[name] == plain[name]).all() for name in plain)


def verdict_on(mpc, env, **blocks):
    """What a review makes of these parameters, after a run under the plain rule."""
    learner = tubegen.ReplayLearning(mpc, samples(), budget=0)
    tubegen.train(learner, env, 400, seed=0)
    proposal = Proposal(mpc.engine.manifest.parameters.flatten(mpc.parameters | blocks))
    return learner._guard.review(learner._running).verdict(lambda *_: proposal)


def test_a_review_keeps_a_better_proposal_and_no_other(mpc):
    """The plant charges for the position's distance from 0.005, which this `h` states."""
    env, h = plant(0 * LIMIT, costs=cart(h=[-0.01, 0, 0])), np.array([-0.01, 0, 0])
    better, same, worse = (verdict_on(copy.copy(mpc), env, h=factor * h) for factor in (1, 0, -1))
    assert same.parameters is worse.parameters is None and worse.has_lost and not same.has_lost
    assert better.gain.mean == pytest.approx(0.005**2, rel=1.5) and better.cost_fit == pytest.approx(1)
    assert better.is_kept == (better.gain.low > 0)


def test_the_search_is_not_shown_the_steps_that_judge_it(mpc):
    learner, shown = tubegen.ReplayLearning(mpc, budget=0), []
    history = tubegen.train(learner, plant(), 120, seed=0)
    review = learner._guard.review(learner._running)
    review.verdict(lambda _, seen: shown.append(seen))
    np.testing.assert_array_equal(shown[0].next_states, history.next_states[:60])
    script = review.judge_on(review.seen[60:]).script
    expected = history.next_states - np.hstack([history.states, history.actions]) @ script.model.T
    np.testing.assert_allclose(script.offsets, expected[60:], atol=1e-15)


def test_a_proposal_needs_room_for_a_wider_set(mpc):
    """This gain's tube is larger than the first one's. The set is nearly as wide as it can take, or less."""
    K, fits = 0.3 * mpc.parameters["K"], []
    for size in np.geomspace(0.002, 0.1, 100):
        with suppress(tubegen.TubeError):
            copy.copy(mpc).update(K=K, m=[size] * 4)
            fits.append(size)
    for share, has_room in ((0.95, False), (0.7, True)):
        learner = tubegen.ReplayLearning(copy.copy(mpc), share * fits[-1] * np.array([[1, 1], [-1, -1]] * 20))
        candidates = learner._guard.review(learner._running).candidates
        rival = candidates.build(mpc.engine.manifest.parameters.flatten(mpc.parameters | {"K": K}))
        assert rival.certified and candidates.has_room(rival) == has_room


def test_the_interval_allows_for_noise_that_persists(mpc):
    """The two controllers are mirror images, so neither gains. Taken as independent, the steps would show a
    gain or a loss in most runs."""
    rng, signals, clear = np.random.default_rng(0), CostSignals(mpc), 0
    mirrored = [copy.copy(mpc), copy.copy(mpc)]
    for sign, each in zip((1, -1), mirrored, strict=True):
        each.update(h=[sign * 0.01, 0, 0])
    for _ in range(100):
        w = np.repeat(rng.uniform(-NOISE, NOISE, (40, 2)), 15, axis=0)
        steps = Stretch(np.column_stack([np.zeros((600, 3)), w, np.zeros((600, 4)), np.ones(600)]), 2, 1)
        judge = Judge(steps.script(np.hstack([cart().A, cart().B]), None), StatedCost(signals, cart()))
        gain = judge.gain(*judge.marks(mirrored))
        clear += gain.low > 0 or gain.high < 0
    assert clear < 25


def test_replay_learning_gains_on_the_plain_rule_and_says_so(mpc):
    plain, env = copy.copy(mpc), plant()
    tubegen.ReplayLearning(plain, samples(2000), budget=0)
    learner = tubegen.ReplayLearning(mpc, samples(2000))
    history = tubegen.train(learner, env, 600, seed=0)
    scores = tubegen.compare({"plain": plain, "learned": mpc}, env, 500, seeds=range(1, 9), skip=50)
    report, change = learner.report, scores["learned"].difference
    assert change.high < 0 and history.certified.all() and report.certified
    assert 0 < report.kept <= report.proposals == 5 and report.solves <= 200 * 600
    assert report.gain.low < report.gain.mean < report.gain.high and report.gain.mean > 0
    assert report.risk == tubegen.risk_bound(2600, 4)
    assert f"Kept {report.kept} of 5 proposals" in str(report)
    copy.copy(mpc).update(m=1.24 * mpc.parameters["m"])


def casadi_cost():
    s, a, r = ca.SX.sym("s", 2), ca.SX.sym("a"), ca.SX.sym("r", 3)
    return ca.Function("cost", [s, a, r], [off_centre(s, a)])


@pytest.mark.parametrize("cost", [lambda s, a: off_centre(s, a), off_centre, casadi_cost(), None])
def test_a_cost_that_is_given_counts_and_otherwise_the_observed_one(mpc, cost):
    learner = tubegen.ReplayLearning(mpc, samples(), cost, budget=60)
    states = drive(learner, 700, off_centre if cost is None else lambda *_: 0.0)
    assert states[-150:, 0].mean() == pytest.approx(0.03, abs=0.012)


def test_a_poor_fit_of_the_cost_is_told_and_judges_nothing(mpc):
    learner = tubegen.ReplayLearning(mpc, samples())
    with pytest.warns(UserWarning, match="fit of a quadratic to the observed costs is poor") as told:
        drive(learner, 300, lambda s, a, rng: rng.normal())
    assert len(told) == 1 and learner.report.kept == 0 and "fitted cost is poor" in str(learner.report)


def test_a_fitted_cost_holds_for_actions_that_the_policy_never_took(mpc):
    rng, units = np.random.default_rng(0), np.array([1e3, 1e-2, 1.0])
    states = rng.normal(size=(200, 2))
    seen, unseen = np.column_stack([states, states @ [-2, -1]]) * units, rng.normal(size=(20, 3)) * units

    def true_cost(stages):
        return (stages / units) ** 2 @ [10, 0.1, 0.03] + 5

    rows = np.column_stack([seen, np.zeros((200, 5)), true_cost(seen), np.ones(200)])
    fitted = FittedCost(CostSignals(mpc), Stretch(rows, 2, 1))
    assert fitted.explained == pytest.approx(1)
    off_policy = fitted(unseen, 0 * unseen) - true_cost(unseen)
    # The slope in the action cannot be told from those in the states, but the curvature can.
    np.testing.assert_allclose(off_policy, unseen @ np.linalg.lstsq(unseen, off_policy)[0], atol=1e-6)


def test_no_step_waits_for_a_search_in_the_background(mpc):
    gate = threading.Event()

    def cost(s, a):
        assert gate.wait(60)
        return off_centre(s, a)

    learner = tubegen.ReplayLearning(mpc, samples(), cost, budget=60, background=True)
    drive(learner, 300, off_centre)
    assert learner.report.proposals == 0
    gate.set()
    learner.wait()
    drive(learner, 1, off_centre)
    learner.wait()
    assert learner.report.proposals == 1


def test_a_search_can_be_sent_to_another_process_and_run_on_threads(mpc):
    class Pickling:
        def submit(self, function, *arguments):
            function, arguments = pickle.loads(pickle.dumps((function, arguments)))
            (future := Future()).set_result(pickle.loads(pickle.dumps(function(*arguments))))
            return future

    learners = [
        tubegen.ReplayLearning(copy.copy(mpc), samples(), budget=60, **options)
        for options in ({}, {"background": Pickling(), "threads": 2})
    ]
    for learner in learners:
        drive(learner, 102, off_centre)
    assert learners[0].report.kept == 1
    np.testing.assert_allclose(learners[1].mpc.parameters["h"], learners[0].mpc.parameters["h"])


def test_a_checkpoint_asks_for_the_cost_again(mpc, tmp_path):
    learner = tubegen.ReplayLearning(mpc, samples(), off_centre, budget=40)
    drive(learner, 150, lambda *_: 0.0)
    learner.save(tmp_path / "saved")
    with pytest.warns(UserWarning, match="saved with a cost"):
        tubegen.load_checkpoint(tmp_path / "saved")
    loaded = tubegen.load_checkpoint(tmp_path / "saved", cost=off_centre)
    np.testing.assert_array_equal(*(drive(each, 150, lambda *_: 0.0) for each in (learner, loaded)))
    assert loaded.report == learner.report


def test_the_plain_rule_comes_back_if_the_residuals_move_with_the_controller(mpc):
    """The plant has a spring that the model lacks. It pushes the speed's residual up as the cart moves right,
    which the cost punishes, and a replay of residuals from the origin cannot know."""
    learner = tubegen.ReplayLearning(mpc, samples(), lambda s, a: a[0] ** 2 - 0.01 * s[0], budget=0)
    model = cart(A=cart().A + np.array([[0, 0], [0.1, 0]]), K=cart().K)
    drive(learner, 300, lambda *_: 0.0, model)
    guard = learner._guard
    guard.review(learner._running)
    guard.ledger.waiting = mpc.engine.manifest.parameters.flatten(
        mpc.parameters | {"h": np.array([-0.4, 0, 0])}
    )
    drive(learner, 600, lambda *_: 0.0, model)
    review = guard.review(learner._running)
    assert mpc.parameters["h"][0] == -0.4
    assert replace(review, trust=None).verdict(lambda *_: None).parameters is None
    verdict = review.verdict(lambda *_: None)
    assert not mpc.engine.manifest.parameters.split(verdict.parameters)["h"].any()
    assert verdict.trust.radius < review.trust.radius


@pytest.fixture(scope="module")
def _modelled():
    box = tubegen.Polytope.box([-0.02, -0.07], [0.02, 0.07])
    limits = tubegen.Constraints.bounds(state=(-1, 1), action=(-3, 3))
    return tubegen.compile(cart(learn=["A", "B", "m"], disturbance=box, constraints=limits))


@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_a_learned_model_keeps_its_error_inside_the_set_throughout_the_constraints(_modelled, spread):
    """Without excitation the first model and its set have to stay."""
    mpc, rng, truth = copy.copy(_modelled), np.random.default_rng(0), cart(B=0.8 * cart().B)
    learner, state = tubegen.ReplayLearning(mpc, cost=cart(), budget=10), np.zeros(2)
    for step in range(1000):
        reference = spread * LIMIT * ((-1) ** (step // 20) if step < 200 else 1)
        action = mpc.explore(state, reference, target=mpc.act(state, reference) + spread * rng.normal(size=1))
        learner.observe(
            state, action, 0.0, state := truth.A @ state + truth.B @ action + noise(rng), reference
        )
    now, corners = mpc.current_problem(), np.array([*product([-1, 1], [-1, 1], [-3, 3])])
    errors = corners @ np.hstack([truth.A - now.A, truth.B - now.B]).T
    assert (
        np.abs(errors).max(axis=0) + 0.98 * NOISE <= np.abs(mpc.disturbance.bounding_box).min(axis=0)
    ).all()
    assert learner.report.certified and (learner.report.kept > 0) == (spread > 0)


def test_a_model_that_was_learned_without_the_guard_is_not_called_certified(_modelled):
    learner = tubegen.QLearning(copy.copy(_modelled), guard=False)
    drive(learner, 20, off_centre)
    assert not learner.report.certified and "not certified" in str(learner.report)


def test_a_constant_error_does_not_make_centred_q_learning_drift(linear):
    """A fee for each step raises every temporal difference, and says nothing of the set."""
    linear.update(m=[0.01] * 4)
    widths = {}
    for centred in (False, True):
        mpc = copy.copy(linear)
        learner = tubegen.QLearning(mpc, samples=samples(), guard=False, centred=centred)
        drive(
            learner,
            300,
            lambda s, a, _: (s[0] - 1) ** 2 + 0.01 * (s[1] ** 2 + a[0] ** 2) + 0.1,
            linear.problem,
            LIMIT,
        )
        widths[centred] = mpc.tightening[-1, 0] / linear.tightening[-1, 0]
    assert widths[True] <= 1 < 1.3 < widths[False]


def test_errors_that_only_fall_give_centred_q_learning_no_step(mpc):
    """As after a start from afar, where their mean lags behind them."""
    learner, state = tubegen.QLearning(mpc, guard=False, centred=True), np.array([0.5, 0])
    for cost in 0.8 ** np.arange(30):
        learner.observe(state, [0], cost, mpc.problem.A @ state)
    assert learner.updates == 0
    learner.observe(state, [0], 2.0, mpc.problem.A @ state)
    assert learner.updates == 1


def test_policy_gradient_takes_no_step_on_costs_that_its_actions_do_not_change(mpc):
    constant, random = (tubegen.PolicyGradient(copy.copy(mpc), seed=0, guard=False) for _ in range(2))
    drive(constant, 300, lambda *_: 3.0)
    drive(random, 2000, lambda s, a, rng: rng.normal())
    assert constant.updates == 0 and random.updates <= 8


def test_policy_gradient_leaves_a_limit_or_says_that_it_cannot(mpc):
    far, moved = 50 * LIMIT, []
    learner = tubegen.PolicyGradient(mpc, seed=0)
    for _ in range(200):
        moved.append(abs(learner.act([0, 0], far) - mpc.act([0, 0], far))[0] > 1e-6)
    assert np.mean(moved) > 0.3
    weak = tubegen.PolicyGradient(mpc, seed=0, guard=False, exploration=tubegen.LinearExploration(1e-3))
    with pytest.warns(UserWarning, match="too weak to leave a limit"):
        for _ in range(100):
            action = weak.act([0, 0], far)
            weak.observe([0, 0], action, 2500.0, mpc.problem.B @ action, far)


def test_a_rollouts_gradient_against_central_differences(linear):
    problem, rng, layout = linear.problem, np.random.default_rng(0), linear.engine.manifest.parameters
    linear.update(M=[[1, 0.1], [0.2, 1], [-1, 0.1], [0.15, -1]])
    rows = np.column_stack(
        [np.zeros((40, 3)), rng.uniform(-0.02, 0.02, (40, 2)), np.tile([*LIMIT, 0, 1], (40, 1))]
    )
    rollouts = Rollouts(np.hstack([problem.A, problem.B]), None, StatedCost(CostSignals(linear), problem), 40)
    scripts, start = [rollouts.draw(Stretch(rows, 2, 1), rng)], layout.flatten(linear.parameters)
    gradient, expected = rollouts.gradient(linear, scripts), []
    for change in 1e-7 * np.eye(12):
        sides = []
        for sign in (1, -1):
            linear.update(**layout.split(start + sign * change))
            sides.append(rollouts.judge(linear, scripts).cost)
        expected.append((sides[0] - sides[1]) / 2e-7)
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda mpc: tubegen.QLearning(mpc, guard="no"), "guard must be True or False"),
        (lambda mpc: tubegen.QLearning(mpc, centred="no"), "centred must be"),
        (lambda mpc: tubegen.QLearning(mpc, guard=False, cost=off_centre), "has no guard"),
        (lambda mpc: tubegen.ReplayLearning(mpc, cost=lambda s: 0), r"cost must take \(s, a, reference\)"),
        (lambda mpc: tubegen.ReplayLearning(mpc, cost=3), "cost must be"),
        (lambda mpc: tubegen.ReplayLearning(mpc, budget=-1), "budget must be"),
        (lambda mpc: tubegen.ReplayLearning(mpc, background="yes"), "background must be"),
        (lambda mpc: drive(tubegen.ReplayLearning(mpc, cost=lambda s, a: s), 100, off_centre), "one number"),
    ],
)
def test_a_bad_option_is_named(mpc, make, message):
    with pytest.raises(ValueError, match=message):
        make(mpc)
