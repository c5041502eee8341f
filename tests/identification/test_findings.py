"""What identify says of a log, in Python, on the command line and in its report."""

import base64
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import tubegen
from synthetic_logs import fit, lag, levels
from tubegen.cli import main
from tubegen.identification.cautions import cautions
from tubegen.identification.responses import responses_of

UNSTEADY = "too short or too unsteady for its tube to hold"


def steady_log(rows=800, pole=0.6, noise=0.02, hold=3):
    """Its noise is bounded and white, so any stretch of it is like any other."""
    random = np.random.default_rng(0)
    u = levels(random, rows, hold)
    return {"u": u, "y": lag(u, pole=pole) + lfilter([1], [1, -pole], random.choice([-noise, noise], rows))}


def warnings_of(log, **arguments):
    return " ".join(fit(log, **arguments).warnings)


@pytest.fixture(scope="module")
def found():
    return tubegen.identify(steady_log(), "u", "y", sampling_time=2, full_output=True)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(log, *flags):
        table = np.column_stack([np.arange(len(log["u"])), *log.values()])
        np.savetxt("log.csv", table, delimiter=",", header=",".join(["time", *log]), comments="")
        code = main(["identify", "log.csv", "--inputs", "u", "--outputs", "y", *flags, "--json"])
        return code, json.loads(capsys.readouterr().out)

    return command


def test_a_steady_log_gets_its_figures_and_no_warning(found):
    y, result = steady_log()["y"], found.fits["y"]
    assert not found.warnings and found.misses.noise_set == 0 and found.misses.replay_tube < 0.01
    assert result.errors[1] == pytest.approx(0.02, rel=0.05)
    assert result.errors[20] == pytest.approx(0.02 / 0.8, rel=0.15)
    assert result.holding_errors[5] == pytest.approx(np.std(y[5:] - y[:-5]), rel=0.02)
    assert result.responses["u"].gain == pytest.approx(2, rel=0.02)
    assert result.responses["u"].time_constant == pytest.approx(-2 / np.log(0.6), rel=0.05)
    assert re.search(r"holding the last value( +[\d.]+){5}\n", str(found))


def test_the_residuals_are_held_out_and_in_order(found):
    log, (residuals,) = steady_log(), found.plant.residuals
    own = (log["y"] - found.plant.predict(log["u"], log["y"])[:, 0])[-len(residuals) :]
    assert np.corrcoef(own, residuals[:, 0])[0, 1] > 0.98
    assert np.mean(residuals**2) > np.mean(own**2)
    lower, upper = found.plant.noise.bounding_box
    assert lower <= 1.2 * residuals.min() and 1.2 * residuals.max() <= upper


def test_the_figures_of_a_response():
    pole = np.exp(-1 / 25)
    plant = tubegen.Plant([[pole, 1, 0], [0, 0, 1], [0, 0, 0]], [0, 0, 1], [[-3 * (1 - pole), 0, 0]], 4.0)
    response = responses_of(plant)[0]["u1"]
    assert (response.gain, response.time_constant, response.dead_time) == pytest.approx(
        (-3, 100, 8), rel=1e-3
    )
    integrating = responses_of(tubegen.Plant([[1, 1], [0, 0]], [0, 1], [[1, 0]], 4.0))[0]["u1"]
    assert np.isnan(integrating.gain) and integrating.dead_time == 4


def test_a_log_that_is_short_for_its_plant_warns_in_python_too():
    with pytest.warns(UserWarning) as caught:
        tubegen.identify(steady_log(150, pole=0.97, noise=0.002, hold=10), "u", "y")
    assert re.search(f"{UNSTEADY}: it lasts 150, .* that y takes to answer u", str(caught[0].message))
    assert caught[0].filename == __file__


def test_a_log_of_few_rows_warns_however_quick_its_plant():
    assert f"{UNSTEADY}: it has fewer than 200 rows" in warnings_of(steady_log(150))


def test_a_stretch_that_is_unlike_the_rest_is_named():
    log = steady_log()
    log["y"][680:] += 0.3 * np.sign(np.sin(np.arange(120)))
    assert re.search(rf"{UNSTEADY}: .*% of lines 64\d to 800 leave the replay tube", warnings_of(log))


def test_errors_that_wander_slowly(found):
    wandering = replace(found.trace, held_out=np.tile(np.sin(np.arange(800) / 80)[:, None], (5, 1, 1)))
    said = next(cautions(found.plant, found.fits, found.misses, wandering, [False]))
    assert re.search(r"the errors change so slowly that it has only about \d independent ones", said)


@pytest.mark.parametrize("period", [10, 60, 200])
def test_a_measured_disturbance_that_has_shown_few_of_its_values(period):
    log = steady_log(400) | {"room": np.sin(2 * np.pi * np.arange(400) / period)}
    log["room"] += 0.05 * np.random.default_rng(1).normal(size=400)
    log["y"] += lag(log["room"], pole=0.6)
    assert ("room changes so slowly" in warnings_of(log, measured="room")) == (period > 10)


def test_runs_that_are_too_short_to_check_on():
    log = steady_log(240) | {"run": np.arange(240) // 8}
    assert "no run is long enough to check the model 20 steps ahead" in warnings_of(log)


def test_a_sample_that_decides_the_set_is_named_and_kept(run):
    log = steady_log(400)
    log["y"][250] += 0.3
    code, said = run(log)
    assert code == 0 and said["fits"]["y"]["deciding"][1]["line"] == 252
    assert "one sample decides the noise set of y: at line 252" in " ".join(said["warnings"])
    assert tubegen.Loop.from_file("loop.toml").plant.noise.m[0] > 0.3


def test_inputs_that_hardly_moved():
    log = steady_log(400) | {"once": 1.0 * (np.arange(400) > 150), "idle": np.sin(np.arange(400.0) ** 2)}
    log["y"] += lag(log["once"], pole=0.6)
    said = warnings_of(log, inputs=["u", "once"], measured="idle")
    assert "once hardly moved: it made about 1 move," in said
    assert "idle hardly moved, or has no effect" in said and "u hardly" not in said


@pytest.mark.long
def test_the_replay_tube_stands_in_aloud_and_a_slower_pace_is_offered(run):
    # The worst case takes about 0.8 of y, the log's own errors 0.2, and u has no room for feedback.
    log, limits = steady_log(1200, 0.9, 0.0, hold=16), ("--limit", "y=-0.5:0.5", "--limit", "u=-0.01:0.01")
    log["y"] += lfilter([1], [1, -0.9], np.random.default_rng(1).normal(0, 0.02, 1200))
    code, said = run(log, *limits)
    loop = tubegen.Loop.from_file("loop.toml")
    assert (code, said["tube"], loop.tube, loop.plant.residual_margin) == (1, "replay", "replay", 0.2)
    assert "--tube replay" in said["error"]
    assert run(log, *limits, "--tube", "replay", "-o", "asked.toml")[0] == 0
    assert "is no proof" in said["warnings"][-1]
    code, refused = run(log, *limits, "--tube", "worst-case", "-o", "proof.toml")
    assert code == 1 and "The replay tube would fit" in refused["error"]
    slower = said["slower_sampling_time"]
    code, said = run(log, *limits, "--sampling-time", str(slower), "--resample", "-o", "slow.toml")
    assert (code, said["tube"], said["sampling_time"]) == (0, "worst-case", slower)


def test_a_tube_is_narrowed_only_aloud_and_never_against_a_given_margin():
    log = steady_log(400, noise=0.002)
    log["y"][[100, 300]] += [4, -4]
    with pytest.warns(UserWarning) as caught:
        narrowed, whole = (tubegen.identify(log, "u", "y", margin=margin) for margin in (None, 0.2))
    assert narrowed.residual_margin < 0.2 == whole.residual_margin
    assert narrowed.noise.m.tolist() == whole.noise.m.tolist()
    assert sum("of the log itself leaves the tube" in str(each.message) for each in caught) == 1


@pytest.mark.long
def test_a_limit_that_was_given_for_an_output_succeeds_only_with_a_proof_or_on_request(run):
    log = steady_log(200, noise=0.002)
    log["y"][[50, 150]] += [4, -4]
    results = [
        run(log, *flags.split(), "-o", f"loop{index}.toml")
        for index, flags in enumerate(
            ["--limit u=-1:1", "--limit y=-4:4", "--limit y=-4:4 --tube replay", "--limit y=-40:40"]
        )
    ]
    assert [(code, said["ok"], said["tube"]) for code, said in results] == [
        (0, True, "replay"),
        (1, False, "replay"),
        (0, True, "replay"),
        (0, True, "worst-case"),
    ]
    # Whichever tube it got, the file can go on to `learn`.
    assert {tubegen.Loop.from_file(f"loop{index}.toml").learn for index in range(4)} == {("m",)}


def test_the_report_keeps_names_as_text_and_replaces_no_other_file(tmp_path):
    log, name = steady_log(300), "<script>$x_$&"
    result = fit({"u": log["u"], name: log["y"]}, outputs=name)
    html = tubegen.write_identification_report(tmp_path / "a.html", result, notes=["<b>"]).read_text()
    assert "<script>" not in html and "<b>" not in html and "&lt;script&gt;$x_$&amp;" in html
    pictures = [base64.b64decode(each).decode() for each in re.findall(r'base64,([^"]*)"', html)]
    assert [
        title in each for title, each in zip(("predicted", "u to ", "noise set"), pictures, strict=True)
    ] == [True] * 3
    (tmp_path / "mine.html").write_text("mine")
    with pytest.raises(tubegen.Error, match="not a tubegen report"):
        tubegen.write_identification_report(tmp_path / "mine.html", result)
    with pytest.raises(tubegen.Error, match="full_output"):
        tubegen.write_identification_report(tmp_path / "b.html", result.plant)


def test_the_command_checks_the_reports_name_before_it_writes_anything(run):
    assert (
        run(steady_log(300), "--report", "log.csv")[0]
        == run(steady_log(300), "--report", "loop.toml")[0]
        == 1
    )
    assert not Path("loop.toml").exists()
    assert (
        run(steady_log(300), "--report", "a.html")[0] == 0 and "Step responses" in Path("a.html").read_text()
    )
