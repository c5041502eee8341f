"""Starting, and steps at which something is missing, wild or outside its limits."""

import copy

import numpy as np
import pytest
from plants import built
from trials import World, assert_allowed, output_spans

import tubegen

PRECISIONS = pytest.mark.parametrize("precision", ["double", "single"])


@pytest.mark.parametrize(
    ("name", "y", "u", "measured", "setpoint"),
    [
        ("wood_berry", [0.3, -0.2], [0.02, 0.01], None, [0.3, -0.2]),  # not what the model makes of u
        ("cart", -3, 0, None, -3),
        ("cart", -3, 0.001, None, -3),  # a slope that the model lacks
        ("oven", 66, 50, 21.5, 66),
        ("vessel", 1.01e5, 1.1e-3, None, 1.01e5),
    ],
)
def test_starting_is_bumpless_and_forgets_the_past(name, y, u, measured, setpoint):
    loop, control = built(name)
    World(loop.plant).start(control).follow(control, loop.output_limits[1], 20)
    control.start(y, u, measured)
    assert (control.status, control.report.steps) == (None, 0)
    for _ in range(30):
        assert control.step(y, setpoint, measured) == pytest.approx(u, rel=1e-9, abs=1e-12)


def test_starting_is_bumpless_when_only_the_first_step_brings_the_measured_disturbance():
    control = built("oven")[1]
    control.start(65.75, 50)  # the model's rest in a room at 21.5
    assert [control.step(65.75, 65.75, 21.5)[0] for _ in range(30)] == pytest.approx([50] * 30, abs=1e-9)
    assert control.report.outliers == 0


def test_a_disturbance_that_arrives_after_the_start_is_met_at_once():
    control, told = built("oven")[1], built("oven")[1]
    control.start(65, 50), told.start(65, 50, 20)
    assert control.step(65, 65, 21.5) == told.step(65, 65, 21.5) < 50


def test_a_loop_that_nobody_started_rests_where_it_finds_the_plant():
    assert built("oven")[1].step(66, 66, 21, applied=50) == pytest.approx(50)
    assert built("cart")[1].step(-3, -3) == pytest.approx(0)


@PRECISIONS
@pytest.mark.parametrize("fault", [np.nan, np.inf, -np.inf, 1e30, -9.9e37, 1e300])
def test_a_missing_or_wild_value_is_bridged_by_prediction(fault, precision):
    loop, control = built("oven", precision)
    world = World(loop.plant)
    world.e = np.array([0.1])
    world.start(control)
    sighted = copy.copy(control)
    for k in range(30):
        y, d = fault if k % 3 else world.readings, fault if k % 10 == 1 else 20
        u = control.step(y, 70, d)
        assert u == pytest.approx(
            sighted.step(world.readings, 70, 20), abs=1e-3 if precision == "single" else 1e-9
        )
        assert control.status == ("bridged" if k % 3 or k % 10 == 1 else "optimal")
        assert control.report.outputs == pytest.approx(world.outputs, abs=1e-3)
        world.apply(u)
    assert (control.report.steps, control.report.missing_readings, control.report.outliers) == (30, 23, 0)


def test_one_missing_sensor_leaves_the_other_in_use():
    control = built("wood_berry")[1]
    control.start(0, 0)
    control.step([np.nan, 0.05], 0)
    assert list(control.report.innovation) == [0, 0.05]
    assert (control.status, control.report.missing_readings) == ("bridged", 1)


@PRECISIONS
@pytest.mark.parametrize(("y", "d", "count"), [(60.2, 22, 0), (59.8, 18, 0), (60.201, 20, 1), (60, 22.01, 1)])
def test_only_what_lies_outside_the_sets_is_an_outlier(y, d, count, precision):
    control = built("oven", precision)[1]
    control.start(60, 40, 20)
    control.step(y, 60, d)
    assert (control.report.outliers, control.report.is_outlier) == (count, bool(count))


def test_the_predictor_follows_what_was_applied():
    loop, control = built("oven")
    world = World(loop.plant).start(control)
    for stuck in [47.0] * 10 + [30.0] * 10:
        u = control.step(world.readings, 75, 20, applied=world.u)
        assert u == pytest.approx(world.u + 7.3)
        assert control.report.innovation == pytest.approx(0, abs=1e-12)
        world.apply(np.array([stuck]))


@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_a_missing_setpoint_or_applied_input_is_reported_and_the_last_one_holds(fault):
    control, sound = built("oven")[1], built("oven")[1]
    for each in (control, sound):
        each.start(60, 40, 20), each.step(60, 62, 20)
    for told in (
        {"setpoint": fault},
        {"setpoint": [[62, 62], [fault, 62]]},
        {"setpoint": 62, "applied": fault},
    ):
        assert control.step(60, measured=20, **told) == sound.step(60, 62, 20)
        assert control.status == "invalid_input"


@PRECISIONS
@pytest.mark.parametrize("setpoint", [1e3, 1e9, 1e30])
def test_no_setpoint_is_so_far_off_that_it_breaks_a_limit(setpoint, precision):
    loop, control = built("oven", precision)
    run = World(loop.plant).start(control).follow(control, setpoint, 100)
    assert set(run.statuses) == {"optimal"}
    assert (run.outputs <= loop.output_limits[1]).all()
    assert run.outputs[-1, 1] > 77


@pytest.mark.parametrize(("name", "precision"), [("cart", "double"), ("oven", "double"), ("oven", "single")])
def test_whatever_a_step_is_told_its_input_is_allowed_and_the_loop_recovers(name, precision):
    (loop, control), rng = built(name, precision), np.random.default_rng(0)
    world = World(loop.plant).start(control)
    rest, last = world.outputs, world.u

    def garbage(usual):
        sizes = rng.choice([0, 1, 1e2, 1e5, 1e7, 1e30, np.inf, np.nan], len(usual))
        return usual + sizes * rng.choice([-1, 1], len(usual))

    for _ in range(400):
        u = control.step(garbage(world.readings), garbage(rest), garbage(world.measured))
        assert_allowed(loop, last, last := u)
    for _ in range(400):  # the plant was on manual all along
        control.step(world.readings, rest, world.measured, applied=world.u)
    assert control.status == "optimal"
    assert world.follow(control, rest, 200).outputs[-1] == pytest.approx(rest, abs=1e-3)


@PRECISIONS
def test_the_limits_of_an_input_win_over_its_move_limit(precision):
    control = built("oven", precision)[1]
    control.start(60, 130, 20)
    assert control.step(60, 60, 20) == 100
    assert control.step(60, 60, 20, applied=-50) == 0
    assert control.status == "relaxed"


def test_a_move_limit_holds_exactly_from_an_input_that_rounding_would_lose():
    control = built("oven", "single")[1]
    control.set_limits(input=(-1, 100), move=0.5)
    control.start(60, -(2.0**-30), 20)
    assert control.override(100)[0] + 2.0**-30 <= 0.5


def _assert_comes_to_rest(loop, control, world):
    rest, first = loop.plant.operating_point[1], world.u
    run = world.start(control).follow(control, rest, 900)
    for last, u in zip([first, *run.inputs], run.inputs, strict=False):
        assert_allowed(loop, last, u)
    assert set(run.statuses[-400:]) == {"optimal"}
    assert (np.abs(run.outputs[-100:] - rest) < 1e-5 * output_spans(loop)).all()
    return run


@pytest.mark.parametrize("state", [[5, 0], [0.9, 3], [-40, -2]])
def test_a_cart_that_starts_outside_its_limits_or_too_fast_comes_to_rest(state):
    loop, control = built("cart")
    assert (
        "relaxed"
        in _assert_comes_to_rest(loop, control, World(loop.plant, np.array([*state, 0, 0, 0.0]))).statuses
    )


@pytest.mark.parametrize(
    ("name", "precision", "u"),
    [
        ("oven", "double", 160),
        ("oven", "single", -30),
        ("wood_berry", "double", [0.5, -0.5]),
        ("vessel", "double", 0),
    ],
)
def test_from_a_rest_outside_the_limits_the_loop_comes_back(name, precision, u):
    loop, control = built(name, precision)
    world = World(loop.plant)
    for _ in range(600):
        world.apply(u + 0 * world.u)
    assert _assert_comes_to_rest(loop, control, world).statuses[0] == "relaxed"


@pytest.mark.parametrize(("pole", "u"), [(0.95, 1.0), (1.0, 0.0)])
def test_an_inverse_response_longer_than_the_horizon_does_not_trap_the_loop_outside_its_limits(pole, u):
    plant = tubegen.Plant(np.diag([pole, 0.5]), [0.1, -0.3], [1, 1], noise=0.01)
    limits = {"output_limits": (-1, 1), "input_limits": (-1, 1), "move_limits": 0.2}
    loop = tubegen.Loop(name="drum", plant=plant, horizon=3, output_weights=1, move_weights=1, **limits)
    _assert_comes_to_rest(loop, tubegen.compile(loop), World(plant, np.array([2, -0.6 * u, 0, u, u])))


def test_readings_outside_the_limits_that_the_model_does_not_explain_are_outliers():
    loop, control = built("oven")
    _assert_comes_to_rest(loop, control, World(loop.plant, np.array([60.0, 80, 0, 0, 0, 0, 0])))
    assert control.report.outliers > 0
