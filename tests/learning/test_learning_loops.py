"""Learners, runs and checkpoints on a loop, which they see by its readings and setpoints."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest

import tubegen
from tubegen.learning.costs import CostSignals, StatedCost
from tubegen.learning.experience import Stretch
from tubegen.learning.rollouts import Rollouts
from tubegen.loops.samples import lifted_steps
from tubegen.plants import LoopPlant
from tubegen.simulation.noise import InBlocks
from tubegen.simulation.replay import play


def mixer(noise=0.1, gain=1.0):
    """Two lags in real units, a hidden output, a measured load, and a predictor gain."""
    return tubegen.Plant(
        [[0.8, 0.0], [0.3, 0.6]],
        gain * np.array([[200.0], [0.0]]),
        [[0, 1], [1, 0]],
        sampling_time=2.0,
        L=[0.2, 0.3],
        Bd=[0.0, 0.05],
        noise=noise,
        measured_set=tubegen.Polytope.box(19, 21),
        measured_point=20,
        operating_point=(0.01, (350.0, 80.0)),
        inputs=["flow"],
        outputs=["outlet", "core"],
        measured=["ambient"],
        unmeasured=["core"],
    )


def loop(**changes):
    arguments = {
        "name": "mixer",
        "plant": mixer(),
        "horizon": 8,
        "output_weights": {"outlet": 1},
        "move_weights": 1e4,
        "output_limits": {"outlet": (347, 352), "core": (None, 84)},
        "input_limits": (0, 0.02),
        "move_limits": 0.002,
        "discount": 0.95,
        "learn": ("m", "output_weights", "move_weights"),
    }
    return tubegen.Loop(**arguments | changes)


@pytest.fixture(scope="module")
def _control():
    return tubegen.compile(loop())


@pytest.fixture
def control(_control):
    return copy.copy(_control)


def beyond_the_limit(control, plant=None, noise="vertices"):
    return LoopPlant(control, plant, setpoint={"outlet": 355}, noise=noise)


def test_a_run_is_the_loop_by_hand(control):
    plant, by_hand = mixer(gain=1.2), copy.copy(control)
    history = tubegen.simulate(control, LoopPlant(control, plant, setpoint=[351, 80], noise="none"), 30)
    x, last = np.zeros(2), 0.01
    by_hand.start(350, last, 20)
    for step in range(30):
        y = plant.C @ x + [350, 80]
        (u,) = by_hand.step(y[0], [351, 80], 20)
        np.testing.assert_allclose(history.states[step], [*y, 20], rtol=1e-12)
        assert history.actions[step, 0] == pytest.approx(u, rel=1e-9)
        assert history.costs[step] == pytest.approx((y[0] - 351) ** 2 + 1e4 * (u - last) ** 2, abs=1e-9)
        x, last = plant.A @ x + plant.B[:, 0] * (u - 0.01), u


def test_only_a_plant_with_more_noise_breaks_a_limit(control):
    inside = tubegen.simulate(copy.copy(control), beyond_the_limit(control), 300, seed=0)
    assert not (inside.violations.any() or inside.outliers.any() or inside.relaxed.any())
    assert inside.states[:, 0].max() == pytest.approx(352, abs=0.05)
    # Its noise alone is wider than the limits are apart.
    rough = tubegen.simulate(control, beyond_the_limit(control, mixer(noise=3.0)), 300, seed=0)
    assert rough.outliers[1:].all() and rough.violations.any()
    outlet = rough.next_states[:, 0]
    np.testing.assert_allclose(rough.excesses[:, 0], outlet - 352, atol=1e-8)
    assert np.abs(rough.moves).max() <= 0.002 and 0 <= rough.actions.min() <= rough.actions.max() <= 0.02


def test_a_plant_must_have_the_loops_signals(control):
    assert len(tubegen.simulate(control, mixer(gain=1.1), 3).costs) == 3
    with pytest.raises(ValueError, match=r"inputs are \['valve'\]; give it the loop's, \['flow'\]"):
        tubegen.simulate(control, mixer().replace(inputs=["valve"]), 3)
    with pytest.raises(ValueError, match="sampling_time 3; give it the loop's, 2"):
        tubegen.simulate(control, mixer().replace(sampling_time=3), 3)


LEARNERS = {
    "q": lambda control, samples: tubegen.QLearning(
        control, samples=samples, seed=0, exploration=tubegen.LinearExploration(0.001)
    ),
    "lstd": lambda control, samples: tubegen.QLearning(
        control, samples=samples, method="lstd", batch_size=10
    ),
    "policy": lambda control, samples: tubegen.PolicyGradient(
        control, samples=samples, seed=0, batch_size=40
    ),
}


@pytest.mark.parametrize("kind", LEARNERS)
def test_learning_keeps_the_limits_the_samples_and_the_measured_range(control, kind):
    first, learner = control.parameters, LEARNERS[kind](control, [-0.05, 0.05])
    history = tubegen.train(learner, beyond_the_limit(control, mixer(noise=0.05)), 200, seed=0)
    assert not (history.violations.any() or history.outliers.any()) and history.certified.all()
    # Whether so short a run shows a signal to the policy gradient is a matter of chance.
    assert learner.updates > 0 or kind == "policy"
    assert any((control.parameters[name] != first[name]).any() for name in first)
    lower, upper = control.disturbance.bounding_box
    assert (lower <= [-0.05, -1]).all() and (upper >= [0.05, 1]).all()
    assert np.abs(learner.hull.vertices[:, 0]).max() == pytest.approx(0.05)


def test_the_temporal_difference_is_that_of_the_tube_problem(control):
    learner = tubegen.QLearning(control, step_size=0)
    control.start(350, 0.01, 20)
    u = learner.act(350.05, [351, 80], measured=20.5)
    twin, (state, references) = copy.copy(control), control.last_query()
    error = learner.observe(350.05, u, 0.7, 349.98, [351, 80], measured=20.5, next_measured=19.5)
    twin.step(349.98, [351, 80], 19.5)
    ahead, here = twin.solve(twin.last_query()[0], references), twin.solve(state, references, u - 0.01)
    assert error == pytest.approx(0.7 + 0.95 * ahead.value - here.value, rel=1e-9)


def test_a_learner_follows_another_controller_and_passes_over_a_missing_reading(control):
    plant, learner = mixer(), tubegen.QLearning(control, step_size=0)
    rng, x, e = np.random.default_rng(0), np.zeros(2), 0.0
    control.start(350, 0.01, 20)
    for e_next in (0.02, -0.3, 0.0, 0.25, 0.01):
        y, u = 350 + x[1] + e, rng.uniform(0.009, 0.011)
        x, e = plant.A @ x + plant.B[:, 0] * (u - 0.01) + plant.L[:, 0] * e, e_next
        learner.observe(y, u, 0.0, 350 + x[1] + e, [350, 80], measured=20, next_measured=20)
    np.testing.assert_allclose(np.array(control.disturbance.bounding_box)[:, 0], [-0.3, 0.25], atol=1e-9)
    assert np.isnan(
        learner.observe(350 + x[1] + e, 0.01, 0.0, np.nan, [350, 80], measured=20, next_measured=20)
    )
    assert learner.hull.samples == 5


def test_logged_steps_give_their_innovations(control, tmp_path):
    history = tubegen.simulate(copy.copy(control), LoopPlant(control), 200, seed=0)
    columns = np.column_stack([2.0 * np.arange(200), history.actions, history.states[:, [0, 2]]])
    np.savetxt(tmp_path / "log.csv", columns, delimiter=",", header="time,flow,outlet,ambient")
    for samples in (history.transitions, tubegen.read_log(tmp_path / "log.csv", loop())):
        found = tubegen.QLearning(copy.copy(control), samples=samples).hull.vertices[:, 0]
        # The first few depend on the unknown start, which moves them by no more than the noise does.
        late, whole = history.innovations[30:, 0], history.innovations[:, 0]
        assert whole.min() - 0.1 <= found.min() <= late.min() + 1e-3
        assert whole.max() + 0.1 >= found.max() >= late.max() - 1e-3


def test_tuning_shrinks_a_set_that_keeps_the_loop_from_its_setpoint(control):
    quiet = beyond_the_limit(control, mixer(noise=0.01), "inside")
    log, frozen = tubegen.simulate(copy.copy(control), quiet, 150, seed=0), copy.copy(control)
    tuning = tubegen.tune(control, log.transitions, references=[355, 80], iterations=10, length=40, seed=0)
    scores = tubegen.compare({"frozen": frozen, "tuned": control}, quiet, 100, seeds=range(3))
    assert tuning.cost_after < tuning.cost_before and scores["tuned"].difference.high < 0
    assert control.disturbance.bounding_box[1][0] < 0.1


def test_a_replay_of_the_log_is_the_loop_that_ran(control):
    """With previews, a second episode and a measured disturbance. Only the first bias is not in the log."""
    env, learner = LoopPlant(control), tubegen.ReplayLearning(control, [-0.1, 0.1] * 15, budget=0)
    setpoints = np.column_stack([np.repeat([351.0, 348.5], [130, 40]), np.full(170, 80)])
    for episode in range(2):
        y, info = env.reset(seed=episode)
        control.start(y, info["input"], info["measured"])
        for step in range(150):
            d, preview = info["measured"], setpoints[step : step + 5]
            u, before = learner.act(y, preview, measured=d), y
            y, _, _, _, info = env.step(u)
            learner.observe(before, u, 0.0, y, preview, measured=d, next_measured=info["measured"])
    seen = learner._guard.experience.stretch()
    script = seen.script(np.hstack([control.problem.A, control.problem.B]), env.plant)
    played = play(copy.copy(control), script)
    assert script.firsts == [0, 149]
    resumed = play(copy.copy(control), seen[2:].script(script.model, env.plant))
    assert seen.stages[2, -1] > 0.003 and abs(resumed.stages[0, -1] - seen.stages[2, -1]) <= 0.002 + 1e-12
    np.testing.assert_allclose(played.stages[120:140], seen.stages[121:141], atol=1e-5)
    np.testing.assert_allclose(played.stages[269:289], seen.stages[271:291], atol=1e-5)


def test_replay_learning_tunes_the_weights_the_bias_rate_the_gain_and_the_set(tmp_path):
    """The noise persists, so a quicker bias pays."""
    plant = tubegen.Plant([[0.7]], [[0.3]], [[1]], noise=0.3)
    learn, limits = (
        ("move_weights", "bias_rate", "K", "m"),
        {"output_limits": (-1, 1), "input_limits": (-3, 3)},
    )
    stated = tubegen.Loop(
        name="tank", plant=plant, horizon=5, output_weights=1, move_weights=0.1, learn=learn, **limits
    )
    control = tubegen.compile(stated)
    first, frozen = control.parameters, copy.copy(control)
    env = LoopPlant(control, setpoint=0, noise=InBlocks(0.1 * np.sin(np.arange(630)[:, None] / 10)))
    learner = tubegen.ReplayLearning(control, budget=100)
    assert not tubegen.train(learner, env, 450, seed=0).violations.any()
    assert all((control.parameters[name] != first[name]).any() for name in learn)
    assert control.parameters["bias_rate"] > 0.1 and learner.report.cost_fit == pytest.approx(1)
    exported = tubegen.load(tubegen.generate(control, tmp_path, control_only=True))
    scores = tubegen.compare({"frozen": frozen, "learned": control, "exported": exported}, env, 200, skip=20)
    assert scores["learned"].difference.high < 0
    np.testing.assert_allclose(scores["exported"].costs, scores["learned"].costs, rtol=1e-6)


def test_a_loops_gradient_against_central_differences(control):
    log = tubegen.simulate(copy.copy(control), beyond_the_limit(control, noise="inside"), 30, seed=0)
    signals, model = CostSignals(control), np.hstack([control.problem.A, control.problem.B])
    rows = np.column_stack([*lifted_steps(mixer(), log.transitions), log.references, np.ones((30, 2))])
    rollouts = Rollouts(model, mixer(), StatedCost(signals, loop()), 25)
    scripts, sides = [rollouts.draw(Stretch(rows, *control.problem.B.shape), np.random.default_rng(0))], []
    gradient, first = rollouts.gradient(control, scripts), control.parameters
    for factor in (1 + 1e-6, 1 - 1e-6):
        control.update(m=factor * first["m"])
        sides.append(rollouts.judge(control, scripts).cost)
    found = control.engine.manifest.parameters.split(gradient)["m"] @ first["m"]
    assert found > 0 and found == pytest.approx((sides[0] - sides[1]) / 2e-6, rel=1e-3)


class Interrupted(gymnasium.Wrapper):
    def __init__(self, env, steps):
        super().__init__(env)
        self.left = steps

    def step(self, action):
        self.left -= 1
        if self.left < 0:
            raise KeyboardInterrupt
        return super().step(action)


@pytest.mark.parametrize(("make", "steps"), [(LEARNERS["q"], 40), (tubegen.ReplayLearning, 110)])
def test_a_run_resumes_exactly(_control, tmp_path, make, steps):
    def train(env, **options):
        learner = make(copy.copy(_control), [-0.1, 0.1])
        return tubegen.train(learner, env, steps, seed=1, **options), learner.report

    whole, report = train(LoopPlant(_control))
    with pytest.raises(KeyboardInterrupt):
        train(Interrupted(LoopPlant(_control), 17), checkpoint=tmp_path / "run.ckpt")
    resumed, resumed_report = train(LoopPlant(_control), checkpoint=tmp_path / "run.ckpt")
    assert resumed_report == report
    for field in ("actions", "states", "innovations", "td_errors"):
        np.testing.assert_array_equal(getattr(resumed, field), getattr(whole, field))


@pytest.mark.parametrize("same_build", [True, False])
def test_a_checkpoint_keeps_the_limits_and_the_predictor(control, tmp_path, monkeypatch, same_build):
    control.set_limits(output={"outlet": (348, 351.5)}, move=0.001)
    learner = tubegen.QLearning(control, samples=[-0.1, 0.1])
    history = tubegen.train(learner, beyond_the_limit(control), 30, seed=0)
    with monkeypatch.context() as patch:
        if not same_build:
            patch.setattr("tubegen.runtime.engine.Engine._layout", lambda mpc: "of another release")
        learner.save(tmp_path / "mixer.ckpt")
    copies = [tubegen.load_checkpoint(tmp_path / "mixer.ckpt").mpc, pickle.loads(pickle.dumps(learner)).mpc]
    arguments = history.next_states[-1, 0], [349, 80], 20.2
    expected = control.step(*arguments)
    for loaded in copies:
        assert loaded.limits["move"] == 0.001 and loaded.limits["output"][1, 0] == 351.5
        np.testing.assert_allclose(loaded.step(*arguments), expected, rtol=1e-9)
        assert loaded.report.steps == 31
