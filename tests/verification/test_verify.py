import copy
import dataclasses
import json

import numpy as np
import pytest

import tubegen
from cases import as_problem, cart, random_data
from tubegen.cli import main


@pytest.fixture(scope="module")
def _cart():
    return tubegen.compile(cart(horizon=5, learn=("m", "K")))


@pytest.fixture
def mpc(_cart):
    return copy.copy(_cart)


def overwrite(mpc, old, new):
    """Corrupts a number wherever the C workspace holds it."""
    numbers = mpc._instance.memory[: len(mpc._instance.memory) // 8 * 8].view(np.float64)
    places = numbers.view(np.int64) == np.float64(old).view(np.int64)
    assert places.any()
    numbers[places] = new


def claiming(mpc, **claims):
    """The controller, saying something else of itself."""
    mpc.__class__ = type("Claiming", (tubegen.Controller,), claims)
    return mpc


def findings(report):
    return {check.name: check.status for check in report.checks if check.status in ("failed", "warning")}


def test_a_generated_controller_passes_and_is_left_as_it_was(mpc):
    memory, calls = mpc._instance.memory.copy(), []
    report = tubegen.verify(mpc, progress=lambda done, total: calls.append(done / total))
    assert report.ok and report and findings(report) == {}
    assert report["samples"].status == "skipped"
    assert calls == sorted(calls) and calls[-1] == 1
    np.testing.assert_array_equal(mpc._instance.memory, memory)


def test_a_learned_controller_is_held_to_its_present_parameters(mpc):
    mpc.update(K=[[6.0, 5.0]])
    mpc.cover([0.03, -0.04])
    report = tubegen.verify(mpc, [[0.03, -0.04]])
    assert {check.status for check in report.checks} == {"passed"}


def at_home(data, steady):
    """A drawn penalty may be too small, and a drawn cost may pull the plant against its terminal set."""
    return as_problem(data, penalty=1e6, reference=steady, h=0 * data["h"], p=0 * data["p"])


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        (at_home(*random_data("everything", 0)), {}),
        (cart(constraints=tubegen.Constraints.bounds(state=(-np.inf, [1, np.inf]))), {}),
        (cart(terminal_set=False, horizon=3, disturbance=None), {"terminal_set": "warning"}),
    ],
    ids=["everything", "one_sided", "nominal_without_terminal_set"],
)
def test_other_kinds_of_problem(problem, expected):
    found = findings(tubegen.verify(tubegen.compile(problem)))
    assert "failed" not in found.values() and expected.items() <= found.items()
    assert expected or not found


def test_it_fails_with_one_back_off_reduced(mpc):
    back_off, limit = mpc.tightening[3, 1], 2 - mpc.tightening[3, 1]
    overwrite(mpc, back_off, 0.999 * back_off)
    overwrite(mpc, limit, limit + 0.001 * back_off)
    report = tubegen.verify(mpc)
    assert not report and findings(report) == {"tightening": "failed", "closed_loop": "failed"}
    assert "state[1]" in report["tightening"].detail and "at step 3" in report["tightening"].detail


@pytest.mark.parametrize(("step", "row"), [(1, 0), (4, 1), (2, 2)])
def test_it_fails_when_the_solver_applies_less_than_it_reports(mpc, step, row):
    limit = -mpc.problem.constraints.c[row] - mpc.tightening[step, row]
    overwrite(mpc, limit, limit + 0.01 * mpc.tightening[step, row])
    assert findings(tubegen.verify(mpc)) == {"closed_loop": "failed"}


def test_it_fails_with_a_needed_terminal_row_removed(mpc):
    G, bounds = mpc.terminal_set.M, mpc.terminal_set.m
    for row in (0, len(G) - 1):
        fewer = tubegen.Polytope(np.delete(G, row, axis=0), np.delete(bounds, row))
        assert tubegen.verify(claiming(mpc, terminal_set=fewer))["terminal_set"].status == "failed"


def test_it_fails_when_the_solver_ignores_a_terminal_row_that_it_reports(mpc):
    claimed = mpc.terminal_set
    overwrite(mpc, claimed.m[-1], 1e3)
    assert findings(tubegen.verify(claiming(mpc, terminal_set=claimed))) == {"closed_loop": "failed"}


def test_rounding_to_the_safe_side_passes_and_to_the_other_fails(mpc):
    mpc.engine.manifest = dataclasses.replace(mpc.engine.manifest, precision="single")
    tightening, G, bounds = mpc.tightening, mpc.terminal_set.M.astype(np.float32), mpc.terminal_set.m
    noise = np.random.default_rng(0).uniform(0.5, 1, len(bounds))

    def rounded(by):
        terminal_set = tubegen.Polytope(G, bounds * (1 - by * noise))
        return findings(
            tubegen.verify(claiming(mpc, tightening=tightening * (1 + by), terminal_set=terminal_set))
        )

    assert rounded(1e-4) == {}
    assert rounded(-1e-4) == {"tightening": "failed", "terminal_set": "failed"}
    wasteful = rounded(0.3)
    assert wasteful["tightening"] == "warning" and "failed" not in wasteful.values()


def test_a_safe_terminal_set_that_is_not_invariant_gets_a_warning(mpc):
    sliver = tubegen.Polytope.box([0.1, -0.01], [0.11, 0.01])
    assert tubegen.verify(claiming(mpc, terminal_set=sliver))["terminal_set"].status == "warning"


def test_a_small_penalty_gets_a_warning_and_a_set_of_vertices_is_read_as_one():
    triangle = np.array([[0.01, 0.02], [-0.02, 0.01], [0.0, -0.02]])
    disturbance = tubegen.Polytope.from_vertices(triangle)
    mpc = tubegen.compile(cart(penalty=0.1, reference=[1, 0, 0], horizon=3, disturbance=disturbance))
    report = tubegen.verify(mpc, [*triangle, triangle[:2].mean(axis=0), [0, 0]])
    assert report.ok and findings(report) == {"penalty": "warning"}
    assert "2 of 3" in tubegen.verify(mpc, [[0, 0], triangle[0] * 1.00001, [1e300, 0]])["samples"].detail


def test_samples_as_transitions(mpc):
    rng = np.random.default_rng(0)
    states, actions, w = (
        rng.normal(size=(50, 2)),
        rng.normal(size=(50, 1)),
        rng.choice([-0.02, 0.02], (50, 2)),
    )
    after = states @ mpc.problem.A.T + actions @ mpc.problem.B.T + w
    assert tubegen.verify(mpc, tubegen.Transitions(states, actions, after))["samples"].status == "passed"
    after[7] += 1e-5 * w[7]
    check = tubegen.verify(mpc, tubegen.Transitions(states, actions, after))["samples"]
    assert check.status == "failed" and "1 of 50" in check.detail and "sample 7" in check.detail


def test_an_uncertified_controller_fails(mpc):
    mpc.cover([0.9, 0.9])
    assert findings(tubegen.verify(mpc)) == {"certified": "failed"}


def test_bad_arguments(mpc):
    for arguments, message in [
        (("cart.toml",), "must be a controller"),
        ((mpc, [[0, 0, 0]]), "one disturbance in each row"),
        ((mpc, [[0, np.nan]]), "NaN"),
        ((mpc, tubegen.Transitions([[0]], [[0]], [[0]])), "1 states"),
    ]:
        with pytest.raises(tubegen.Error, match=message):
            tubegen.verify(*arguments)


def test_the_command(mpc, tmp_path, capsys):
    folder, samples = str(tubegen.generate(mpc.problem, tmp_path / "cart")), tmp_path / "w.npy"
    assert main(["verify", folder]) == 0
    assert "passed   terminal_set" in capsys.readouterr().out

    np.save(samples, [[0.0, 0.01], [0.0, 0.03]])
    assert main(["verify", folder, "--samples", str(samples), "--json"]) == 1
    printed = json.loads(capsys.readouterr().out)
    assert not printed["ok"]
    assert [check["name"] for check in printed["checks"] if check["status"] == "failed"] == ["samples"]

    for write, message in [
        (lambda: samples.write_text("0, 0"), "not a .npy file"),
        (lambda: samples.write_text(""), "not a .npy file"),
        (lambda: np.save(samples, np.array([{}])), "not a .npy file"),
        (lambda: np.save(samples, np.empty((0, 2))), "holds no samples"),
        (samples.unlink, "No such file"),
    ]:
        write()
        assert main(["verify", folder, "--samples", str(samples)]) == 1
        assert message in capsys.readouterr().err


@pytest.mark.parametrize("control_only", [False, True])
@pytest.mark.parametrize("precision", ["double", "single"])
def test_each_build_of_the_starter_passes(precision, control_only, tmp_path):
    main(["init", str(tmp_path / "cart.toml")])
    problem = tubegen.Problem.from_file(tmp_path / "cart.toml")
    mpc = tubegen.load(tubegen.generate(problem, tmp_path / "cart", precision, control_only=control_only))
    assert findings(tubegen.verify(mpc)) == {}


def test_a_control_only_table_for_a_smaller_set_fails(tmp_path):
    smaller = cart(disturbance=tubegen.Polytope.box([-0.019] * 2, [0.02] * 2))
    mpc = tubegen.load(tubegen.generate(smaller, tmp_path, control_only=True))
    mpc.engine.manifest.problem.arrays["m"] = cart().disturbance.m
    assert tubegen.verify(mpc)["tightening"].status == "failed"


@pytest.mark.parametrize("states", [2, 4])
def test_a_tilted_set_around_one_sample_passes_even_with_a_coordinate_of_zero(states):
    rng = np.random.default_rng(states)
    M = rng.normal(size=(2 * states, states))
    M = np.vstack([M, -M])
    problem = tubegen.Problem(
        name="tilted",
        A=0.5 * np.eye(states) + 0.2 * np.eye(states, k=1),
        B=np.eye(states)[:, -1:],
        H=np.eye(states + 1),
        horizon=3,
        constraints=tubegen.Constraints.bounds((-1, 1), (-1, 1)),
        disturbance=tubegen.Polytope(M, np.full(len(M), 0.01)),
        learn="m",
    )
    mpc = tubegen.compile(problem)
    for first, gap in [(0, 0), (0, 1e-16), (0, 1e-12), (1e-6, 1e-12), (1e-3, 1e-11), (1, 0)]:
        sample = 0.005 * rng.normal(size=states) * [first, *[1] * (states - 1)]
        mpc.update(m=M @ sample + gap * rng.random(len(M)))
        rows = problem.constraints.C - problem.constraints.D @ problem.K
        assert mpc.tightening[1] == pytest.approx(rows @ sample, abs=1e-9)
        assert tubegen.verify(mpc).ok
