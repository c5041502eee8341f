"""The MEX gateway and its class, under Octave."""

import zipfile

import numpy as np
import pytest
import scipy.io
from exported import (
    AWKWARD,
    awkward_replay,
    closed_loop,
    oven,
    run_commands,
    snippets,
    stepping,
    tuned_cart,
    tuned_oven,
)

import tubegen
from tools import require, run

REFUSAL = """
function message = refusal(call)
    message = '';
    try, call(); catch failure, message = failure.message; end
end
"""


def octave(folder, script, **given):
    """Returns what the script put into the structure `found`."""
    scipy.io.savemat(folder / "given.mat", given)
    (folder / "script.m").write_text(
        f"load given.mat\n{REFUSAL}\n{script}\nsave -v7 found.mat -struct found\n"
    )
    run(folder, "octave-cli", "--norc", "--no-history", "script.m")
    return scipy.io.loadmat(folder / "found.mat", simplify_cells=True)


def built(controller, folder, name):
    require("octave-cli", "mkoctfile")
    tubegen.export(controller, folder, "mex")
    run(folder, "octave-cli", "--norc", "--no-history", "--eval", f"{name}_build")
    return folder


def queries_of(steps):
    return {
        name: np.array([getattr(step, name) for step in steps])
        for name in ("readings", "setpoint", "measured")
    }


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return built(tuned_oven(), tmp_path_factory.mktemp("mex") / "it's an oven", "oven")


@pytest.mark.long
def test_two_objects_each_equal_python(folder):
    steps, control = closed_loop(oven().plant, stepping(tuned_oven())), tuned_oven()
    script = """
    first = oven_controller(); second = oven_controller();
    second.start(58, int32(35), 21);
    second.set_limits(struct('output_upper', [66, 78], 'move', 3));
    for k = 1:rows(readings)
        [found.inputs(k), found.statuses{k}] = first.step(readings(k), setpoint(k, :), measured(k));
        found.previewed(k) = second.step(readings(k), setpoint(k:end, :), measured(k:end), 40);
    end
    found.limits = second.limits(); found.report = first.report();
    """
    given = queries_of(steps)
    found = octave(folder, script, **given)
    np.testing.assert_allclose(found["inputs"], [step.input[0] for step in steps], rtol=0, atol=1e-9)
    assert list(found["statuses"]) == [step.status for step in steps]
    control.start(58, 35, 21)
    control.set_limits(output=(None, [66, 78]), move=3)
    expected = [
        control.step(step.readings, given["setpoint"][k:], given["measured"][k:], 40)[0]
        for k, step in enumerate(steps)
    ]
    np.testing.assert_allclose(found["previewed"], expected, rtol=0, atol=1e-9)
    assert (list(found["limits"]["output_lower"]), found["limits"]["move"]) == ([45, -np.inf], 3)
    assert (found["report"]["steps"], found["report"]["missing_readings"]) == (len(steps), 1)


@pytest.mark.long
def test_wrong_calls_are_explained_and_change_nothing(folder):
    calls = {
        "control.step([60, 60], 60, 20)": "y needs one real number for each of: air",
        "control.step(60, [1, 2, 3], 20)": "setpoint needs one real number for each of: air, core",
        "control.step('a', 60, 20)": "y needs",
        "control.step(60i, 60, 20)": "y needs",
        "control.step(60, 60)": "measured needs one real number for each of: room",
        "control.start(NaN, 40)": "NaN or infinity",
        "control.set_limits(struct('move', 1, 'output_upper', [45.01, 78]))": "the tube does not fit",
        "control.set_limits(struct('moves', 1))": "fields from: output_lower",
        "oven_mex()": "no such command",
        "oven_mex('step', state)": "no such command",
        "oven_mex('get_limits', 0 * state)": "another controller",
        "oven_mex('get_limits', state(1:100))": "another controller",
        "oven_mex('get_limits', [state(1:end - 1); bitxor(state(end), 1)])": "is damaged",
        "oven_mex('step', [state(1:99); 255 - state(100:end)], 60, [60; 60], 20, [])": "is damaged",
        "oven_mex('start', state, single(60), 40, [])": "real double array",
        "oven_mex('start', state, [], 40, [])": "is empty",
    }
    script = "control = oven_controller(); state = oven_mex('init', []); found.messages = {};\n"
    script += "".join(f"found.messages{{end + 1}} = refusal(@() {call});\n" for call in calls)
    found = octave(folder, script + "found.input = control.step(60, 80, 20);")
    for message, expected in zip(found["messages"], calls.values(), strict=True):
        assert expected in message
    assert found["input"] == pytest.approx(tuned_oven().step(60, 80, 20)[0], abs=1e-9)


@pytest.mark.long
def test_a_tuned_problem(tmp_path):
    mpc, preview = tuned_cart(), [[0, 0, 0], [0.5, 0, 0]]
    script = """
    mpc = cart_controller();
    [found.action, found.status, found.value] = mpc.solve([0.9; 0.5]);
    found.previewed = mpc.solve([0.1, 0], preview);
    found.refused = refusal(@() mpc.solve([NaN, 0]));
    found.too_short = {refusal(@() mpc.solve(0.1)), refusal(@() mpc.solve([0.1, 0], 1))};
    """
    found, expected = octave(built(mpc, tmp_path, "cart"), script, preview=preview), mpc.solve([0.9, 0.5])
    assert (found["action"], found["value"]) == pytest.approx((expected.action[0], expected.value), abs=1e-9)
    assert found["status"] == expected.status
    assert found["previewed"] == pytest.approx(mpc.act([0.1, 0], preview)[0], abs=1e-9)
    assert "invalid_input" in found["refused"]
    assert [message.split(" needs")[0] for message in found["too_short"]] == ["state", "reference"]


@pytest.mark.long
def test_a_gateway_of_an_earlier_export_is_refused_until_it_is_rebuilt(tmp_path):
    built(oven(), tmp_path, "oven")
    tubegen.export(oven(input_limits=(0, 70)), tmp_path, "mex")
    tubegen.export(oven(), tmp_path / "later", "mex")
    script = """
    found.stale = refusal(@() oven_controller());
    oven_build
    control = oven_controller();
    found.limits = control.limits();
    copyfile('later/mex/gateway.c', 'mex');
    found.loaded = refusal(@() oven_controller());
    delete(['oven_mex.', mexext()]); mkdir('oven_mex'); rehash();
    found.absent = refusal(@() oven_controller());
    """
    found = octave(tmp_path, script)
    assert "last export; run oven_build" in found["stale"]
    assert found["limits"]["input_upper"] == 70
    assert found["loaded"] == found["stale"]
    assert "not built" in found["absent"]


@pytest.mark.long
def test_names_stay_text_and_a_replay_tube_is_never_optimal(tmp_path):
    script = """
    control = switch_controller();
    names = [control.input_names, control.output_names, control.measured_names];
    found.names = cellfun(@double, names, 'UniformOutput', false);
    [~, found.status] = control.step(60, 60, 20);
    """
    found = octave(built(awkward_replay(), tmp_path, "switch"), script)
    assert [bytes(name.astype(np.uint8)).decode() for name in found["names"]] == AWKWARD
    assert found["status"] == "calibrated"


@pytest.mark.long
@pytest.mark.parametrize("version", ["-v6", "-v7"])
def test_a_model_that_octave_saved(version, tmp_path):
    require("octave-cli")
    model = "A = [0.9, 0.1; 0, 0.8]; B = sparse([0; 0.5]); C = int8([1, 0]); rig.notes = {1, 'a'};"
    run(tmp_path, "octave-cli", "--norc", "--no-history", "--eval", f"{model} save {version} model.mat")
    (tmp_path / "rig.toml").write_text(
        'name = "rig"\nhorizon = 5\noutput_weights = 1\nmove_weights = 1\n'
        '[plant]\nsampling_time = 1\ninputs = ["u"]\noutputs = ["y"]\n'
        'continuous = false\nA = "model.mat:A"\nB = "model.mat:B"\nC = "model.mat:C"\n'
    )
    plant = tubegen.Loop.from_file(tmp_path / "rig.toml").plant
    assert (plant.A.tolist(), plant.B.tolist(), plant.C.tolist()) == (
        [[0.9, 0.1], [0, 0.8]],
        [[0], [0.5]],
        [[1, 0]],
    )


@pytest.mark.long
def test_the_how_to_page(tmp_path):
    require("octave-cli", "mkoctfile")
    run_commands("matlab", tmp_path)
    found = octave(tmp_path, snippets("matlab", "matlab") + "found.y = y; found.status = status;")
    assert (found["y"], found["status"]) == (pytest.approx(60, abs=0.01), "optimal")


def test_the_folder_loads_in_python_and_a_zip_file_has_its_content(tmp_path):
    folder = tubegen.export(oven(), tmp_path / "oven", "mex")
    with zipfile.ZipFile(tubegen.export(oven(), tmp_path / "oven.zip", "mex")) as archive:
        assert archive.read("oven_controller.m") == (folder / "oven_controller.m").read_bytes()
    assert tubegen.load(folder).step(60, 80, 20) == pytest.approx(47.3)
    (folder / "oven_build.m").write_text("% mine")
    with pytest.raises(ValueError, match="was edited"):
        tubegen.export(oven(), folder, "mex")
