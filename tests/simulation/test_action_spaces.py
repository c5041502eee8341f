"""A closed loop gives an environment members of its action space, and records those."""

import copy

import numpy as np
import pytest

import tubegen
from cases import cart
from environments import Clipping, box, tank_loop
from tubegen.plants import LoopPlant

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture(scope="module")
def mpc():
    bounds = tubegen.Constraints.bounds(state=(-1, 1), action=(-0.7, 0.3))
    return tubegen.compile(cart(constraints=bounds, disturbance=None, reference=[2, 0, 0], learn=["h"]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("actions", [(-0.7, 0.3), (-5, 5)])
def test_float32_actions_are_rounded_inward(mpc, actions, tmp_path):
    def run(steps):
        learner, env = tubegen.QLearning(copy.copy(mpc), 0.0), Clipping(mpc.problem, actions, acting="f4")
        return env, tubegen.train(learner, env, steps, seed=0, checkpoint=tmp_path / "run.ckpt")

    run(10)
    env, history = run(40)
    assert all(map(env.action_space.contains, env.got)) and np.array_equal(env.got, history.actions)
    assert 0.3 - 1e-7 < history.actions.max() <= 0.3  # the nearest float32 is above
    assert history.violations.max() == 0


def test_an_action_beyond_the_space_is_clipped_with_a_warning(mpc):
    with pytest.warns(UserWarning, match="is clipped") as caught:
        history = tubegen.simulate(mpc, Clipping(mpc.problem, (-0.1, 0.1)), 5)
    assert len(caught) == 1 and history.actions.tolist() == [[0.1]] * 5


@pytest.mark.filterwarnings("error")
def test_a_loop_keeps_its_limits_in_float32():
    control = tubegen.compile(tank_loop())
    env = LoopPlant(control, setpoint=np.repeat([[0.9], [-0.9]], 20, axis=0), noise="none")
    env.action_space = box((-9, 9), 1, "f4")
    history = tubegen.simulate(control, env, 40)
    assert np.array_equal(history.actions, history.actions.astype("f4"))
    assert 1.1 - 1e-6 < history.actions.max() <= 1.1 and 0.3 - 1e-6 < np.abs(history.moves).max() <= 0.3


def test_a_loop_is_told_of_a_clipped_input():
    control = tubegen.compile(tank_loop())
    env = LoopPlant(control, setpoint=0.9, start=0, noise="none")
    env.action_space = box((-0.2, 0.2), 1, "f8")
    with pytest.warns(UserWarning, match="is clipped"):
        assert np.abs(tubegen.simulate(control, env, 10).innovations).max() < 1e-12
