"""The gains that a loop finds for itself."""

import numpy as np
import plants
import pytest
from plants import Mix
from trials import World

import tubegen
from tubegen.loops.room import signal_rooms
from tubegen.problem.control import spectral_radius


@pytest.mark.parametrize("seed", range(12))
def test_limits_that_a_plain_regulator_only_just_meets_are_not_refused(seed):
    loop = plants.random_loop(plants.random_mix(np.random.default_rng([seed, 1])), seed, (1.05, 1.3))[0]
    assert max(room.share for room in signal_rooms(loop, loop.problem)) < 1


def test_a_spare_input_does_not_make_the_feedback_slow():
    problem = plants.random_loop(Mix(3, 1, 1.0, noise="none"), 0)[0].problem
    assert spectral_radius(problem.A - problem.B @ problem.K) < 0.99


def test_a_stable_plant_gets_feedback_only_where_it_needs_it():
    assert not plants.oven().problem.K.any()
    assert plants.oven(output_limits={"air": (59.2, 60.8)}, move_limits=None).problem.K.any()


def test_an_operating_point_right_at_a_limit_does_not_starve_the_other_limits():
    loop = plants.cart().replace(output_limits=(None, 1e-9))
    assert max(room.share for room in signal_rooms(loop, loop.problem)) < 0.5


@pytest.mark.parametrize("factor", [0.8, 1.2])
def test_the_default_predictor_copes_with_a_gain_error(factor):
    loop = plants.cart(L=None)
    control = tubegen.compile(loop)
    run = World(loop.plant.replace(B=factor * loop.plant.B)).start(control).follow(control, -2, 600)
    assert run.outputs[-1] == pytest.approx(-2, abs=1e-6)


@pytest.mark.parametrize("noise", ["box", "process"])
def test_the_default_predictor_is_the_same_in_any_units(noise):
    plant = plants.random_loop(Mix(2, 2, 1.1, noise=noise), 0)[0].plant
    x, y = np.geomspace(1e-3, 1e4, len(plant.A)), np.array([1e5, 1e-3])
    sets = {"noise": y, "sensor_noise": y, "process_noise": x}
    scaled = {
        key: units * stated.bounding_box[1] for key, units in sets.items() if (stated := getattr(plant, key))
    }
    other = tubegen.Plant(x[:, None] * plant.A / x, x[:, None] * plant.B, y[:, None] * plant.C / x, **scaled)
    assert pytest.approx(plant.L, rel=1e-6) == other.L / x[:, None] * y
