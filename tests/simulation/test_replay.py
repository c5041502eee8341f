"""The closed loop in C is the closed loop in Python."""

import copy

import gymnasium
import numpy as np
import pytest

import tubegen
from tubegen.plants import LinearPlant, LoopPlant
from tubegen.simulation import comparison
from tubegen.simulation.replay import Script, play


def assert_compares_as_simulated(mpc, plant, monkeypatch):
    """A wrapper hides the plant's model, so that `compare` has to step it."""
    stepped = tubegen.compare({"it": mpc}, gymnasium.Wrapper(plant), 150, seeds=range(3), skip=5)["it"]
    monkeypatch.delattr(comparison, "simulate")
    for threads in (1, 2):
        replayed = tubegen.compare({"it": mpc}, plant, 150, seeds=range(3), skip=5, threads=threads)["it"]
        np.testing.assert_allclose(replayed.costs, stepped.costs, rtol=1e-7)
        assert replayed.violations == stepped.violations
    return stepped.violations


@pytest.mark.parametrize(("reference", "size"), [("printed", 0.04), ("held", 0.001)])
def test_a_problem_is_compared_in_c(linear, reference, size, monkeypatch):
    linear.update(m=[size] * 4)
    assert (assert_compares_as_simulated(linear, LinearPlant(reference), monkeypatch) > 0) == (size < 0.02)


@pytest.fixture(scope="module")
def oven():
    plant = tubegen.Plant(
        [[0.8, 0.0], [0.3, 0.6]],
        [[2.0], [0.0]],
        [[0, 1], [1, 0]],
        L=[0.2, 0.3],
        Bd=[0.0, 0.05],
        noise=0.05,
        measured_set=tubegen.Polytope.box(19, 21),
        operating_point=(1.0, (350.0, 80.0)),
        outputs=["outlet", "core"],
        unmeasured=["core"],
    )
    limits = {"output_limits": {"outlet": (347, 352)}, "input_limits": (0, 2), "move_limits": 0.2}
    weights = {"output_weights": {"outlet": 1}, "move_weights": 1, "input_weights": 0.1}
    loop = tubegen.Loop(name="oven", plant=plant, horizon=5, **weights, **limits)
    return loop, tubegen.compile(loop)


@pytest.mark.parametrize(
    ("changes", "setpoint"),
    [
        ({}, None),
        ({"noise": 1.0, "B": [[2.4], [0.0]], "operating_point": (1.1, (350.5, 80.0))}, {"outlet": 355}),
        ({"noise": None, "process_noise": 0.02, "sensor_noise": 0.1}, None),
    ],
    ids=["its model", "another plant", "sensor noise"],
)
def test_a_loop_is_compared_in_c(oven, changes, setpoint, monkeypatch):
    loop, control = oven
    plant = LoopPlant(control, loop.plant.replace(**changes), setpoint=setpoint)
    assert (assert_compares_as_simulated(control, plant, monkeypatch) > 0) == (setpoint is not None)


def test_a_plant_with_a_step_of_its_own_is_stepped(linear):
    class Free(LinearPlant):
        def step(self, action):
            state, _, *rest = super().step(action)
            return state, 0.0, *rest

    assert not tubegen.compare({"it": linear}, Free(), 20)["it"].costs.any()


def test_runs_restart_and_see_their_previews(linear):
    rng, problem = np.random.default_rng(0), linear.problem
    references = np.outer(np.repeat([0.5, -2.0, 1.0], 10), [1, 0, 0])
    offsets, starts = rng.uniform(-0.02, 0.02, (30, 2)), np.array([[0.0, 0.0], [1.5, 0.0]])
    script = Script(np.hstack([problem.A, problem.B]), offsets, references, starts, (0, 12), preview=4)
    played, state = play(copy.copy(linear), script), starts[0]
    for step in range(30):
        state = starts[1] if step == 12 else state
        solution = linear.solve(state, references[step : step + 4])
        np.testing.assert_allclose(played.stages[step], [*state, *solution.action], atol=1e-8)
        assert played.slack[step] == pytest.approx(solution.slack, abs=1e-8)
        state = problem.A @ state + problem.B @ solution.action + offsets[step]
    assert played.slack[12] > 0
