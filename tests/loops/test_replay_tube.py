"""The replay tube: its back-offs are those of its log, and nothing shows it as a proof."""

import copy
import json
import pickle
from functools import cache

import numpy as np
import plants
import pytest
import trials
from dense_loop import Model, widened_residuals
from plants import Mix

import tubegen
from tools import STRICT, require, run
from tubegen.cli import main
from tubegen.compiler.identity import identity
from tubegen.loops.residuals import deciding_stretches, miss_rates, narrowed_to_fit, own_miss_rate
from tubegen.loops.room import setpoint_ranges
from tubegen.plants import LoopPlant
from tubegen.tube.propagation import Tube
from tubegen.tube.replay import Windows


@cache
def _oven():
    loop = plants.with_residuals(plants.oven(learn=("m", "move_weights")))
    return loop, tubegen.compile(loop)


@pytest.fixture
def oven():
    loop, control = _oven()
    control = copy.copy(control)
    control.start(60, 40, 20)
    return loop, control


def lag(residuals, pole=0.5, limit=100.0, tube="replay", **changes):
    """An innovation moves the output by 1, `pole`, `pole^2`, and so on."""
    plant = tubegen.Plant(pole, 1 - pole, 1, L=pole, residuals=residuals, **changes)
    limits = {"output_limits": (-limit, limit), "input_limits": (-limit, limit)}
    return tubegen.Loop(
        name="lag", plant=plant, horizon=3, output_weights=1, move_weights=1, tube=tube, **limits
    )


def dense_back_offs(loop, steps):
    lower, upper = np.hstack([loop.output_limits, loop.input_limits, [[-1], [1]] * loop.move_limits])
    table = Model(loop.plant).replayed(loop.problem.K, widened_residuals(loop.plant), steps)
    return table[:, np.isfinite([*upper, *lower])]


@pytest.mark.parametrize("residuals", [[[1, 2, -1], [2, -4]], [1, 2, -1, np.nan, 2, -4]])
def test_back_offs_worked_out_by_hand_stop_at_a_gap_and_never_fall(residuals):
    tube = Tube(lag(residuals, residual_margin=0.5).problem)
    upper, _, lower, _ = np.transpose([tube.step(k)[1] for k in range(5)])
    assert upper.tolist() == [0, 3, 3.75, 3.75, 3.75] and lower.tolist() == [0, 6, 6, 6, 6]


@pytest.mark.parametrize("seed", range(8))
def test_back_offs_of_random_plants_in_real_units_are_those_of_a_plain_simulation(seed):
    mix = Mix(
        inputs=1 + seed % 2,
        outputs=2 - seed % 3 // 2,
        slowest_pole=(0.5, 0.95, 1.0, 1.05)[seed % 4],
        dead_time=seed % 3,
        measured=seed // 4,
        has_one_sided_limit=seed == 5,
        has_real_units=True,
    )
    loop = plants.with_residuals(plants.random_loop(mix, seed)[0], seed)
    tube, wanted = Tube(loop.problem), dense_back_offs(loop, 160)
    assert (np.abs([tube.step(k)[1] for k in range(161)] - wanted) <= 1e-9 * wanted[-1]).all()
    assert tube.largest_back_offs() == pytest.approx(wanted[-1], rel=1e-9, abs=0)


def test_the_search_finds_all_but_the_worst_window():
    rng = np.random.default_rng(0)
    windows = Windows([rng.normal(size=(length, 2)) for length in (300, 5, 90)])
    effects = rng.normal(size=(1, 4, 2)) * np.cos(0.2 * np.arange(64))[:, None, None]
    effects *= 0.9 ** np.arange(64)[:, None, None]
    exact = windows.back_offs(effects)[-1]
    for ends, share in ((np.arange(395), 1 - 1e-12), (windows.likely_ends(effects), 0.8)):
        found = (effects * windows.worst(effects, ends)).sum(axis=(0, 2))
        assert (share * exact <= found).all() and (found <= exact * (1 + 1e-12)).all()


def test_the_controller_has_those_back_offs_and_the_inputs_of_the_dense_reference(oven):
    loop, control = oven
    assert control.tightening == pytest.approx(dense_back_offs(loop, loop.horizon), rel=1e-9, abs=1e-12)
    trials.compare(loop, control, None)


def test_no_call_says_optimal_or_certified(oven):
    _, control = oven
    control.step(60.1, 62, 20)
    assert control.status == "calibrated"
    state, references = control.last_query()
    twins = [control, pickle.loads(pickle.dumps(control))]
    for twin in twins:
        solution = twin.solve(state, references)
        assert not twin.certified and solution.status == "calibrated"
        assert twin.solve(state, references, solution.action).status == "calibrated"
        assert twin.solve_batch([state] * 2, threads=2).status.tolist() == ["calibrated"] * 2
        assert twin.act(state, references) == pytest.approx(solution.action)
        assert twin.explore(state, references) == pytest.approx(solution.action)
        assert twin.act(state) == pytest.approx(twin.solve(state).action)
    control.step(np.nan, 62, 20)
    assert control.status == "bridged"
    assert not tubegen.simulate(control, LoopPlant(control), 5).certified.any()


def test_inputs_keep_their_limits_under_errors_far_beyond_the_log(oven):
    loop, control = oven
    rng, last, statuses = np.random.default_rng(0), np.array([40.0]), set()
    for _ in range(200):
        u = control.step(rng.uniform(30, 95), rng.uniform(0, 150), rng.uniform(10, 30))
        trials.assert_allowed(loop, last, u)
        last, statuses = u, statuses | {control.status}
    assert "relaxed" in statuses and statuses <= {"calibrated", "relaxed"}


def test_limits_move_and_the_noise_set_counts_outliers_but_the_back_offs_stay(oven):
    _, control = oven
    before = control.tightening
    control.step(60.5, 60, 20)
    assert control.report.is_outlier
    control.cover([50, 0])
    control.update(m=2 * control.parameters["m"], move_weights=[0.2])
    control.load_blob(control.to_blob())
    control.set_limits(output={"air": (50, 70)})
    with pytest.raises(tubegen.TubeError, match="no room"):
        control.set_limits(output={"air": (60, 60.1)})
    control.step(60.5, 60, 20)
    assert (control.status, control.report.is_outlier, control.certified) == ("calibrated", False, False)
    assert np.array_equal(control.tightening, before)
    assert not control.value_gradient(*control.last_query())["m"].any()


def test_a_blob_of_the_worst_case_loop_is_foreign(oven):
    loop, control = oven
    assert identity(loop.problem) == control.engine.manifest.identity
    assert identity(loop.problem) != identity(loop.problem.replace(replay=()))


def test_replay_learning_searches_beside_a_replay_tube(oven):
    control = copy.copy(oven[1])
    learner = tubegen.ReplayLearning(control, budget=30)
    tubegen.train(learner, LoopPlant(control), 101, seed=0)
    assert (learner.report.proposals, learner.report.certified) == (1, False)
    np.testing.assert_array_equal(control.tightening, oven[1].tightening)


def test_a_learner_moves_the_weights_and_its_checkpoint_stays_calibrated(oven, tmp_path):
    _, control = oven
    before = control.tightening
    learner = tubegen.QLearning(control, seed=0, guard=False)
    tubegen.train(learner, LoopPlant(control), 60, seed=0)
    assert learner.updates and control.parameters["move_weights"] != 0.1
    learner.save(tmp_path / "oven.ckpt")
    twin = tubegen.load_checkpoint(tmp_path / "oven.ckpt").mpc
    twin.start(60, 40, 20)
    twin.step(60, 60, 20)
    assert (twin.status, twin.certified) == ("calibrated", False)
    assert np.array_equal(twin.tightening, before)


def test_verify_warns_that_it_is_no_proof_and_counts_the_samples_that_leave(oven):
    loop, control = oven
    own = loop.plant.as_disturbances(loop.plant.residuals[0])
    report = tubegen.verify(control, own)
    assert report.ok and report["certified"].status == "warning" and "proof" in report["certified"].detail
    assert {report[name].status for name in ("samples", "tightening", "terminal_set")} == {"passed"}
    assert "optimal" not in str(report) and "invariant" not in str(report)
    samples = tubegen.verify(control, 3 * own)["samples"]
    rate = miss_rates(loop, 3 * own + [0, 20]).max()
    assert samples.status == "failed" and f"{rate:.1%} of 150" in samples.detail


def test_verify_finds_a_back_off_that_is_too_small(monkeypatch):
    back_offs = Windows.back_offs
    monkeypatch.setattr(Windows, "back_offs", lambda self, effects: 0.999 * back_offs(self, effects))
    report = tubegen.verify(lag([1, 2, -1, 3]))
    assert (report["tightening"].status, report["terminal_set"].status) == ("failed", "failed")


@pytest.mark.parametrize(("precision", "control_only"), [("single", False), ("double", True)])
def test_the_folder_is_strict_c_that_says_calibrated(precision, control_only, tmp_path):
    require("gcc")
    loop = plants.with_residuals(plants.cart())
    folder = tubegen.generate(loop, tmp_path, precision, control_only=control_only)
    run(folder, "gcc", *STRICT, "-c", "cart.c")
    (folder / "claims.c").write_text(
        '#include "cart.h"\nstatic cart_workspace ws;\n'
        "int main(void) {\n    cart_real state[CART_STATES] = {0}, u;\n"
        "    return cart_init(&ws) || cart_solve(&ws, state, NULL, &u) != 7 || cart_fallback_is_safe(&ws)"
        f"{'' if control_only else ' || cart_certified(&ws)'};\n}}\n"
    )
    for program, word in (("selftest/main.c", "passed"), ("example/main.c", "calibrated"), ("claims.c", "")):
        run(folder, "gcc", *STRICT, program, "cart.o", "-lm")
        assert word in (printed := run(folder, "./a.out")) and "optimal" not in printed
    for name in ("README.md", "cart.h"):
        assert "no proof" in (text := (folder / name).read_text()) and "robust" not in text
    control = tubegen.load(folder)
    control.set_limits(output=(-20, 2))
    assert tubegen.verify(control).ok and not control.certified


def test_the_file_reads_back_and_every_command_says_that_it_is_measured(oven, tmp_path, capsys):
    loop, _ = oven
    path = loop.to_file(tmp_path / "oven.toml")
    again = tubegen.Loop.from_file(path)
    assert again.tube == "replay" and len(again.plant.residuals) == 2
    assert all(map(np.array_equal, again.plant.residuals, loop.plant.residuals))
    report = tmp_path / "run.html"
    for command in (
        ["check"],
        ["verify"],
        ["simulate", "--steps", "20", "--noise", "none", "--report", report],
    ):
        assert main([command[0], str(path), *map(str, command[1:])]) == 0
        assert "proof" in (printed := capsys.readouterr().out) and "optimal" not in printed
    assert "none carried a guarantee" in report.read_text()
    assert main(["simulate", str(path), "--steps", "5", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["tube"] == "replay"


def test_a_file_may_keep_its_residuals_in_another(tmp_path):
    text = lag([1, 2, 3]).to_file(tmp_path / "first.toml").read_text().partition("# For tube")[0]
    (tmp_path / "run.csv").write_text("y1\n0.5\n-1\n2\n4\n")
    (tmp_path / "lag.toml").write_text(text.replace("[plant]\n", '[plant]\nresiduals = ["run.csv"]\n'))
    assert tubegen.Loop.from_file(tmp_path / "lag.toml").plant.residuals[0].T.tolist() == [[0.5, -1, 2, 4]]


@pytest.mark.parametrize(
    ("limit", "residuals", "verdict"),
    [
        (2, [1, -1] * 5, r'would fit: it takes \d+% of the range of y1.*no proof; set tube="replay"'),
        (1, [1, -1] * 5, "would not fit either: it takes 1[2-9].%"),
        (1, (), "needs a log's residuals"),
    ],
)
def test_a_misfit_says_by_how_much_and_whether_the_replay_tube_would_fit(limit, residuals, verdict):
    loop = lag(residuals, 0.9, limit, "worst-case", noise=1.2)
    with pytest.raises(tubegen.TubeError, match=rf"[\d.]+ times as wide as fits.*{verdict}"):
        _ = loop.problem
    if limit == 2:
        assert loop.replace(tube="replay").problem.replay


def test_feedback_is_chosen_where_a_slow_error_would_fill_the_tube():
    loop = lag(np.repeat([0.1, -0.1], 200), 0.95, 3).replace(input_limits=(-30, 30))
    without = Tube(loop.problem, 0 * loop.problem.K).largest_back_offs()[0]
    assert without == pytest.approx(2.4, rel=1e-3) and Tube(loop.problem).largest_back_offs()[0] < 1.5


def test_a_lopsided_noise_set_moves_neither_the_setpoints_nor_the_trials(tmp_path):
    """One spike puts the middle of the set where no lasting error could be."""
    loop = lag(np.r_[np.zeros(50), 1, np.zeros(200)], 0.95, 3)
    assert setpoint_ranges(loop, loop.problem).ravel() == pytest.approx([-2.97, 1.77])
    folder = tubegen.generate(loop, tmp_path)
    assert "#error" not in (folder / "selftest/main.c").read_text()
    control = tubegen.load(folder)
    assert tubegen.verify(control)["loop"].status == "passed"
    history = tubegen.simulate(control, loop, 251 + 1, seed=0)
    assert np.sort(history.innovations[1:, 0]) == pytest.approx([0] * 250 + [1])
    assert not history.violations.any()


def test_a_tube_is_narrowed_only_past_errors_that_are_rare():
    rare, usual = np.r_[np.tile([0.1, -0.1], 500), 2, -2], np.tile([2.0, -2.0], 500)
    roomy, loop = lag(rare, 0.0, 3), lag(rare, 0.0, 1)
    assert narrowed_to_fit(roomy) is roomy and narrowed_to_fit(lag(usual, 0.0, 1)) is None
    with pytest.raises(tubegen.TubeError, match=r"2\.42 times as wide as fits.*residual_margin") as refusal:
        _ = loop.problem
    assert refusal.value.factor == pytest.approx(0.99 / 2.4)
    narrowed = narrowed_to_fit(loop)
    assert narrowed.plant.residual_margin == -0.56 and own_miss_rate(narrowed) == pytest.approx(2 / 983)


def test_miss_rates_count_windows_within_runs():
    plant = lag([1, -1, 0], residual_margin=0).plant
    rates = miss_rates(plant, [[0.8, 0.8, 0, -2], [0.8, 0]], steps=5)
    assert rates == pytest.approx([1 / 6, 2 / 4, 1 / 2, 1, np.nan], nan_ok=True)


def test_a_long_log_keeps_the_stretches_that_decide_the_tube():
    residuals = np.random.default_rng(0).uniform(-1, 1, (100_000, 1))
    residuals[77_777], residuals[31_000:31_100] = -9, 1
    kept = np.vstack(deciding_stretches(lag([0, 0, 0], 0.9).plant, [residuals]))
    assert len(kept) == 20_000 and (kept == -9).sum() == 1 and (kept == 1).sum() == 100


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lag(()), "the plant has none"),
        (lambda: lag([1, 2]), "has 2 rows, so the replay tube cannot see as far as the horizon of 3"),
        (lambda: lag([1, np.inf, 2]), "row 1 of residuals is infinite"),
        (lambda: lag([np.nan]), "no complete row"),
        (lambda: lag("log.csv"), "residuals must hold real numbers"),
        (lambda: lag(np.ones((9, 2))), "residuals has shape"),
        (lambda: lag(np.ones(500_001)), "500001 residuals are too many"),
        (lambda: lag([1, 2, 3], residual_margin=-1), "residual_margin"),
        (lambda: lag([1, 2, 3], sensor_noise=1), "not with process_noise or sensor_noise"),
        (lambda: lag([1, 2, 3]).replace(learn=("K",)), "one gain"),
        (lambda: lag([1, 2, 3]).problem.replace(terminal_set=False), "tracking"),
        (lambda: lag([1, 2, 3]).problem.replace(learn=("A",)), "leave them out of learn"),
        (lambda: lag([1, 2, 3]).problem.to_file("never.toml"), "the file of its loop"),
    ],
)
def test_bad_arguments_name_their_cause(make, message):
    with pytest.raises(tubegen.Error, match=message):
        make()


@pytest.mark.parametrize("margin", [-0.5, 0.0])
def test_a_narrowed_tube_is_named_wherever_it_goes(margin, tmp_path, unoptimised):
    loop = lag([1, -1, 1, -1, 4, -4, 1, -1, 1, -1], residual_margin=margin)
    loop.to_file(tmp_path / "lag.toml")
    folder = tubegen.generate(tubegen.Loop.from_file(tmp_path / "lag.toml"), tmp_path / "lag")
    texts = [path.read_text() for path in (tmp_path / "lag.toml", folder / "README.md", folder / "lag.h")]
    texts.append(tubegen.verify(loop)["certified"].detail)
    assert all("proof" in text and ("narrowe" in text) == (margin < 0) for text in texts)
    assert ("% of that log leaves it" in texts[-1]) == (margin < 0)


def test_residuals_stay_only_with_their_model():
    plant = lag([1, -2, 3]).plant
    assert np.ravel(plant.noise.bounding_box) == pytest.approx([-2.4, 3.6])
    assert plant.replace(noise=5, outputs=["T"]).residuals
    assert not plant.replace(L=0.1).residuals and plant.replace(noise=None).noise is None
