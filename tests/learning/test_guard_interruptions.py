"""What happens between the guard's reviews: updates, outliers, late results and a cost that fails."""

import copy
import pickle
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

import tubegen
from cases import cart
from tubegen.learning.search import Search
from tubegen.simulation.model_plant import ModelPlant

NOISE = 0.005
SAMPLES = NOISE * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]] * 10)


@pytest.fixture(scope="module")
def _modelled():
    box = tubegen.Polytope.box([-0.02, -0.07], [0.02, 0.07])
    limits = tubegen.Constraints.bounds(state=(-1, 1), action=(-3, 3))
    return tubegen.compile(cart(learn=["A", "B", "m"], disturbance=box, constraints=limits))


def plant():
    return ModelPlant(cart(), lambda rng: rng.uniform(-NOISE, NOISE, 2), cart(), np.zeros(2), np.zeros(3))


def off_centre(s, a):
    return (s[0] - 0.03) ** 2


def rest(learner, w=(0, 0)):
    learner.observe([0, 0], [0], 0.0, w)


def wait_with(learner, **blocks):
    """As if a review had just kept these parameters."""
    ledger, mpc = learner._guard.ledger, learner.mpc
    ledger.waiting = mpc.engine.manifest.parameters.flatten(mpc.parameters | blocks)
    ledger.is_proposal_waiting, ledger.patience = True, 50


class Held:
    """An executor whose one job ends when the test says so."""

    def submit(self, function, *arguments):
        self.result, self.future = function(*arguments), Future()
        return self.future


@pytest.mark.parametrize("kind", [tubegen.QLearning, tubegen.PolicyGradient, tubegen.ReplayLearning])
def test_no_review_takes_back_what_the_user_has_set(mpc, kind):
    """The cost prefers the first `h`, so both the plain rule and older proposals would win with it."""
    options = {"budget": 10} if kind is tubegen.ReplayLearning else {}
    learner = kind(mpc, samples=SAMPLES, cost=cart(), design=tubegen.SafeDesign(scale={"h": 0}), **options)
    tubegen.train(learner, plant(), 150, seed=0)
    mpc.update(h=[0.2, 0, 0])
    history = tubegen.train(pickle.loads(pickle.dumps(learner)), plant(), 200, seed=1)
    assert (history.parameters["h"] == [0.2, 0, 0]).all()


def test_a_late_result_keeps_an_update_and_a_sample_that_came_meanwhile(mpc):
    held = Held()
    learner = tubegen.ReplayLearning(mpc, SAMPLES, off_centre, budget=60, background=held)
    tubegen.train(learner, plant(), 100, seed=0)
    found = mpc.engine.manifest.parameters.flatten(mpc.parameters | {"h": np.array([-0.06, 0, 0])})
    mpc.update(H=np.diag([2, 0.1, 0.01]))
    rest(learner, [0.01, 0])
    held.future.set_result(replace(held.result, parameters=found, is_kept=True))
    rest(learner)
    assert (mpc.parameters["h"][0], mpc.parameters["H"][0, 0]) == (-0.06, 2) and mpc.parameters["m"][
        0
    ] >= 0.01


def test_a_result_is_dropped_if_later_samples_took_its_room(mpc):
    """This gain's tube is larger than the first one's."""
    K, fits = 0.3 * mpc.parameters["K"], []
    for size in np.geomspace(0.002, 0.1, 100):
        with suppress(tubegen.TubeError):
            copy.copy(mpc).update(K=K, m=[size] * 4)
            fits.append(size)
    for share, kept in ((0.7, 1), (0.95, 0)):
        learner = tubegen.ReplayLearning(copy.copy(mpc), SAMPLES / 10, budget=0)
        rest(learner, [share * fits[-1]] * 2)
        wait_with(learner, K=K)
        rest(learner, [-share * fits[-1]] * 2)
        assert learner.report.kept == kept and learner._guard.ledger.waiting is None


def test_a_cost_that_is_not_finite_is_told(mpc):
    learner = tubegen.ReplayLearning(mpc, SAMPLES, lambda s, a: np.nan, budget=5)
    with pytest.warns(UserWarning, match="cost returned NaN"):
        tubegen.train(learner, plant(), 100, seed=0)
    assert learner.report.kept == 0


@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_a_run_that_a_review_broke_off_resumes_without_repeating_a_step(mpc, tmp_path, error):
    def failing(s, a):
        raise error

    def run(cost):
        learner = tubegen.ReplayLearning(copy.copy(mpc), SAMPLES, cost, budget=5)
        return learner, tubegen.train(learner, plant(), 110, seed=0, checkpoint=tmp_path / "run")

    with pytest.raises(error):
        run(failing)
    learner, history = run(off_centre)
    assert (learner.steps, learner.hull.samples) == (110, 110 + len(SAMPLES))
    np.testing.assert_array_equal(history.states[1:], history.next_states[:-1])


def excite(learner, gains):
    """A step from a random point for each of the true plant's `gains`."""
    rng, model = np.random.default_rng(0), cart()
    for gain in gains:
        s, a = rng.uniform(-0.5, 0.5, 2), rng.uniform(-3, 3, 1)
        learner.observe(s, a, 0.0, model.A @ s + gain * model.B @ a + rng.uniform(-NOISE, NOISE, 2) / 5)


@pytest.mark.parametrize(
    ("design", "expected"),
    [({}, 0.09), ({"scale": {"B": 0}}, 0.1), ({"bounds": {"B": ([[0], [0.095]], 1)}}, 0.095)],
)
def test_a_proposed_model_comes_from_the_older_half_and_keeps_to_the_design(_modelled, design, expected):
    learner = tubegen.ReplayLearning(
        copy.copy(_modelled), cost=cart(), budget=0, design=tubegen.SafeDesign(**design)
    )
    excite(learner, [0.9] * 100 + [0.8] * 100)
    review = learner._guard.review(learner._running)
    fitted = Search(0, 0)._starts(review, review.seen[:100])[-1]
    assert _modelled.engine.manifest.parameters.split(fitted)["B"][1, 0] == pytest.approx(expected, abs=1e-3)


def test_an_outlier_never_strips_a_learned_model_of_the_room_for_its_error(_modelled):
    """The model is off in a state that the samples hardly visit, so the set is far wider than they are."""
    learner = tubegen.ReplayLearning(copy.copy(_modelled), cost=cart(), budget=0)
    excite(learner, [0.9] * 100)
    wait_with(learner, A=cart().A + np.array([[0, 0], [0, 0.03]]), B=0.9 * cart().B)
    rest(learner)
    before, misfits = learner.mpc.parameters, 0
    assert learner.report.kept == 1
    for size in np.geomspace(0.03, 0.3, 25):
        twin = pickle.loads(pickle.dumps(learner))
        rest(twin, [size, 0])
        after = twin.mpc.parameters
        misfits += not twin.mpc.certified
        assert (after["B"] == cart().B).all() or (after["m"] >= before["m"]).all()
    assert 0 < misfits < 25


def test_the_report_says_when_the_tube_no_longer_fits(mpc):
    learner = tubegen.ReplayLearning(mpc, SAMPLES)
    assert "not certified" not in str(learner.report)
    rest(learner, [5, 5])
    assert "not certified" in str(learner.report)


@pytest.mark.parametrize("kind", [tubegen.QLearning, tubegen.PolicyGradient, tubegen.ReplayLearning])
def test_the_set_holds_every_sample_at_every_step_under_heavy_tails(mpc, kind):
    options = {"budget": 20} if kind is tubegen.ReplayLearning else {}
    learner, rng, model = kind(mpc, cost=off_centre, seed=0, **options), np.random.default_rng(0), cart()
    state, seen = np.zeros(2), np.clip(rng.standard_t(2, (320, 2)) / 2000, -0.03, 0.03)
    for step, w in enumerate(seen):
        action = learner.act(state)
        after = model.A @ state + model.B @ action + w
        learner.observe(state, action, off_centre(state, action), after, terminated=step % 70 == 69)
        state, W = 0 * after if step % 70 == 69 else after, mpc.disturbance
        assert (seen[: step + 1] @ W.M.T <= W.m).all() and mpc.certified
