"""What a loop promises while the plant is as stated: limits, no offset, and the reference's inputs."""

import copy
from functools import cache

import numpy as np
import plants
import pytest
import trials
from dense_loop import Model
from plants import Mix, built
from trials import World

import tubegen
from tubegen.loops.room import setpoint_ranges, signal_rooms

MIXES = {
    "dead time beyond the horizon": Mix(horizon=2, dead_time=4.5, measured=1, operating_point="on"),
    "no sensor, one side": Mix(2, 2, has_blind_output=True, has_one_sided_limit=True, noise="facets"),
    "more outputs, integrating": Mix(1, 3, 1.0, horizon=1, noise="vertices", input_weight=0.1),
    "more inputs, unstable": Mix(3, 1, 1.1, measured=2, has_real_units=True, operating_point="outside"),
    "process noise": Mix(2, 2, 1.0, dead_time=1, noise="process", has_blind_output=True, has_real_units=True),
    "no noise, spare input": Mix(2, 1, 1.0, noise="none", has_move_limits=False),
    "weights on spare inputs": Mix(3, 2, noise="process", has_real_units=True, input_weight=0.1),
}
NAMED = ("wood_berry", "shell", "cart", "oven", "heaters", "vessel")


@cache
def _case(name):
    if name in MIXES:
        loop, steady = plants.random_loop(MIXES[name], list(MIXES).index(name))
        return loop, tubegen.compile(loop), steady
    loop, control = built(name)
    model = Model(loop.plant)
    correction = trials.roomiest_correction(loop, model)
    return loop, control, model.steady(loop.problem.K, correction, model.corners.mean(axis=0))


@pytest.mark.parametrize("trial", trials.DOUBLE, ids=lambda trial: trial.__name__)
@pytest.mark.parametrize("name", [*NAMED, *MIXES])
def test_in_closed_loop(name, trial):
    loop, control, steady = _case(name)
    trial(loop, copy.copy(control), steady)


@pytest.mark.parametrize("trial", trials.SINGLE, ids=["stress", "compare", "offset"])
def test_in_single_precision(trial):
    trial(*built("oven", "single"), _case("oven")[2])


@pytest.mark.parametrize(
    ("seed", "precision"),
    [(1002, "double"), (1003, "single"), (1047, "single")],
    ids=["one plan is left", "inputs are rounded far from zero", "the predictor remembers rounding"],
)
def test_noise_on_the_edge_of_its_set_needs_no_slack_and_is_no_outlier(seed, precision):
    loop, steady = plants.random_loop(plants.random_mix(np.random.default_rng([seed, 1])), seed)
    trials.stress(loop, tubegen.compile(loop, precision), steady)


@pytest.mark.parametrize("name", ["wood_berry", "shell", "oven", "vessel"])
@pytest.mark.parametrize("side", [0, 1])
def test_a_stable_plant_reaches_a_setpoint_whose_steady_input_lies_on_a_limit(name, side):
    loop, control = built(name)
    u0, model = loop.plant.operating_point[0], Model(loop.plant)
    limits = u0 + 0.05 * (loop.input_limits - u0)
    control.set_limits(input=limits)
    setpoint = World(
        loop.plant, model.steady(0 * loop.problem.K, limits[side] - u0, 0 * model.corners[0])
    ).outputs
    run = World(loop.plant).start(control).follow(control, setpoint, 1500)
    assert set(run.statuses) == {"optimal"}
    assert (np.abs(run.outputs[-1] - setpoint) < 1e-6 * trials.output_spans(loop)).all()


@pytest.mark.parametrize("name", ["wood_berry", "shell", "cart", "oven", "vessel"])
@pytest.mark.parametrize("factor", [0.8, 1.2])
def test_a_gain_error_leaves_no_offset(name, factor):
    loop, control = built(name)
    model = Model(loop.plant)
    direction = model.y @ model.steady(
        loop.problem.K, np.diff(loop.input_limits, axis=0)[0], 0 * model.corners[0]
    )
    change = 0.02 * direction / np.abs(direction / trials.output_spans(loop)).max()
    world = World(loop.plant.replace(B=factor * loop.plant.B)).start(control)
    setpoint = world.outputs + change
    assert np.abs((world.follow(control, setpoint, 2000).outputs[-1] - setpoint) / change).max() < 1e-6


@pytest.mark.parametrize("name", ["cart", "oven", "dead time beyond the horizon"])
def test_both_ends_of_the_setpoint_range_are_held_and_little_more(name):
    loop, control, steady = _case(name)
    ends, span = setpoint_ranges(loop, loop.problem), trials.output_spans(loop)[0]
    for end, outward in zip(ends, (-1, 1), strict=True):
        world = trials.settle(loop, control := copy.copy(control), steady)
        assert abs(world.follow(control, end, 1500).outputs[-1, 0] - end[0]) < 1e-6 * span
        beyond = end + outward * span
        assert outward * (world.follow(control, beyond, 300).outputs[-1, 0] - beyond[0]) < 0


def test_the_column_holds_the_nearest_point_to_a_setpoint_beyond_its_limit():
    loop, control = built("wood_berry")
    run = World(loop.plant).start(control).follow(control, [3, -1], 600)
    assert run.outputs[-1] == pytest.approx([1.4, -0.999], abs=5e-4)
    assert not loop.problem.K.any()


def test_the_fractionator_reaches_its_setpoint():
    loop, control = built("shell")
    run = World(loop.plant).start(control).follow(control, [0.2, 0.2, 0.1], 900)
    assert run.outputs[-1] == pytest.approx([0.2, 0.2, 0.1], abs=1e-6)


@pytest.mark.parametrize(("horizon", "steps"), [(3, 165), (20, 109)])
def test_the_cart_crosses_many_horizons_as_fast_as_the_prototype(horizon, steps):
    loop = plants.cart(horizon)
    control, world = tubegen.compile(loop), World(loop.plant, np.array([-20.0, 0, 0, 0, 0]))
    run = world.start(control).follow(control, 0.5, 300)
    assert set(run.statuses) == {"optimal"}
    assert np.abs(run.outputs[steps + 1 :] - 0.5).max() < 0.05


def _lab_temperatures(setpoint):
    lab, control, readings = plants.Lab(1), built("heaters")[1], []
    control.start(lab.read(), 0)
    for _ in range(500):
        readings.append(lab.read())
        lab.apply(control.step(readings[-1], setpoint))
    return np.array(readings)


def test_the_identified_heaters_leave_no_offset_and_stay_just_under_their_limit():
    assert _lab_temperatures([45, 40])[200:].mean(axis=0) == pytest.approx([45, 40], abs=0.02)
    pushed = _lab_temperatures([60, 45])
    assert pushed.max() <= 50
    assert pushed[200:, 0].mean() > 49.4


def test_the_back_offs_of_ji_et_al():
    names = {"outputs": ["sum", "x1", "x2"], "unmeasured": ["x1", "x2"]}
    noise = {"process_noise": 0.25, "sensor_noise": 0.25}
    plant = tubegen.Plant([[1, 1], [0, 1]], [1, 1], [[1, 1], [1, 0], [0, 1]], L=[1, 1], **names, **noise)
    limits = {"output_limits": {"x1": (-50, 50), "x2": (-50, 50)}, "input_limits": (-9, 9)}
    loop = tubegen.Loop(
        name="ji", plant=plant, horizon=5, output_weights={"sum": 1}, move_weights=1, **limits
    )
    rooms = signal_rooms(loop, loop.problem.replace(K=[[0.6136, 0.9962, 0, 0]]))
    assert [room.signal for room in rooms] == ["x1", "x2", "u1"]
    for side in ("lower_back_off", "upper_back_off"):
        assert [getattr(room, side) for room in rooms] == pytest.approx([3.352, 4.5, 3.884], abs=5e-4)
