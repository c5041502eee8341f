import itertools
import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from scipy.spatial import ConvexHull

import tubegen
from tools import ROOT
from tubegen.cli import main

EXAMPLES = ROOT / "examples"
CART = tubegen.Problem.from_file(EXAMPLES / "cart.toml")
RNG = np.random.default_rng(0)
STATES, ACTIONS, NOISE = RNG.normal(size=(400, 2)), RNG.normal(size=(400, 1)), RNG.normal(0, 0.003, (400, 2))


def logged(actions=ACTIONS, states=STATES, A=CART.A, b=0):
    return tubegen.Transitions(states, actions, states @ A.T + actions @ CART.B.T + b + NOISE[: len(states)])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("cart.toml", "cart_log.csv"):
        shutil.copy(EXAMPLES / name, name)

    def command(line):
        capsys.readouterr()
        code, printed = main(line.split()), capsys.readouterr()
        return code, json.loads(printed.out) if "--json" in line else " ".join(
            (printed.out + printed.err).split()
        )

    return command


def test_the_box_is_that_of_the_noise_and_a_margin_stretches_it():
    result = tubegen.fit(CART, logged(), margin=0.5)
    reach = np.concatenate([NOISE.max(axis=0), -NOISE.min(axis=0)])
    mean = np.concatenate([NOISE.mean(axis=0), -NOISE.mean(axis=0)])
    np.testing.assert_allclose(result.problem.disturbance.m, mean + 1.5 * (reach - mean), atol=1e-14)
    assert result.support == len({*NOISE.argmax(axis=0), *NOISE.argmin(axis=0)})
    assert result.risk == tubegen.risk_bound(400, result.support, 0.99)


def test_the_hull_is_qhulls_and_a_set_keeps_its_form():
    result = tubegen.fit(CART, logged(), shape="hull")
    expected = np.unique(NOISE[ConvexHull(NOISE).vertices], axis=0)
    np.testing.assert_allclose(np.unique(result.problem.disturbance.vertices, axis=0), expected, atol=1e-14)
    assert tubegen.fit(result.problem, logged()).support == result.support == len(expected)
    triangle = tubegen.Polytope([[1, 0], [0, 2], [-1, -1]], [1, 1, 1])
    fitted = tubegen.fit(CART.replace(disturbance=triangle), logged()).problem.disturbance
    np.testing.assert_allclose(fitted.m, (NOISE @ triangle.M.T).max(axis=0), atol=1e-14)


@pytest.mark.parametrize("shape", ["box", "hull"])
def test_the_miss_rate_tries_each_fifth_against_the_rest(shape):
    outside = 0
    for fifth in np.split(np.arange(400), 5):
        rest, tried = np.delete(NOISE, fifth, axis=0), NOISE[fifth]
        if shape == "box":
            outside += ((tried < rest.min(axis=0)) | (tried > rest.max(axis=0))).any(axis=1).sum()
        else:
            facets = ConvexHull(rest).equations
            outside += (tried @ facets[:, :2].T + facets[:, 2] > 0).any(axis=1).sum()
    assert tubegen.fit(CART, logged(), shape=shape).miss_rate == outside / 400 > 0
    assert tubegen.fit(CART, logged(), shape=shape, margin=5).miss_rate == 0


def test_the_set_of_a_fitted_model_holds_the_errors_of_rows_left_out():
    log = logged(ACTIONS[:20], STATES[:20])
    causes, errors = np.column_stack([STATES[:20], ACTIONS[:20], np.ones(20)]), []
    for fifth in [*np.split(np.arange(20), 5), []]:
        model = np.linalg.lstsq(np.delete(causes, fifth, axis=0), np.delete(log.next_states, fifth, axis=0))[
            0
        ]
        errors.append((log.next_states - causes @ model)[fifth if len(fifth) else slice(None)])
    lower, upper = tubegen.fit(CART, log, model=True, shape="box").problem.disturbance.bounding_box
    np.testing.assert_allclose([lower, upper], [np.vstack(errors).min(axis=0), np.vstack(errors).max(axis=0)])
    assert np.sum(upper - lower) > np.ptp(errors[-1], axis=0).sum()


def test_the_model_is_that_of_least_squares():
    log = logged(A=np.array([[0.9, 0.2], [-0.1, 1.0]]), b=[0.01, 0])
    result = tubegen.fit(CART, log, model=True)
    expected = np.linalg.lstsq(np.column_stack([STATES, ACTIONS, np.ones(400)]), log.next_states)[0].T
    problem = result.problem
    np.testing.assert_allclose(np.column_stack([problem.A, problem.B, problem.b]), expected, atol=1e-12)
    assert result.risk is None
    assert problem.K.tolist() == problem.replace(K=None).K.tolist() != CART.K.tolist()
    assert tubegen.fit(CART.replace(K=[[2, 2]]), log, model=True).problem.K.tolist() == [[2, 2]]


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (logged(np.full((400, 1), 0.1)), "force never changes"),
        (logged(STATES @ [[-2], [-1]]), "position, speed, force move together"),
        (logged(np.round(STATES @ [[-2], [-1]], 3)), "move together"),
        (logged(ACTIONS[:5], STATES[:5]), "too few"),
    ],
)
def test_a_log_that_does_not_excite_the_model(log, message):
    with pytest.raises(tubegen.Error, match=message):
        tubegen.fit(CART, log, model=True)


def test_the_starter_works_and_is_never_overwritten(run):
    assert run("init my-plant.toml")[0] == 0
    code, found = run("check my-plant.toml --json")
    assert (code, found["name"], len(found["constraints"])) == (0, "my_plant", 7)
    mpc = tubegen.compile(tubegen.Problem.from_file("my-plant.toml"))
    assert (found["terminal_rows"], found["memory_bytes"]) == (
        len(mpc.terminal_set.m),
        len(mpc._instance.memory),
    )
    np.testing.assert_allclose(
        [row["back_off"] for row in found["constraints"]], mpc.tightening[-1], rtol=0.01
    )
    assert run("init cart.toml")[0] == 1
    assert Path("cart.toml").read_bytes() == (EXAMPLES / "cart.toml").read_bytes()


def test_check_gives_the_amounts_of_a_tube_that_does_not_fit(run):
    # The errors add up to 0.6 / (1 - 0.5), around the steady state 0.1 / (1 - 0.5).
    tubegen.Problem(
        name="tank",
        A=0.5,
        B=1,
        b=[0.1],
        K=0,
        H=np.eye(2),
        horizon=3,
        state_names=["level"],
        constraints=tubegen.Constraints.bounds(state=(-2, 1)),
        disturbance=tubegen.Polytope.box(-0.6, 0.6),
    ).to_file("tank.toml")
    code, found = run("check tank.toml --json")
    assert (code, found["ok"]) == (1, False)
    assert [row["left"] for row in found["constraints"]] == pytest.approx([-0.4, 1.0])
    assert "(level <= 1) by 0.4" in run("check tank.toml")[1]


def test_fit_writes_a_new_file_and_states_its_assumption(run):
    code, text = run("fit cart.toml cart_log.csv")
    assert code == 0 and "independent, identically distributed" in text and "The tube fits" in text
    written = Path("cart-fitted.toml").read_bytes()
    np.testing.assert_allclose(tubegen.Problem.from_file("cart-fitted.toml").disturbance.m, 0.005, rtol=0.02)
    code, text = run("fit cart.toml cart_log.csv --margin 1")
    assert code == 1 and "exists" in text and Path("cart-fitted.toml").read_bytes() == written


def test_fit_claims_no_bound_with_a_fitted_model_and_fails_on_a_wide_tube(run):
    code, found = run("fit cart.toml cart_log.csv --model --margin 50 --json")
    assert (code, found["risk"], found["fits"], found["samples"]) == (1, None, False, 300)
    assert found["left_out"] == {"an episode boundary": 1} and "does not fit" in found["error"]
    np.testing.assert_allclose(tubegen.Problem.from_file(found["output"]).B, CART.B, atol=1e-3)


def test_the_log_options_reach_the_reader(run):
    Path("other.csv").write_text("lap;clock;x;speed;force\n1;0;0,001;0;0\n\n1;5;0;0;0\n2;10;1;0;0\n")
    flags = "--column position=x --time-column clock --time-step 5 --episode-column lap --decimal ,"
    code, found = run(f"fit cart.toml other.csv {flags} --blank-rows skip --encoding cp1252 --json")
    assert (code, found["samples"], found["upper"]) == (0, 1, [-0.001, 0])


def test_fit_resamples_a_sheet_in_long_form_and_says_so(run):
    book = openpyxl.Workbook()
    for title in ("one", "two"):
        page = book.create_sheet(title)
        page.append(["time", "tag", "raw", "scaled"])
        for step, tag in itertools.product(range(7), ("position", "speed", "force")):
            page.append([step / 20, tag, 9, 0])
    book.save("long.xlsx")
    code, found = run("fit cart.toml long.xlsx --sheet two --value-column scaled --resample --json")
    assert (code, found["samples"], found["log"]["warnings"]) == (0, 3, [])
    assert "resampled every 0.1" in found["log"]["read"]


def test_the_example_log_is_what_its_script_writes(run, monkeypatch):
    monkeypatch.delenv("TUBEGEN_SEED", raising=False)  # it replays a stored run
    Path("cart_log.csv").unlink()
    runpy.run_path(str(EXAMPLES / "cart_log.py"))
    assert Path("cart_log.csv").read_text() == (EXAMPLES / "cart_log.csv").read_text()
