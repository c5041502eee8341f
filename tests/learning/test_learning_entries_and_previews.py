"""Learning where the disturbance enters through Bw, and where each stage has its own reference."""

import copy

import numpy as np
import pytest

import tubegen
from cases import cart
from tubegen import plots
from tubegen.simulation.model_plant import ModelPlant
from tubegen.simulation.noise import on_vertices

PUSH = np.array([[0.005], [0.1]])


@pytest.fixture(scope="module")
def _pushed():
    box = tubegen.Polytope.box(-0.5, 0.5)
    return tubegen.compile(
        cart(Bw=PUSH, disturbance=box, learn=["m", "h"], terminal_set="tracking", discount=0.9)
    )


@pytest.fixture
def pushed(_pushed):
    return copy.copy(_pushed)


def test_the_hull_and_the_set_live_in_the_columns_of_bw(pushed, tmp_path):
    problem, learner = pushed.problem, tubegen.QLearning(pushed, samples=[[-0.2], [0.3]])
    noise = on_vertices(tubegen.Polytope.box(-0.2, 0.3))
    plant = ModelPlant(problem, noise, problem, np.zeros(2), np.array([2.0, 0, 0]))
    history = tubegen.train(learner, plant, 100, seed=0)
    assert history.violations.max() <= 1e-9 and learner.updates > 0
    assert (
        np.ptp(learner.hull.vertices) == pytest.approx(0.5) and (pushed.parameters["m"] >= [0.3, 0.2]).all()
    )
    fitted = tubegen.fit(problem, history.transitions).problem.disturbance
    np.testing.assert_allclose(fitted.m, [0.3, 0.2])
    assert "tracking set" in tubegen.write_html_report(tmp_path / "run.html", pushed, history).read_text()
    assert plots.state_space({"learned": pushed}, [0, 0]).axes[0].has_data()


def test_a_step_that_bw_cannot_cause_is_refused_and_changes_nothing(pushed):
    learner, before = tubegen.QLearning(pushed, step_size=0), pushed.to_blob()
    with pytest.raises(ValueError, match="no disturbance can do through Bw"):
        learner.observe([0, 0], [0], 0.0, [0.1, 0])
    assert (pushed.to_blob(), learner.hull.samples) == (before, 0)
    learner.observe([0, 0], [0], 0.0, 0.7 * PUSH[:, 0])
    assert pushed.parameters["m"][0] == pytest.approx(0.7)


def test_a_model_cannot_be_learned_through_bw():
    mpc = tubegen.compile(cart(Bw=PUSH, disturbance=tubegen.Polytope.box(-0.5, 0.5), learn=["b"]))
    with pytest.raises(ValueError, match="without Bw"):
        tubegen.QLearning(mpc)


def test_the_next_state_is_valued_with_the_preview_moved_on(pushed, tmp_path):
    learner = tubegen.QLearning(pushed, step_size=0, batch_size=3)
    preview = np.outer(np.linspace(0, 0.8, 14), [1, 0, 0])
    state, after = np.array([0.1, 0.0]), np.array([0.1, 0.0]) + 0.4 * PUSH[:, 0]

    def expected(reference, ahead):
        return 0.5 + 0.9 * pushed.solve(after, ahead).value - pushed.solve(state, reference, [0.3]).value

    for reference, ahead in [(preview[5], preview[5]), (preview, preview[1:]), (preview[:2], preview[1])]:
        assert learner.observe(state, [0.3], 0.5, after, reference) == pytest.approx(
            expected(reference, ahead)
        )
    learner.save(tmp_path / "cart.ckpt")
    loaded = tubegen.load_checkpoint(tmp_path / "cart.ckpt")
    assert loaded.observe(state, [0.3], 0.5, after, preview) == pytest.approx(expected(preview, preview[1:]))
