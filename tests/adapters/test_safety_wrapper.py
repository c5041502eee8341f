"""Environments that clip, round or rescale, and gymnasium's own checks."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.utils.env_checker import check_env

import tubegen
from cases import cart
from environments import Clipping, tank_loop
from tubegen.plants import LoopPlant

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture(scope="module")
def _tight():
    """No noise, so the safe set touches the limits. Neither bound of the action is a float32."""
    bounds = tubegen.Constraints.bounds(state=(-1, 1), action=(-0.3, 0.7))
    return tubegen.compile(
        cart(constraints=bounds, disturbance=None, K=[[0.2, 0.8]], horizon=30, learn=["c"])
    )


@pytest.fixture
def tight(_tight):
    return copy.copy(_tight)


def pushed(env, steps=150):
    """The true states, and `safe`, under an agent that pushes to each side in turn."""
    env.reset(seed=0)
    for step in range(steps):
        info = env.step([10.0 if step // 75 % 2 == 0 else -10.0])[-1]
        yield env.unwrapped.state, info["safe"]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: env,
        wrappers.ClipAction,
        lambda env: wrappers.TimeLimit(wrappers.ClipAction(wrappers.OrderEnforcing(env)), 9),
        lambda env: wrappers.RescaleAction(env, -1.0, 1.0),
    ],
)
def test_an_action_space_narrower_than_the_bounds_is_refused(linear, wrap):
    with pytest.raises(tubegen.Error, match="a clipped action is not safe"):
        tubegen.SafetyWrapper(wrap(Clipping(linear.problem, (-0.3, 0.3))), linear)


def test_bounds_that_the_states_imply_are_enough():
    mpc = tubegen.compile(cart(constraints=tubegen.Constraints.bounds(state=(-1, 1))))
    tubegen.SafetyWrapper(Clipping(mpc.problem, (-20, 20)), mpc)  # the speed changes by at most 2
    with pytest.raises(tubegen.Error, match="only from -19 to 20"):
        tubegen.SafetyWrapper(Clipping(mpc.problem, (-19, 20)), mpc)


def test_bounds_that_are_widened_later_are_refused(tight):
    env = tubegen.SafetyWrapper(Clipping(tight.problem, (-0.3, 0.7)), tight)
    env.reset()
    tight.update(c=2 * tight.parameters["c"])
    with pytest.raises(tubegen.Error, match="clipped"):
        env.step([1.0])


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: wrappers.TransformAction(env, lambda a: a.clip(-0.3, 0.3), env.action_space),
        lambda env: wrappers.TransformAction(env, lambda a: 3 * a, env.action_space),
    ],
)
def test_a_hidden_change_of_the_action_is_not_called_safe(linear, wrap):
    env = tubegen.SafetyWrapper(wrap(Clipping(linear.problem)), linear, strict=False)
    with pytest.warns(UserWarning, match="do not explain") as caught:
        steps = [(np.abs(state).max(), safe) for state, safe in pushed(env)]
    assert len(caught) == 1 and max(steps)[0] > 1
    assert not any(safe and size > 1 for size, safe in steps)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_clipped_observation_is_not_taken_for_the_state(linear):
    def behind(strict):
        return tubegen.SafetyWrapper(
            Clipping(linear.problem, seen=([-0.5, -1], [0.5, 1])), linear, strict=strict
        )

    with pytest.raises(tubegen.SolveError, match=r"state\[0\] is at the end of env.observation_space"):
        list(pushed(behind(True)))
    assert not any(safe and abs(state[0]) > 0.5 for state, safe in pushed(behind(False)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("acting", "seeing"), [("f4", "f8"), ("f4", "f4"), ("f8", "f4")])
def test_spaces_of_few_digits_that_end_at_the_limits(tight, acting, seeing):
    env = Clipping(tight.problem, (-0.3, 0.7), (-1, 1), acting, seeing)
    states, safe = zip(*pushed(tubegen.SafetyWrapper(env, tight)), strict=True)
    assert all(safe) and 0.99 < np.abs(states).max() <= 1
    assert all(env.action_space.contains(action) and -0.3 <= float(action[0]) <= 0.7 for action in env.got)


def test_in_float32_a_safe_action_stays_and_updates_are_followed(tight):
    env = tubegen.SafetyWrapper(Clipping(tight.problem, acting="f4", seeing="f4"), tight)
    env.reset()
    assert env.step([0.25])[-1]["action"] == pytest.approx([0.25], abs=1e-7)
    tight.update(c=tight.parameters["c"] / 2)
    assert env.step([1e300])[-1]["action"] == pytest.approx([0.35], abs=1e-7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("states", [2, 5])
def test_disturbances_on_the_edge_of_a_set_of_vertices_are_explained(states):
    vertices = 0.01 * np.random.default_rng(0).normal(size=(7, states))
    problem = cart(
        A=np.eye(states) / 2,
        B=np.ones((states, 1)),
        H=np.eye(states + 1),
        horizon=2,
        constraints=tubegen.Constraints.bounds(state=(-1, 1)),
        disturbance=tubegen.Polytope.from_vertices(vertices),
    )
    env = tubegen.SafetyWrapper(plant := Clipping(problem), tubegen.compile(problem))
    env.reset()
    for plant.w in vertices:
        assert env.step([0.3])[-1]["safe"]
    plant.w = 1.01 * vertices[np.linalg.norm(vertices, axis=1).argmax()]
    with pytest.warns(UserWarning, match="do not explain"):
        assert not env.step([0.3])[-1]["safe"]


def test_steps_after_the_end_of_an_episode_are_still_checked(linear):
    env = tubegen.SafetyWrapper(wrappers.TimeLimit(plant := Clipping(linear.problem), 2), linear)
    assert all(safe for _, safe in pushed(env, 3))
    plant.w = np.array([0.3, 0.0])
    with pytest.warns(UserWarning, match="do not explain"):
        assert not env.step([0.0])[-1]["safe"]


@pytest.mark.filterwarnings("error")
def test_an_automatic_reset_is_no_disturbance(linear):
    env = wrappers.Autoreset(wrappers.TimeLimit(Clipping(linear.problem), 5))
    assert all(safe for _, safe in pushed(tubegen.SafetyWrapper(env, linear), 20))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("is_entry_point", [False, True])
def test_gymnasium_checks_it_and_makes_it_again_with_the_present_set(linear, is_entry_point, monkeypatch):
    def plant():
        return Clipping(linear.problem, (-10, 10), acting="f4")

    def wrapped(env):
        return tubegen.SafetyWrapper(env, linear, np.ones(1), strict=False)

    entry = (lambda: wrapped(plant())) if is_entry_point else plant
    monkeypatch.setitem(gymnasium.registry, "Cart-v0", gymnasium.envs.registration.EnvSpec("Cart-v0", entry))
    env = gymnasium.make("Cart-v0") if is_entry_point else wrapped(gymnasium.make("Cart-v0"))
    check_env(env)
    spec = env.spec
    assert next(pushed(gymnasium.make(spec)))[1]
    linear.cover([0.9, 0.9])
    assert not next(pushed(gymnasium.make(spec)))[1]


def test_a_copy_keeps_the_enlarged_set(linear):
    env = tubegen.SafetyWrapper(Clipping(linear.problem), linear, strict=False)
    linear.cover([0.9, 0.9])
    for twin in (copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        assert not next(pushed(twin))[1]


def test_what_it_cannot_guard_is_refused(linear):
    control, plant = tubegen.compile(tank_loop()), Clipping(linear.problem)
    for call, message in [
        (lambda: tubegen.SafetyWrapper(LoopPlant(control), control), "a loop has only its readings"),
        (lambda: tubegen.SafetyFilter(control), "a loop has only its readings"),
        (lambda: tubegen.SafetyWrapper(wrappers.NormalizeObservation(plant), linear), "put it outside"),
        (lambda: tubegen.SafetyWrapper(wrappers.StickyAction(plant, 0.5), linear), "put it outside"),
        (lambda: tubegen.SafetyWrapper(Clipping(linear.problem, (-99, 99), acting="i4"), linear), "float32"),
        (lambda: tubegen.SafetyWrapper(Clipping(linear.problem, seeing="f2"), linear), "float32"),
    ]:
        with pytest.raises(tubegen.Error, match=message):
            call()
