"""The ways to state a plant and a loop, and the errors for those that cannot be controlled."""

import re

import numpy as np
import plants
import pytest
import scipy.signal
from trials import World

import tubegen
from tubegen.arrays import as_json
from tubegen.loops.stored import _plain

INF, TWO_LEVELS = (
    np.inf,
    {
        "A": 0.5 * np.eye(2),
        "B": np.eye(2),
        "C": np.eye(2),
        "inputs": ["pump", "valve"],
        "outputs": ["top", "low"],
    },
)


def _plant(**changes):
    return tubegen.Plant(
        **{"A": 0.9, "B": 0.1, "C": 1, "noise": 0.1, "inputs": "pump", "outputs": "level"} | changes
    )


def _loop(plant=None, **changes):
    stated = {"name": "tank", "horizon": 5, "output_weights": 1, "move_weights": 1}
    return tubegen.Loop(plant=_plant(**plant or {}), **stated | changes)


def _assert_refused(words, call, *arguments, **others):
    with pytest.raises(tubegen.Error, match=words) as refusal:
        call(*arguments, **others)
    assert isinstance(refusal.value, ValueError)
    assert not re.search(
        r"\bK\b|\bH\b|terminal|state\[|model state|fit_gain|constraint \d", str(refusal.value)
    )


@pytest.mark.parametrize(
    "limits",
    [
        ([-1, -INF], [2, 3]),
        np.array([[-1, -INF], [2, 3]]),
        ([-1, None], (2, 3)),
        ({"top": -1}, {"low": 3, "top": 2}),
        {"top": (-1, 2), "low": [None, 3]},
        {"top": {"lower": -1, "upper": 2}, "low": {"upper": 3}},
    ],
)
def test_ways_to_give_limits(limits):
    assert _loop(TWO_LEVELS, output_limits=limits).output_limits.tolist() == [[-1, -INF], [2, 3]]


@pytest.mark.parametrize("moves", [[1, INF], (1, None), {"pump": 1}, {"pump": 1, "valve": None}])
def test_ways_to_give_move_limits(moves):
    assert _loop(TWO_LEVELS, move_limits=moves).move_limits.tolist() == [1, INF]


@pytest.mark.parametrize(
    "changes",
    [
        {"operating_point": np.array([[1, 1], [2, 0]])},
        {"operating_point": {"pump": 1, "valve": 1, "top": 2}},
        {"operating_point": (1, {"top": 2})},
        {
            "inputs": np.array(["pump", "valve"]),
            "outputs": dict.fromkeys(["top", "low"]).keys(),
            "unmeasured": None,
        },
        {"noise": tubegen.Polytope.box(-0.1, 0.1)},
        {"noise": {"low": 0.1, "top": 0.1}},
    ],
)
def test_ways_to_state_one_plant(changes):
    stated = TWO_LEVELS | {"operating_point": ([1, 1], [2, 0])}
    assert as_json(_plain(_plant(**stated | changes))) == as_json(_plain(_plant(**stated)))


def test_ways_to_give_a_step_its_signals():
    def step(*told):
        control = plants.built("wood_berry")[1]
        control.start(0, 0)
        return control.step(*told).tolist()

    wanted = step(np.array([0.0, 0.01]), np.array([[0, 0.02], [0.01, 0.02]]))
    assert step({"bottom": 0.01, "top": 0}, {"top": [0, 0.01], "bottom": 0.02}) == wanted
    assert step((0, 0.01), [[0, 0.02]] + [[0.01, 0.02]] * 99) == pytest.approx(wanted, abs=1e-15)
    assert step(np.array([0, 9, 0.01])[::2], np.array([[0, 0.01], [0.02, 0.02]]).T) == wanted


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (TWO_LEVELS | {"A": np.diag([0.5, 1]), "unmeasured": "low"}, "not detectable.*put a sensor on low"),
        (TWO_LEVELS | {"A": np.diag([0.5, 1.1]), "B": [[1, 1], [0, 0]]}, "moves low.*add an input"),
        ({"L": 3}, "Check the sign of L"),
        ({"B": [[1, 2], [3, 4]]}, "B has shape"),
        ({"A": None}, "A must hold real numbers"),
        ({"noise": (-1, 1)}, "level.*half-widths"),
        ({"noise": tubegen.Polytope([[1]], [1])}, "does not bound level"),
        ({"sensor_noise": 1}, "not both"),
        ({"Bd": 1, "measured": "draw"}, "draw can take any value; give measured_set"),
        ({"measured": np.array(["a", "b"])}, "give Bd"),
        ({"unmeasured": "level"}, "no output has a sensor"),
        ({"unmeasured": "levl"}, "write 'level'"),
        ({"inputs": 3}, "inputs must be a name"),
        ({"inputs": "level"}, "a name of its own"),
        ({"operating_point": {"pmp": 1}}, "write 'pump'"),
        ({"operating_point": (0, np.nan)}, "nan for level"),
    ],
)
def test_a_wrong_plant_is_refused_in_its_own_words(changes, words):
    _assert_refused(words, _plant, **changes)


def test_a_misspelt_argument_of_a_system_is_refused():
    _assert_refused("write 'noise'", tubegen.Plant.from_system, scipy.signal.lti(1, [1, 1]), 1, noize=1)


@pytest.mark.parametrize(
    ("plant", "changes", "words"),
    [
        ({}, {"output_limits": (-0.05, 0.05)}, "level needs a range of 0.204.*Widen"),
        ({}, {"output_limits": (5, 6), "input_limits": (-1, 1)}, "level and pump.*Widen"),
        ({"A": 1}, {"input_limits": (1, 2)}, "limits of pump.*operating point"),
        ({"A": 1.5}, {"move_limits": 0.01}, "the move of pump needs"),
        ({"A": 1, "Bd": 0.1, "measured_set": 2}, {"input_limits": (-1, 1)}, "pump needs.*measured_set"),
        ({}, {"output_limits": (1, -1)}, "leave level no room"),
        ({}, {"output_limits": 5}, "must be a pair"),
        ({}, {"output_limits": {"levl": (0, 1)}}, "write 'level'"),
        ({}, {"output_limits": {"level": {"max": 1}}}, "lower, upper"),
        (TWO_LEVELS, {"input_limits": [(0, 100), (0, 100)]}, "leave pump no room.*by name"),
        ({}, {"move_limits": 0}, "0 for pump"),
        ({}, {"output_weights": -1}, "-1 for level"),
        (TWO_LEVELS, {"output_weights": np.eye(2)}, "one number for each of: top, low"),
        ({"B": 0}, {"move_weights": 0}, "does not depend on pump"),
        ({"B": [[1, 1]], "inputs": ["a", "b"]}, {"move_weights": 0}, "does not determine a, b.*move_weights"),
        ({}, {"horizon": 2.5}, "horizon must be a whole number"),
        ({}, {"bias_rate": 2}, "between 0 and 1"),
        ({"noise": None}, {"learn": "m"}, "no noise"),
    ],
)
def test_a_wrong_loop_is_refused_in_its_own_words(plant, changes, words):
    _assert_refused(words, lambda: _loop(plant, **changes).problem)


@pytest.mark.parametrize(
    ("call", "arguments", "words"),
    [
        ("start", ([1, 2], 1), "one number for each of: air"),
        ("start", (np.nan, 1), "nan for air"),
        ("start", (1e30, 1), "check its unit"),
        ("step", (60, [1, 2, 3], 20), "air, core"),
        ("step", (60, {"air": 61}, 20), "lacks core"),
        ("step", ("60", 60, 20), "y must hold real numbers"),
        ("step", (60, 60), "give measured.*room"),
        ("step", (60, 60, 20, [1, 2]), "heater"),
    ],
)
def test_a_wrong_call_changes_nothing(call, arguments, words):
    (loop, control), spared = plants.built("oven"), plants.built("oven")[1]
    for each in (control, spared):
        World(loop.plant).start(each).follow(each, 63, 3)
    _assert_refused(words, getattr(control, call), *arguments)
    assert control.step(61, 63, 20) == spared.step(61, 63, 20)
    assert control.report.steps == 4


def test_a_replay_finds_the_first_state_although_readings_are_missing():
    plant, inputs = plants.cart().plant, np.sin(np.arange(40.0))
    world, readings = World(plant, np.array([3.0, -1, 0, 0, 0])), np.empty(40)
    for step, u in enumerate(inputs):
        readings[step] = np.nan if step % 5 == 1 else world.readings[0]
        world.apply(np.array([u]))
    states, innovations = plant.replay(inputs, readings)
    assert states[0] == pytest.approx([3, -1])
    assert innovations == pytest.approx(0, abs=1e-9)
