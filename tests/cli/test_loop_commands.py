"""Every command takes a loop, and speaks of its signals."""

import json
from pathlib import Path

import numpy as np
import pytest

import tubegen
from tools import ROOT
from tools import run as run_program
from tubegen.cli import main

LOGS = ROOT.parent / "shared" / "logs"
needs_logs = pytest.mark.skipif(not LOGS.is_dir(), reason="needs the public logs in ../shared/logs")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Gives the exit code and the JSON of a command, in a folder with the starter's oven."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        return main([*map(str, arguments), "--json"]), json.loads(capsys.readouterr().out)

    assert command("init", "oven.toml", "--loop")[0] == 0
    return command


def edited(old, new, name):
    text = Path("oven.toml").read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new))
    return name


def write_log(path, noise=0.05, header="time,heater,temperature"):
    """Of y+ = 0.8 y + 0.1 u + 4 + noise."""
    rng = np.random.default_rng(0)
    u, y = np.repeat(rng.uniform(0, 100, 40), 10), [45.0]
    for level in u[:-1]:
        y.append(0.8 * y[-1] + 0.1 * level + 4 + rng.uniform(-noise, noise))
    np.savetxt(path, np.column_stack([10 * np.arange(400), u, y]), delimiter=",", header=header, comments="")


def test_check_gives_the_setpoints_that_can_be_held(run):
    code, found = run("check", "oven.toml")
    # With the heater off it rests at 45 - 0.6 * 40. Below 70 come the noise, and 1% of the room from 45.
    assert code == 0 and found["setpoint_ranges"]["temperature"] == pytest.approx([21, 70 - 0.5 - 0.25])
    code, found = run("check", edited("temperature = 0.5", "temperature = 30.0", "noisy.toml"))
    assert code == 1 and "temperature needs a range of" in found["error"] and "Widen" in found["error"]


def test_simulate_holds_a_limit_and_takes_another_plant(run):
    arguments = ("simulate", "oven.toml", "--setpoint", "temperature=90", "--noise", "vertices")
    code, found = run(*arguments, "--start", "temperature=30", "--report", "run.html")
    assert (code, found["violations"], found["relaxed"], found["outliers"]) == (0, 0, 0, 0)
    assert found["constraints"][0]["name"] == "temperature upper limit"
    assert found["constraints"][0]["least_room"] == pytest.approx(0, abs=1e-6)
    page = Path("run.html").read_text()
    assert "Innovations" in page and "model state" not in page
    code, found = run(*arguments, "--plant", edited("gain = 0.6", "gain = 0.9", "hot.toml"))
    assert code == 1 and found["violations"] > 0 < found["outliers"]
    code, found = run("simulate", "oven.toml", "--setpoint", "temp=3")
    assert code == 1 and "'temp'" in found["error"] and "temperature" in found["error"]


@pytest.mark.long
@pytest.mark.parametrize("method", ["q-learning", "tune"])
def test_from_a_log_through_learning_to_a_blob(run, method):
    write_log("log.csv")
    limits = ("--limit", "temperature=20:60", "--limit", "heater=0:100", "--move", "heater=25")
    code, found = run("identify", "log.csv", "--inputs", "heater", "--outputs", "temperature", *limits)
    loop = tubegen.Loop.from_file("loop.toml")
    assert (code, loop.plant.sampling_time, loop.move_limits[0]) == (0, 10, 25)
    assert loop.output_limits[:, 0].tolist() == [20, 60]

    options = ("--log", "log.csv", "--method", method, "--steps", 10, "--report", "learn.html")
    code, found = run("learn", "loop.toml", *options, "--setpoint", "temperature=70")
    assert code == 0 and found["certified"] and found["violations"] == {"before": 0, "after": 0}
    assert run("verify", "loop.ckpt", "--log", "log.csv")[0] == 0
    assert run("generate", "loop.ckpt", "--blob", "loop.bin")[0] == 0
    fresh = tubegen.compile(loop)
    fresh.load_blob(Path("loop.bin").read_bytes())
    assert fresh.parameters["m"].tolist() == found["parameters"]["m"]
    assert run("check", "generated/loop")[1]["limits"] == run("check", "loop.ckpt")[1]["limits"]

    write_log("rough.csv", noise=0.5)
    code, found = run("verify", "loop.toml", "--log", "rough.csv")
    assert code == 1 and [check["name"] for check in found["checks"] if check["status"] == "failed"] == [
        "samples"
    ]


def test_identify_keeps_a_file_and_says_what_leaves_no_room(run):
    write_log("log.csv")
    arguments = ("identify", "log.csv", "--inputs", "2", "--outputs", "3")
    before = Path("oven.toml").read_text()
    assert run(*arguments, "-o", "oven.toml")[0] == 1 and Path("oven.toml").read_text() == before
    code, found = run(*arguments, "--limit", "pressure=0:1")
    assert code == 1 and "'pressure'" in found["error"] and not Path("loop.toml").exists()
    code, found = run(*arguments, "--limit", "temperature=45:45.01")
    assert code == 1 and "temperature needs a range" in found["error"] and Path("loop.toml").exists()
    assert "tubegen identify" in run("fit", "loop.toml", "log.csv")[1]["error"]


@pytest.mark.long
def test_bench_times_whole_steps_beside_daqp(run):
    code, found = run("bench", edited("horizon = 20", "horizon = 6", "short.toml"), "--steps", 100)
    assert (code, found["relaxed"]) == (0, 0) and found["solvers"]["DAQP"]["gap"] < 1e-5


@needs_logs
def test_the_dryer_goes_from_its_log_to_a_verified_single_precision_folder(run):
    assert run("identify", LOGS / "dryer.dat", "--inputs", 1, "--outputs", 2, "-o", "dryer.toml")[0] == 0
    assert np.isfinite(tubegen.Loop.from_file("dryer.toml").output_limits).all()
    assert run("generate", "dryer.toml", "--precision", "single")[0] == 0
    assert run("verify", "generated/dryer")[0] == 0
    assert "passed 4 cases" in run_program("generated/dryer", "make", "-s", "test", "CFLAGS=-O0")


@needs_logs
@pytest.mark.long
@pytest.mark.parametrize(
    ("log", "inputs", "outputs"),
    [
        ("tanks.csv", "uEst", "yEst"),
        ("tclab_3s.txt", "Heater 1,Heater 2", "Temperature 1,Temperature 2"),
        ("tclab_1s.txt", "2,3", "4,5"),
    ],
)
def test_the_file_of_a_public_log_runs_within_the_logs_ranges(run, log, inputs, outputs):
    assert run("identify", LOGS / log, "--inputs", inputs, "--outputs", outputs)[0] == 0
    loop = tubegen.Loop.from_file("loop.toml")
    assert loop.tube == "replay" and np.isfinite([loop.output_limits, loop.input_limits]).all()
    # A replay tube does not promise a plan without slack, so only the limits are judged.
    code, found = run("simulate", "loop.toml", "--steps", 200)
    assert (code, found["violations"]) == (0, 0)
