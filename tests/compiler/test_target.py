"""The generated C on an emulated Cortex-M4F, and in single precision on the host."""

import re

import numpy as np
import pytest

import target
import tubegen
from agreement import within_single_margins
from cases import PLAIN_BLOCKS, as_problem, random_data, random_queries, vertices_of_disturbance
from tools import require, run
from tubegen.plants import LinearPlant, evaporator_problem


def assert_agrees_and_keeps_constraints(scenario, loop, tolerance):
    problem = scenario.problem
    expected = tubegen.compile(problem).solve_batch(loop.states, scenario.references)
    assert (expected.status == "optimal").all() and not loop.statuses.any()
    assert np.abs(loop.actions - expected.action).max() <= tolerance
    rows = problem.constraints
    assert (loop.states @ rows.C.T + loop.actions @ rows.D.T + rows.c).max() <= 0


def stated_in_readme(folder):
    return [int(number) for number in re.findall(r"(\d+) bytes", (folder / "README.md").read_text())]


@pytest.mark.long
@pytest.mark.parametrize(
    ("make_scenario", "control_only", "action_range", "flash_limit", "ram_limit"),
    [
        (target.linear_scenario, True, 20, 24, 12),
        (target.linear_scenario, False, 20, 64, 32),
        (target.masses_scenario, True, 1, 72, 25),
        (target.masses_scenario, False, 1, np.inf, np.inf),
    ],
)
def test_closed_loop_on_a_cortex_m4(
    make_scenario, control_only, action_range, flash_limit, ram_limit, tmp_path
):
    require(*target.ARM_TOOLS)
    scenario = make_scenario()
    loop, flash = target.run_on_cortex_m4(scenario, tmp_path, "single", control_only)
    assert_agrees_and_keeps_constraints(scenario, loop, 1e-3 * action_range)
    assert flash <= 1024 * flash_limit and loop.workspace + loop.stack.max() <= 1024 * ram_limit
    needed = set(run(tmp_path, "arm-none-eabi-nm", "-u", "plant.o").split()) - {"U"}
    assert all(name == "sqrtf" or name.startswith("mem") for name in needed), "no double arithmetic"
    workspace, solving, *anything = stated_in_readme(tmp_path)
    assert workspace == loop.workspace
    assert loop.stack[1:].max() <= solving and loop.stack.max() <= max([solving, *anything])
    assert "passed" in target.emulate(tmp_path, "selftest/main.c")


@pytest.mark.long
def test_double_precision_on_a_cortex_m4(tmp_path):
    require(*target.ARM_TOOLS)
    scenario = target.linear_scenario()
    scenario.noise *= 0.999
    assert_agrees_and_keeps_constraints(
        scenario, target.run_on_cortex_m4(scenario, tmp_path, "double", True)[0], 1e-9
    )


def random_scenario(kind, learn=()):
    data, steady = random_data(kind, 1)
    rng = np.random.default_rng(0)
    starts = np.full((40, len(data["A"])), np.nan)
    starts[::5] = [state for state, _ in random_queries(data, steady, 0, 8)]
    references = steady + 2 * rng.normal(size=(40, len(steady)))
    noise = rng.choice(vertices_of_disturbance(data, rng), 40)
    return target.Scenario(as_problem(data, "plant", learn=learn), starts, references, noise)


@pytest.mark.parametrize(
    ("kind", "precision", "learn"),
    [
        ("everything", "double", [*PLAIN_BLOCKS, "M", "m"]),
        ("flat_disturbance", "single", ["M", "m", "K"]),
        ("scalar", "single", ["A", "m"]),
        ("no_terminal_set", "double", ["B", "M"]),
        ("large", "single", ["b", "m"]),
    ],
)
def test_the_sanitizers_find_nothing(kind, precision, learn, tmp_path):
    checks = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all", "-DEXERCISE"]
    loop = target.run_on_host(random_scenario(kind, learn), tmp_path, precision, *checks)
    assert set(loop.statuses) == {0, 1}


@pytest.mark.parametrize("kind", ["everything", "no_terminal_set", "large"])
def test_a_control_only_build_acts_as_the_full_one(kind, tmp_path):
    scenario = random_scenario(kind)
    loop = target.run_on_host(scenario, tmp_path, "double", control_only=True)
    expected = tubegen.compile(scenario.problem).solve_batch(loop.states, scenario.references)
    np.testing.assert_allclose(loop.actions, expected.action, atol=1e-7)
    np.testing.assert_array_equal(loop.statuses, expected.status == "relaxed")
    assert stated_in_readme(tmp_path)[0] == loop.workspace
    assert "passed 4 cases" in run(tmp_path, "make", "-s", "test")


@pytest.mark.parametrize("kind", ["unstable", "mixed_rows", "everything", "evaporator"])
def test_single_precision_errs_on_the_safe_side(kind):
    rng = np.random.default_rng(0)
    if kind == "evaporator":  # a strong linear cost, far from the origin
        problem, state, span = evaporator_problem(()), np.array([29, 53.57]), 300
        steady, vertices = problem.reference, rng.choice([-1, 1], (8, 2)) * problem.disturbance.m[:2]
    else:
        data, steady = random_data(kind, 0)
        problem, state, span = as_problem(data, penalty=1e6), steady[: len(data["A"])], 1.4
        vertices = vertices_of_disturbance(data, rng)
    single, rows = tubegen.compile(problem, "single"), problem.constraints
    double = tubegen.compile(within_single_margins(problem) if kind == "everything" else problem)
    excess = single.tightening - double.tightening
    assert excess.min() >= 0 and excess.max() <= 1e-4 * double.tightening.max()
    for step in range(300):
        if step % 10 == 0:
            reference, w = steady + 3 * rng.normal(size=len(steady)), rng.choice(vertices)
        solution = single.solve(state, reference)
        assert solution.status == "optimal"
        np.testing.assert_allclose(solution.action, double.act(state, reference), atol=1e-3 * span)
        assert (rows.C @ state + rows.D @ solution.action + rows.c).max() <= 0
        state = problem.A @ state + problem.B @ solution.action + problem.b + w


def test_single_precision_differentiates_and_learns(linear):
    single, query = tubegen.compile(linear.problem, "single"), ([0.9, 0.1], [1, 0, 0])
    for call in ("value_gradient", "policy_jacobian"):
        for block, expected in getattr(linear, call)(*query).items():
            np.testing.assert_allclose(getattr(single, call)(*query)[block], expected, rtol=1e-3, atol=1e-3)
    plant = LinearPlant("held")
    learner = tubegen.QLearning(single, samples=plant.disturbances(30, 0), guard=False)
    history = tubegen.train(learner, plant, 300, seed=0)
    assert not history.violations.any() and single.tightening[-1, 0] < 0.8 * linear.tightening[-1, 0]


def test_a_single_precision_controller_verifies_and_filters(linear):
    single = tubegen.compile(linear.problem, "single")
    assert tubegen.verify(single).ok
    found, expected = (tubegen.SafetyFilter(mpc)([0.8, 0.3], [9]) for mpc in (single, linear))
    assert found.safe and found.action == pytest.approx(expected.action, abs=0.02)
