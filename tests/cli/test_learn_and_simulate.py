import json
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import tubegen
from tools import ROOT
from tubegen.cli import main
from tubegen.problem.disturbances import disturbances_of

EXAMPLES = ROOT / "examples"
AT_THE_LIMIT = ("--reference", "position=1", "--start", "position=0.8")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Gives the exit code and the JSON of a command, in a folder with the cart and its log."""
    for name in ("cart.toml", "cart_log.csv"):
        shutil.copy(EXAMPLES / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: (main([*arguments, "--json"]), json.loads(capsys.readouterr().out))


def write_cart(path, noise=0.02, **changes):
    box = tubegen.Polytope.box([-noise] * 2, [noise] * 2)
    tubegen.Problem.from_file("cart.toml").replace(**{"disturbance": box} | changes).to_file(path)


def test_without_noise_the_cost_is_that_of_a_loop_by_hand(run):
    code, found = run("simulate", "cart.toml", "--noise", "none", "--steps", "30", *AT_THE_LIMIT)
    mpc, state, costs = tubegen.compile(tubegen.Problem.from_file("cart.toml")), np.array([0.8, 0.0]), []
    for _ in range(30):
        (force,) = mpc.act(state, [1, 0, 0])
        costs.append((state[0] - 1) ** 2 + 0.1 * state[1] ** 2 + 0.01 * force**2)
        state = np.array([state[0] + 0.1 * state[1] + 0.005 * force, state[1] + 0.1 * force])
    assert (code, found["mean_cost"]) == (0, pytest.approx(np.mean(costs)))


@pytest.mark.parametrize("noise", ["inside", "vertices"])
def test_only_a_plant_with_more_noise_than_w_breaks_a_limit(run, noise):
    diamond = tubegen.Polytope([[1, 1], [1, -1], [-1, 1], [-1, -1]], [0.02] * 4)
    write_cart("diamond.toml", disturbance=diamond)
    write_cart("rough.toml", 0.1)
    arguments = ("simulate", "diamond.toml", "--noise", noise, "--reference", "position=3")
    code, found = run(*arguments)
    assert (code, found["violations"], found["relaxed"]) == (0, 0, 0)
    assert found["constraints"][0]["least_room"] < 0.01
    code, found = run(*arguments, "--plant", "rough.toml")
    assert code == 1 and found["constraints"][0]["violations"] > 0 > found["constraints"][0]["least_room"]


@pytest.mark.parametrize("method", ["tune", "replay", "q-learning", "lstd", "policy-gradient"])
def test_each_method_gains_on_a_set_that_is_wider_than_the_log(run, method):
    steps = "10" if method == "tune" else "600"
    code, found = run(
        "learn", "cart.toml", "--log", "cart_log.csv", "--method", method, "--steps", steps, *AT_THE_LIMIT
    )
    assert code == 0 and found["cost"]["change"]["high"] < 0
    learner = tubegen.load_checkpoint("cart.ckpt")
    assert (found["proposals"], found["kept"]) == (learner.report.proposals, learner.report.kept)
    assert found["risk"] == tubegen.risk_bound(300, len(learner.hull.vertices))
    assert "independent, identically distributed" in found["risk_statement"]
    samples = disturbances_of(learner.mpc.problem, tubegen.read_log("cart_log.csv", learner.mpc.problem))
    assert (samples @ np.transpose(found["parameters"]["M"]) <= found["parameters"]["m"]).all()


def test_a_checkpoint_is_verified_and_exported(run):
    write_cart("calm.toml", 0.002)
    code, found = run(
        "learn", "cart.toml", "--plant", "calm.toml", "--steps", "300", "--max-vertices", "5", *AT_THE_LIMIT
    )
    assert (code, found["risk"]) == (0, None)
    assert run("verify", "cart.ckpt")[0] == 0
    code, checked = run("verify", "cart.ckpt", "--log", "cart_log.csv")  # whose noise is larger
    assert (code, [check["name"] for check in checked["checks"] if check["status"] == "failed"]) == (
        1,
        ["samples"],
    )

    assert run("generate", "cart.ckpt", "-o", "out", "--blob", "cart.blob")[0] == 0
    target = tubegen.compile(tubegen.Problem.from_file("cart.toml"))
    target.load_blob(Path("cart.blob").read_bytes())
    for mpc in (target, tubegen.load("out")):
        np.testing.assert_array_equal(mpc.parameters["m"], found["parameters"]["m"])


@pytest.mark.parametrize("cap", [None, 4])
def test_verify_sees_a_set_that_lost_its_checkpoints_samples(run, cap):
    mpc = tubegen.compile(tubegen.Problem.from_file("cart.toml"))
    samples = np.vstack([0.001 * np.random.default_rng(0).normal(size=(50, 2)), [0.015, 0]])
    learner = tubegen.QLearning(mpc, samples=samples, design=tubegen.SafeDesign(max_vertices=cap))
    mpc.update(m=[0.01] * 4)
    learner.save("cart.ckpt")
    assert run("verify", "cart.ckpt")[0] == 1


def test_an_interrupted_command_resumes_to_the_same_parameters(run):
    arguments = ["learn", "cart.toml", *AT_THE_LIMIT, "--explore", "0.1"]
    command = [sys.executable, "-m", "tubegen", *arguments, "--steps", "1000000"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while not Path("cart.ckpt").exists() and process.poll() is None:
            time.sleep(0.01)
        time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        errors = process.communicate()[1]
    assert process.returncode == 130 and "Traceback" not in errors
    arguments += ["--steps", str(tubegen.load_checkpoint("cart.ckpt").steps + 50)]
    assert run(*arguments)[1]["parameters"] == run(*arguments, "-o", "alone.ckpt")[1]["parameters"]


def test_an_interrupted_tuning_saves_what_it_has(run, monkeypatch):
    def interrupt(bar, count):
        if bar.n > 10:
            raise KeyboardInterrupt
        bar.n += count

    with monkeypatch.context() as patch:
        patch.setattr("tqdm.tqdm.update", interrupt)
        code, found = run("learn", "cart.toml", "--log", "cart_log.csv", *AT_THE_LIMIT)
    assert code == 130 and "cart.ckpt" in found["error"]
    assert tubegen.load_checkpoint("cart.ckpt").mpc.parameters["m"][0] < 0.02
    assert run("verify", "cart.ckpt", "--log", "cart_log.csv")[0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("simulate cart.toml --start place=1", "choose from: position, speed"),
        ("simulate cart.toml --reference force=nan", "--reference force"),
        ("simulate cart.toml --steps 0", "--steps"),
        ("simulate cart.toml --steps 99999999999", "at most"),
        ("simulate cart.toml --report cart_log.csv", "is not a tubegen report"),
        ("simulate cart.toml --report absent/run.html", "no folder absent"),
        ("simulate cart.toml --plant renamed.toml", "has the states and actions"),
        ("simulate absent.ckpt", "cannot read the checkpoint"),
        ("simulate .", "not a generated controller"),
        ("learn cart.toml --method tune", "give one with --log"),
        ("learn cart.toml --log cart_log.csv --explore 1", "online methods"),
        ("learn cart.toml --method replay --no-guard", "takes no --step-size"),
        ("learn cart.toml --noise none", "to a point"),
        ("learn cart.toml --margin -1", "--margin"),
        ("learn cart.toml -o cart_log.csv", "not a tubegen checkpoint"),
        ("learn cart.toml --log cart_log.csv -o cart.toml", "exists"),
        ("learn renamed.toml", "nothing to learn"),
        ("generate cart.toml --blob cart_log.csv", "exists"),
    ],
)
def test_bad_input_is_named_and_no_file_changes(run, arguments, message):
    write_cart("renamed.toml", state_names=["x", "v"], learn=())
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, found = run(*arguments.split())
    assert code == 1 and message in found["error"]
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_learned_model_that_breaks_a_limit_outside_the_log_is_a_failure(run, monkeypatch):
    """Where tuning takes A depends on rounding, so the test puts a model in its place.

    Every logged step starts at zero, so the log cannot tell one A from another. Under this one the position
    falls back by a tenth each step, and the controller pushes the true cart over its limit.
    """
    write_cart("model.toml", 0.006, learn=["A", "B", "b", "M", "m"])
    steps = "".join(f"0,0,0,{x},{v}\n" for x in (-0.005, 0.005) for v in (-0.005, 0.005))
    Path("at_zero.csv").write_text(f"position,speed,force,next_position,next_speed\n{steps}")
    tune = tubegen.tune

    def tune_to_a_wrong_model(mpc, transitions, **options):
        tuning = tune(mpc, transitions, **options | {"iterations": 0})
        mpc.update(A=mpc.parameters["A"] - np.diag([0.1, 0]))
        assert tubegen.verify(mpc, transitions).ok
        return tuning

    monkeypatch.setattr("tubegen.learning.study.tune", tune_to_a_wrong_model)
    code, found = run("learn", "model.toml", "--log", "at_zero.csv", "--reference", "position=3")
    assert code == 1 and found["violations"]["after"] > 0 == found["violations"]["before"]
    assert "A or B was learned" in found["warnings"][0] and not found["certified"]
    assert "--plant" in run("simulate", "cart.ckpt")[1]["warnings"][0]


def test_an_export_with_learned_weights_is_charged_the_plants_cost(run):
    write_cart("weights.toml", learn=["H", "M", "m"])
    run(
        "learn",
        "weights.toml",
        "--log",
        "cart_log.csv",
        "--plant",
        "cart.toml",
        "--steps",
        "10",
        *AT_THE_LIMIT,
    )
    run("generate", "cart.ckpt", "-o", "out")
    saved, exported = (
        run("simulate", source, "--plant", "cart.toml", *AT_THE_LIMIT)[1] for source in ("cart.ckpt", "out")
    )
    assert exported["mean_cost"] == pytest.approx(saved["mean_cost"])
    assert "H and h" in run("simulate", "out")[1]["warnings"][0]
    assert run("check", "cart.ckpt")[1]["constraints"] == run("check", "out")[1]["constraints"]


def test_a_resumed_run_says_so_and_refuses_an_edited_problem(run):
    write_cart("wider.toml", 0.03)
    options = ("--log", "cart_log.csv", "--method", "lstd", "--steps")
    assert [run("learn", "cart.toml", *options, steps)[1]["resumed_at"] for steps in ("20", "30", "30")] == [
        0,
        20,
        30,
    ]
    assert "began with other parameters" in run("learn", "wider.toml", *options, "40")[1]["error"]


def test_an_outlier_is_traced_to_its_line(run):
    lines = Path("cart_log.csv").read_text().splitlines()
    cells = lines[199].split(",")
    lines[199] = ",".join([*cells[:3], "-999", cells[4]])
    Path("outlier.csv").write_text("\n".join(lines))
    for command in (("fit", "cart.toml", "outlier.csv"), ("learn", "cart.toml", "--log", "outlier.csv")):
        code, found = run(*command)
        assert code == 1 and re.search("at line 20[01] of the log or the row before", found["error"])


@pytest.mark.parametrize("is_interrupted", [False, True])
def test_every_command_says_that_a_model_learned_without_the_guard_is_not_certified(
    run, monkeypatch, is_interrupted
):
    def interrupted(mpc, *_, **__):
        mpc.update(B=0.99 * mpc.parameters["B"])
        raise KeyboardInterrupt

    write_cart("model.toml", learn=["B", "m"])
    if is_interrupted:
        monkeypatch.setattr("tubegen.learning.study.tune", interrupted)
        assert main(["learn", "model.toml", "--no-guard", "--log", "cart_log.csv"]) == 130
    else:
        assert not run("learn", "model.toml", "--no-guard", "--steps", "20", *AT_THE_LIMIT)[1]["certified"]
    certified = run("verify", "cart.ckpt")[1]["checks"][0]
    assert certified["status"] == "warning" and "not certified" in certified["detail"]
    for command in (("generate",), ("simulate", "--steps", "2")):
        assert "not certified" in " ".join(run(*command, "cart.ckpt")[1]["warnings"])
