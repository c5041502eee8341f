"""Problem files that state a loop."""

import numpy as np
import plants
import pytest
import scipy.signal
from plants import Mix

import tubegen
from tubegen.loops.stored import restored_loop, stored_loop

HEAD = """
name = "tank"
horizon = 5
output_weights = 1
move_weights = { valve = 0.1 }

[limits]
level = { lower = 0, upper = 4 }
valve = { lower = 0, upper = 100, move = 5 }

[plant]
sampling_time = 2
inputs = ["valve"]
outputs = ["level"]
measured = ["draw"]
operating_point = { valve = 50, level = 2, draw = 10 }
noise = 0.01
measured_set = { lower = { draw = 9 }, upper = { draw = 12 } }
"""
PAIRS = """
[[plant.pairs]]
input = "valve"
output = "level"
gain = 0.05
lags = [20, 5]
dead_time = 3

[[plant.pairs]]
input = "draw"
output = "level"
gain = -0.1
lags = 20
"""
MATRICES = """
continuous = true
A = [[-0.05, 0.05], [0, -0.2]]
B = [[0], [0.01]]
Bd = [[-0.005], [0]]
C = [[1, 0]]
delays = [3, 0]
"""


def _read(folder, text):
    (folder / "loop.toml").write_text(text, encoding="utf-8")
    return tubegen.Loop.from_file(folder / "loop.toml")


def _assert_is_the_tank(loop):
    times, ones = 2.0 * np.arange(30), np.ones(30)
    late = np.maximum(times - 3, 0)
    by_valve = 0.05 * (1 - (20 * np.exp(-late / 20) - 5 * np.exp(-late / 5)) / 15)
    by_draw = -0.1 * (1 - np.exp(-times / 20))
    predicted = loop.plant.predict(60 * ones, np.nan * ones, measured=11 * ones)
    assert predicted[:, 0] == pytest.approx(2 + 10 * by_valve + by_draw, abs=1e-12)
    assert np.ravel(loop.plant.measured_set.bounding_box).tolist() == [9, 12]
    assert [*loop.output_limits[:, 0], *loop.input_limits[:, 0], *loop.move_limits] == [0, 4, 0, 100, 5]


@pytest.mark.parametrize(
    "model", [PAIRS, MATRICES, MATRICES.replace("[[0], [0.01]]", "[0, 0.01]").replace("[[1, 0]]", "[1, 0]")]
)
def test_pairs_and_continuous_matrices_give_the_exact_samples(model, tmp_path):
    _assert_is_the_tank(_read(tmp_path, HEAD + model))


def test_matrices_may_be_in_files(tmp_path):
    text = HEAD + "continuous = true\ndelays = [3, 0]\n"
    for key, rows in {"A": "-0.05,0.05\n0,-0.2", "B": "0\n0.01", "Bd": "-0.005,0", "C": "1\n0"}.items():
        (tmp_path / f"{key}.csv").write_text(rows)
        text += f'{key} = "{key}.csv"\n'
    _assert_is_the_tank(_read(tmp_path, text))


def test_a_system_in_python_is_the_same_tank(tmp_path):
    loop = _read(tmp_path, HEAD + PAIRS)
    system = scipy.signal.lti([[-0.05, 0.05], [0, -0.2]], [[0, -0.005], [0.01, 0]], [[1, 0]], [[0, 0]])
    plant = tubegen.Plant.from_system(
        system,
        2,
        [3, 0],
        inputs="valve",
        measured=np.array(["draw"]),
        operating_point={"valve": 50, "y1": 2},
        measured_point=10,
        measured_set=tubegen.Polytope.box(9, 12),
    )
    _assert_is_the_tank(loop.replace(plant=plant))


def _named(inputs, outputs, measured):
    loop = plants.oven()
    return loop.replace(
        plant=loop.plant.replace(inputs=inputs, outputs=outputs, measured=measured, unmeasured=outputs[1])
    )


@pytest.mark.parametrize(
    "make",
    [
        plants.cart,
        plants.vessel,
        lambda: plants.oven(learn=("m", "move_weights"), discount=0.9, bias_rate=0.3, input_weights=0.01),
        lambda: _named(['"a" \\ #'], ["lower", "°C */"], ["upper"]),
        lambda: _named(["name"], ["M", "plant"], ["vertices"]),
        lambda: _named(["move"], ["a.b", "1"], ["[x] = 'y'"]),
        *(
            lambda noise=noise: plants.random_loop(
                Mix(2, 3, 1.0, noise=noise, measured=1, has_blind_output=True), 0
            )[0]
            for noise in ("vertices", "facets", "process", "none")
        ),
    ],
)
def test_a_written_or_stored_loop_reads_back_exactly(make, tmp_path):
    loop = make()
    assert stored_loop(tubegen.Loop.from_file(loop.to_file(tmp_path / "loop.toml"))) == stored_loop(loop)
    assert stored_loop(restored_loop(stored_loop(loop))) == stored_loop(loop)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("level = { lower", "levl = { lower", "write 'level'"),
        ("upper = 4", "upper = 4, move = 1", "limits.level has the unknown key 'move'"),
        ("upper = 4", "upper = -4", "leave level no room"),
        ("{ lower = 0, upper = 4 }", "[0, 4]", "limits.level must be a table"),
        ("[limits]", "[limits]\nbias_rate = 0.2", "move it above"),
        ("noise = 0.01", "noise = [-0.01, 0.01]", "half-widths"),
        ("noise = 0.01", "process_noise = 0.01", "give noise instead"),
        ("measured_set", "# measured_set", "draw can take any value"),
        ("lower = { draw = 9 }", "lower = { draw = 13 }", "measured_set.*draw"),
        ('input = "draw"', 'input = "drw"', "draw"),
        ("gain = 0.05", 'gain = "0.05"', "gain.*valve"),
        ("lags = 20", "lags = -20", "draw"),
        ("dead_time = 3", "dead_time = -3", "valve"),
        ("dead_time = 3", "delay = 3", "dead_time"),
        ('outputs = ["level"]', "outputs = []", "outputs"),
        ('outputs = ["level"]', 'outputs = ["valve"]', "a name of its own"),
        ("sampling_time = 2", "", "lacks sampling_time"),
    ],
)
def test_a_slip_names_the_file_the_place_and_the_cure(old, new, words, tmp_path):
    with pytest.raises(tubegen.Error, match=f"loop.toml: .*{words}"):
        _read(tmp_path, (HEAD + PAIRS).replace(old, new))
