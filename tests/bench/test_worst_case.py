import copy
import ctypes
import json

import numpy as np
import pytest

import tubegen
from cases import cart
from tools import ROOT, run
from tubegen.bench.episodes import episodes_of
from tubegen.bench.queries import usual_queries
from tubegen.bench.worst_case import worst_case
from tubegen.cli import main

CART = str(ROOT / "examples" / "cart.toml")
ONE_SIDED = tubegen.Constraints.bounds(state=(-np.inf, [1, np.inf]), action=(-1, np.inf))
EFFORT = 0.2


def oven(**changes):
    plant = tubegen.Plant(
        [[0.9, 0.1], [0, 0.7]],
        [[0], [0.2]],
        [[1, 0]],
        Bd=[[0.02], [0]],
        measured_set=2,
        measured_point=21,
        noise=0.1,
        operating_point=(40, 45),
    )
    limits = {"output_limits": (30, 60), "input_limits": (0, 100), "move_limits": 5}
    return tubegen.Loop(
        name="oven", plant=plant, horizon=8, output_weights=1, move_weights=0.1, **limits | changes
    )


def replayed(mpc, calls):
    """The iterations of the last call. A twin solves the QPs of a loop's steps."""
    mpc, twin = copy.copy(mpc), copy.copy(mpc)
    for call in calls:
        result = getattr(mpc, call["call"])(**{name: call[name] for name in call if name != "call"})
        if call["call"] == "step":
            assert mpc.status == "optimal" and not mpc.report.outliers
            result = twin.solve(*mpc.last_query())
        elif call["call"] != "solve":
            twin.reset()
            continue
        assert result.status == "optimal"
    return result.iterations


CASES = {
    "cart": cart,
    "one-sided": lambda: cart(constraints=ONE_SIDED, terminal_set=False),
    "oven": oven,
    "one-sided oven": lambda: oven(output_limits=(-np.inf, 60), input_limits=(0, np.inf), move_limits=None),
}


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("name", CASES)
def test_the_calls_take_that_many_iterations_and_no_fewer_than_the_usual_loop(name, precision):
    mpc = tubegen.compile(CASES[name](), precision)
    found, usual = worst_case(mpc, effort=EFFORT), usual_queries(mpc, 600, 0).without_slack(mpc)
    assert replayed(mpc, found.calls) == found.iterations > 0
    mpc.reset()
    assert found.iterations >= mpc.solve_batch(usual.states, usual.references).iterations.max()
    again = worst_case(mpc, effort=EFFORT)
    assert (again.iterations, again.searched) == (found.iterations, found.searched)


def test_a_loops_iterations_are_those_that_its_firmware_counts(tmp_path):
    folder = tubegen.generate(oven(), tmp_path / "oven", control_only=True)
    control = tubegen.load(folder)
    found = worst_case(control, effort=EFFORT)
    run(folder, "cc", "-shared", "-fPIC", "-Og", "oven.c", "-o", "oven.so", "-lm")
    c, workspace = (
        ctypes.CDLL(str(folder / "oven.so")),
        np.zeros(control.engine.workspace_bytes + 64, np.uint8),
    )
    ws = workspace[-workspace.ctypes.data % 64 :].ctypes
    assert c.oven_init(ws) == 0
    for call in found.calls:
        arrays = [np.array(value) for name, value in call.items() if name != "call"]
        getattr(c, f"oven_{call['call']}")(ws, *(array.ctypes for array in arrays), None, np.zeros(1).ctypes)
    assert c.oven_get_iterations(ws) == found.iterations


def test_the_climb_beats_as_many_samples(linear):
    found, episodes = worst_case(linear, effort=EFFORT), episodes_of(linear, 600, 0)
    samples = np.random.default_rng(0).uniform(*episodes.box, (found.searched // 2, 2, len(episodes.center)))
    assert found.iterations > episodes.iterations(samples)[0].max() and not found.is_cold


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_states_with_no_limit_are_searched_until_every_action_is_at_its_bound(unit):
    bounds = tubegen.Constraints.bounds(action=(-1, 1))
    weights = np.diag([unit**-2, 1])
    problem = tubegen.Problem(
        name="free", A=[[1]], B=[[unit]], H=weights, horizon=10, constraints=bounds, terminal_set=False
    )
    # From all at one bound to all at the other, each row leaves and its opposite enters.
    assert worst_case(tubegen.compile(problem), steps=1, effort=EFFORT).iterations >= 10


def test_without_constraints_no_solve_iterates():
    assert (
        worst_case(tubegen.compile(cart(constraints=None, disturbance=None)), effort=EFFORT).iterations == 0
    )
    free = oven(output_limits=None, input_limits=None, move_limits=None)
    assert worst_case(tubegen.compile(free), effort=EFFORT).iterations == 0


@pytest.mark.long
@pytest.mark.parametrize("command", [["check"], ["bench", "--steps", "30"]], ids=["check", "bench"])
def test_the_commands_search_a_folder_in_its_own_precision(command, tmp_path, capsys):
    folder = tubegen.generate(cart(), tmp_path / "cart", precision="single", control_only=True)
    assert main([*command, str(folder), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["worst_case"]
    assert found["precision"] == "single"
    assert replayed(tubegen.load(folder), found["calls"]) == found["iterations"]


def test_check_says_that_it_is_no_proof(capsys):
    assert main(["check", CART]) == 0
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("Most iterations found", "Longest solve found", "no proof"))
