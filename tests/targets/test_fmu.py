"""The FMU, with FMPy as the importing tool."""

import ctypes
import struct
import sys
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from exported import (
    AWKWARD,
    assert_same_steps,
    awkward_replay,
    closed_loop,
    oven,
    run_commands,
    stepping,
    tuned_cart,
    tuned_oven,
)
from fmpy import fmi2
from fmpy.validation import validate_fmu

import tubegen
from tools import STRICT, run

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="builds the binary for Linux")


class Imported:
    """An instance, driven by its variables' names."""

    def __init__(self, path, **starts):
        self.description, self.messages = fmpy.read_model_description(path), []
        self.references = {each.name: each.valueReference for each in self.description.modelVariables}
        folder = path.with_suffix(".unpacked")
        if not folder.exists():
            fmpy.extract(path, folder)
        self.fmu = fmi2.FMU2Slave(
            guid=self.description.guid, unzipDirectory=folder, modelIdentifier=self.description.modelName
        )
        self._callbacks = fmi2.fmi2CallbackFunctions()
        self._callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(
            lambda *told: self.messages.append(told[4].decode())
        )
        self.fmu.instantiate(callbacks=self._callbacks)
        self.fmu.setupExperiment()
        self.set(starts)
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def set(self, values):
        self.fmu.setReal([self.references[name] for name in values], list(values.values()))

    def get(self, *names):
        return np.array(self.fmu.getReal([self.references[name] for name in names]))

    def status(self, name="status"):
        return self.fmu.getInteger([self.references[name]])[0]

    def step(self, readings, setpoint, measured, names=("air", "air_setpoint", "room", "heater", "status")):
        self.set(dict(zip(names, [*readings, setpoint[0], *measured], strict=False)))
        self.fmu.doStep(0, 0.1)
        return self.get(names[3]), list(tubegen.Status)[self.status(names[4])].value

    def refusal(self, call, *arguments):
        with pytest.raises(Exception, match="failed with status 3"):
            call(*arguments)
        return self.messages.pop()


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tubegen.export(
        tuned_oven(), tmp_path_factory.mktemp("fmu") / "oven.fmu", "fmu", platforms=["linux64"]
    )


def test_the_description(path):
    assert validate_fmu(str(path)) == []
    variables = fmpy.read_model_description(path).modelVariables
    assert {
        kind: [each.name for each in variables if each.causality == kind] for kind in ("input", "output")
    } == {
        "input": ["air", "core", "air_setpoint", "core_setpoint", "room"],
        "output": ["heater", "status"],
    }
    tunable = {each.name: float(each.start) for each in variables if each.variability == "tunable"}
    outputs = {"air_lower": 45, "air_upper": 80, "core_upper": 78}
    assert tunable == outputs | {"heater_lower": 0, "heater_upper": 100, "heater_move": 6}


def test_two_instances_each_equal_python(path):
    first, second, control = Imported(path), Imported(path, heater_start=25, heater_upper=90), tuned_oven()
    assert (first.status(), first.get("heater"), second.get("heater")) == (-1, 40, 25)
    control.set_limits(input=(0, 90))
    control.start(60.1, 25, 20.5)
    control.step(60.1, 60, 20.5)
    second.step([60.1], [60], [20.5])
    beside, expected_beside = [], []

    def both(*given):
        beside.append(second.step(*given)[0])
        expected_beside.append(control.step(*given))
        return first.step(*given)

    expected = closed_loop(oven().plant, stepping(tuned_oven()))
    assert {"optimal", "bridged"} <= {step.status for step in expected}
    assert_same_steps(closed_loop(oven().plant, both), expected)
    np.testing.assert_allclose(beside, expected_beside, rtol=0, atol=1e-9)


def test_limits_change_together_or_not_at_all(path):
    fmu, control = Imported(path, heater_lower=42), tuned_oven()
    control.set_limits(input=(42, 100))
    assert fmu.step([60], [70], [20])[0] == pytest.approx(control.step(60, 70, 20), abs=1e-9)
    fmu.set({"heater_move": 1, "air_upper": 45.01})
    assert "the tube does not fit" in fmu.refusal(fmu.fmu.doStep, 0, 0.1)
    assert list(fmu.get("heater_move", "air_upper")) == [6, 80]
    fmu.set({"air_upper": 40})  # below the lower limit, for the moment
    fmu.set({"air_upper": 66, "heater_lower": 0})
    control.set_limits(output={"air": (45, 66)}, input=(0, 100))
    assert_same_steps(closed_loop(oven().plant, fmu.step), closed_loop(oven().plant, stepping(control)))


def test_a_wrong_call_is_explained_and_changes_nothing(path):
    fmu = Imported(path)
    assert "step size is 0.25, but this controller's sampling time is 0.1" in fmu.refusal(
        fmu.fmu.doStep, 0, 0.25
    )
    assert "only inputs and parameters" in fmu.refusal(fmu.set, {"air": 0, "heater": 1})
    assert "value reference" in fmu.refusal(fmu.fmu.getReal, [999])
    assert (fmu.status(), fmu.get("air")) == (-1, 60)
    fmu.fmu.doStep(0.2, 0.3 - 0.2)
    assert fmu.status() == 0


def test_outliers_are_counted_as_in_python(path):
    fmu, control, counts = Imported(path), tuned_oven(), []
    for reading, room in ((60, 20), (60, 20), (70, 20), (60, 90)):
        fmu.step([reading], [60], [room])
        control.step(reading, 60, room)
        counts.append(fmu.status("outliers"))
    assert counts == [0, 0, 1, 2]
    assert counts[-1] == control.report.outliers


def test_a_state_is_restored_in_another_instance(path):
    fmu, other = Imported(path, heater_move=2), Imported(path)
    closed_loop(oven().plant, fmu.step, 10)
    saved = fmu.fmu.getFMUstate()
    stored = fmu.fmu.serializeFMUstate(saved)
    expected = closed_loop(oven().plant, fmu.step)
    fmu.fmu.setFMUstate(saved)
    fmu.fmu.freeFMUstate(saved)
    other.fmu.setFMUstate(other.fmu.deSerializeFMUstate(stored))
    for restored in (fmu, other):
        assert_same_steps(closed_loop(oven().plant, restored.step), expected, 0)
    for damaged in (stored[:-1], bytes([stored[0] ^ 1]) + stored[1:]):
        assert "damaged" in other.refusal(other.fmu.deSerializeFMUstate, damaged)
    fmu.fmu.reset()
    assert (fmu.status(), fmu.get("heater_move")) == (-1, 6)
    fmu.fmu.freeInstance()


def test_the_sources_build_as_one_unit_with_the_standards_header(path, tmp_path):
    fmpy.extract(path, tmp_path)
    (tmp_path / "all.c").write_text('#include "sources/oven.c"\n#include "sources/oven_fmu.c"\n')
    headers = Path(fmpy.__file__).parent / "c-code"
    run(tmp_path, "cc", *STRICT, f"-I{headers}", "-shared", "-fPIC", "all.c", "-lm", "-o", "all.so")
    assert ctypes.CDLL(tmp_path / "all.so").fmi2DoStep(None, ctypes.c_double(), ctypes.c_double(), 0) == 3


def test_a_tuned_problem(tmp_path):
    mpc = tuned_cart()
    path = tubegen.export(mpc, tmp_path / "cart.fmu", platforms="linux64")
    assert validate_fmu(str(path)) == []
    fmu, state = Imported(path, position_reference=2), np.array([-0.5, 0.0])
    for _ in range(30):
        fmu.set({"position": state[0], "speed": state[1]})
        fmu.fmu.doStep(0, 0.37)
        assert (fmu.get("force"), fmu.status()) == (pytest.approx(mpc.act(state, [2, 0, 0]), abs=1e-9), 0)
        state = mpc.problem.A @ state + mpc.problem.B @ fmu.get("force")
    assert state[0] > 0.8


@pytest.mark.long
def test_names_stay_text_and_a_replay_tube_is_never_optimal(tmp_path):
    loop = awkward_replay()
    path = tubegen.export(loop, tmp_path / "switch.fmu", platforms=["linux64"])
    assert validate_fmu(str(path)) == []
    fmu, names = Imported(path), ("status", "status_setpoint_", "status_setpoint", AWKWARD[0], "status_")
    steps = closed_loop(loop.plant, lambda *given: fmu.step(*given, names))
    assert_same_steps(steps, closed_loop(loop.plant, stepping(tubegen.compile(loop))))
    assert steps[0].status == "calibrated"
    assert "proves nothing" in fmu.description.description


@pytest.mark.long
def test_the_binary_for_macos_serves_both_processors(tmp_path):
    pytest.importorskip("ziglang")
    with zipfile.ZipFile(tubegen.export(oven(), tmp_path / "oven.fmu", platforms=["darwin64"])) as archive:
        binary = archive.read("binaries/darwin64/oven.dylib")
    assert struct.unpack_from(">II", binary) == (0xCAFEBABE, 2)
    for place, expected in ((8, 0x1000007), (28, 0x100000C)):
        processor, _, start, size, bits = struct.unpack_from(">5I", binary, place)
        assert (processor, start % 2**bits) == (expected, 0)
        assert struct.unpack_from("<II", binary, start) == (0xFEEDFACF, expected)
        assert b"_fmi2DoStep" in binary[start : start + size]


@pytest.mark.long
def test_the_how_to_page(tmp_path):
    assert "No problems found" in run_commands("fmu", tmp_path)
    table = np.genfromtxt(tmp_path / "heater.csv", delimiter=",", names=True)
    assert list(table["heater"][:3]) == pytest.approx([40, 45, 50])
