"""Changing a running loop: its limits, its parameters, and the copies that are made of it."""

import copy
import pickle
from functools import cache

import numpy as np
import plants
import pytest
import trials
from plants import built
from trials import World

import tubegen
from tubegen.loops.stored import loop_of

NARROW = {"output": {"air": (50, 70), "core": (None, 69)}, "input": (10, 80), "move": 2.1}
BUILDS = pytest.mark.parametrize("build", ["double", "single", "control only"])


@pytest.fixture(scope="module")
def controllers(tmp_path_factory):
    folder = tubegen.generate(plants.oven(), tmp_path_factory.mktemp("oven"), control_only=True)
    return {kind: built("oven", kind)[1] for kind in ("double", "single")} | {
        "control only": tubegen.load(folder)
    }


def _inputs(control, plant=None):
    """Along a run that presses on every limit."""
    world = World(plant or plants.oven().plant).start(control)
    return np.concatenate([world.follow(control, setpoint, 50).inputs for setpoint in (200, -100, 62)])


@cache
def _narrow_inputs():
    return _inputs(tubegen.compile(plants.oven(**{f"{kind}_limits": NARROW[kind] for kind in NARROW})))


@BUILDS
def test_new_limits_give_the_inputs_of_a_loop_generated_with_them(controllers, build):
    control = copy.copy(controllers[build])
    control.set_limits(**NARROW)
    assert _inputs(control) == pytest.approx(_narrow_inputs(), abs=0.05 if build == "single" else 1e-6)


@BUILDS
@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"output": {"air": (60, 60.1)}, "move": 1}, "no room.*air"),
        ({"output": {"air": (60, 70)}, "input": (0, 1)}, "no room.*(air|heater)"),
        ({"input": (5, 50), "move": 0}, "heater; give the largest change"),
        ({"move": 1, "output": (0, 70)}, "core; a limit cannot be added"),
        ({"move": np.inf}, "heater; a limit cannot be added or removed"),
        ({"input": (np.nan, 50)}, "nan for heater"),
        ({"input": (50, 5)}, "leave heater no room"),
        ({"output": {"aire": (50, 70)}}, "write 'air'"),
    ],
)
def test_refused_limits_change_nothing(controllers, build, limits, words):
    control = copy.copy(controllers[build])
    with pytest.raises(tubegen.Error, match=words):
        control.set_limits(**limits)
    assert str(control.limits) == str(controllers[build].limits)
    assert np.array_equal(_inputs(control), _inputs(copy.copy(controllers[build])))


def test_limits_that_close_in_on_a_running_loop_are_met_and_then_kept():
    loop, control = built("cart")
    world = World(loop.plant).start(control)
    world.follow(control, 0.9, 100)
    control.set_limits(output=(-10, -2), input=(-0.7, 0.7), move=0.2)
    run = world.follow(control, 0.9, 300)
    assert np.abs(run.inputs).max() <= 0.7
    assert set(run.statuses[100:]) == {"optimal"}
    assert run.outputs[100:].max() <= -2
    trials.stress(loop_of(control), control, np.array([-5.0, 0, 0, 0, 0]))


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda control: pickle.loads(pickle.dumps(control))]
)
def test_a_copy_goes_on_from_the_same_point_and_on_its_own(duplicate):
    loop, control = built("oven")
    control.set_limits(**NARROW)
    world = World(loop.plant).start(control)
    world.follow(control, 200, 7)
    twin, twin_world = duplicate(control), copy.copy(world)
    assert np.array_equal(world.follow(control, 200, 30).inputs, twin_world.follow(twin, 200, 30).inputs)
    assert twin.report.steps == 37


def test_a_loop_survives_pickling():
    loop = plants.oven(learn="move_weights")
    assert np.array_equal(pickle.loads(pickle.dumps(loop)).problem.H, loop.problem.H)


@pytest.mark.parametrize("noise", ["inside", "vertices"])
def test_a_simulated_plant_survives_pickling(noise):
    control = built("oven")[1]
    plant = tubegen.plants.LoopPlant(control, noise=noise)
    first, second = (
        tubegen.simulate(control, env, 5, seed=1) for env in (pickle.loads(pickle.dumps(plant)), plant)
    )
    assert np.array_equal(first.states, second.states)


def test_generating_from_a_controller_keeps_its_limits(tmp_path):
    control = built("oven")[1]
    control.set_limits(**NARROW)
    again = tubegen.load(tubegen.generate(control, tmp_path, control_only=True))
    assert str(again.limits) == str(control.limits)
    assert _inputs(again) == pytest.approx(_narrow_inputs(), abs=1e-6)


@cache
def _learning():
    return tubegen.compile(plants.oven(learn=("M", "m", "K", "output_weights", "move_weights")))


def test_an_updated_loop_keeps_its_promises_under_the_new_set_and_gain():
    control = copy.copy(_learning())
    present = control.parameters
    control.update(M=present["M"] * 2, m=present["m"] * 3, K=[[1, 0.2, 0.1, 0, 0.5, 0]], move_weights=[0.5])
    control.set_limits(move=9)
    loop = plants.oven(move_limits=9)
    loop = loop.replace(plant=loop.plant.replace(noise=0.3, measured_set=3))
    trials.stress(loop, control, np.zeros(7))
    world = World(loop.plant).start(control)
    world.e, world.d = np.array([0.2]), np.array([-2.0])
    assert world.follow(control, 65, 400).outputs[-1, 0] == pytest.approx(65, abs=1e-6)


def test_a_blob_carries_the_parameters_and_leaves_the_limits():
    control, other = copy.copy(_learning()), copy.copy(_learning())
    control.update(m=control.parameters["m"] * 1.5, output_weights=[3, 0])
    other.set_limits(**NARROW)
    other.load_blob(control.to_blob())
    control.set_limits(**NARROW)
    assert _inputs(other) == pytest.approx(_inputs(control), abs=1e-9)
    assert _inputs(other) != pytest.approx(_narrow_inputs(), abs=0.1)


def test_a_refused_update_names_a_signal_and_changes_nothing():
    control = copy.copy(_learning())
    with pytest.raises(tubegen.TubeError, match="air"):
        control.update(m=control.parameters["m"] * 100)
    assert np.array_equal(_inputs(control), _inputs(copy.copy(_learning())))
