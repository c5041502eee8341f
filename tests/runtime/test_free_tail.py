"""A solve that ends its plan early gives what one that works out every stage gives."""

import copy

import cffi
import numpy as np
import pytest

import tubegen
from cases import as_problem, cart, random_data
from tubegen.compiler import lengths

pytestmark = pytest.mark.usefixtures("unoptimised")


def settle(mpc, state, reference):
    """The bound is used from the third solve with one reference on."""
    for _ in range(3):
        mpc.act(state, reference)


def largest_excess(mpc, plans):
    rows, terminal = mpc.problem.constraints, mpc.terminal_set
    path = plans.states[:, :-1] @ rows.C.T + plans.actions @ rows.D.T + rows.c + mpc.tightening[:-1]
    path[:, 0, ~rows.D.any(axis=1)] = 0
    return max(path.max(), (plans.states[:, -1] @ terminal.M.T - terminal.m).max(initial=0))


def without_bound(problem, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(lengths, "_MOST_CHECKPOINTS", 0)
        return tubegen.compile(problem)


@pytest.mark.parametrize(
    ("precision", "control_only"), [("double", False), ("double", True), ("single", False), ("single", True)]
)
def test_no_row_of_a_tail_that_was_left_out_is_violated(precision, control_only, tmp_path):
    """A pulse runs down a delay line to the one limit. That row is then the whole bound."""
    problem = tubegen.Problem(
        name="line",
        A=np.eye(7, k=1),
        B=0.01 * np.ones((7, 1)),
        H=np.diag([1e-6] * 7 + [1]),
        horizon=12,
        constraints=tubegen.Constraints(np.eye(1, 7), [[0]], [-1]),
        disturbance=tubegen.Polytope.box(np.full(7, -1e-3), np.full(7, 1e-3)),
    )
    mpc = tubegen.load(tubegen.generate(problem, tmp_path, precision, control_only=control_only))
    states = (np.linspace(0.9, 1.1, 201)[:, None] * np.eye(7)[1:, None]).reshape(-1, 7)
    plans = mpc.solve_batch(states)
    assert (plans.status == "optimal").all()
    assert -1e-4 <= largest_excess(tubegen.compile(problem), plans) <= 1e-9


@pytest.mark.parametrize(
    ("kind", "sizes"),
    [("everything", {"horizon": 21}), ("large", {"horizon": 14}), ("no_terminal_set", {"horizon": 9})],
)
def test_plans_values_and_gradients_are_those_of_the_whole_pass(kind, sizes, monkeypatch):
    data, steady = random_data(kind, 0, **sizes)
    problem = as_problem(data | {"h": 0.1 * data["h"], "p": 0.1 * data["p"]}, learn=("H", "b", "m"))
    pair, rng = (tubegen.compile(problem), without_bound(problem, monkeypatch)), np.random.default_rng(0)
    nx = len(problem.A)
    for changes in [{}, {"m": 0.8 * data["m"]}, {"H": data["H"] + np.eye(len(steady))}]:
        reference = steady + 0.1 * rng.normal(size=len(steady))
        for mpc in pair:
            mpc.update(**changes)
        for spread in np.geomspace(0.01, 1.5, 15):
            state = steady[:nx] + spread * rng.normal(size=nx)
            for action in (None, steady[nx:]):
                ours, whole = (mpc.solve(state, reference, action) for mpc in pair)
                assert (ours.status, ours.value) == (whole.status, pytest.approx(whole.value, rel=1e-9))
                assert ours.states == pytest.approx(whole.states, abs=1e-8)
                slopes, expected = (mpc.value_gradient(state, reference, action) for mpc in pair)
                for block in problem.learn:
                    assert slopes[block] == pytest.approx(expected[block], rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("change", ["none", "reference", "cost"])
def test_the_fallback_follows_the_tail_of_the_plan_as_it_was_made(change):
    mpc, state = tubegen.compile(cart(horizon=12, learn=("H",))), np.array([0.05, -0.1])
    settle(mpc, state, None)
    plan = copy.copy(mpc).solve(state)
    if change == "reference":
        mpc.solve(state, [0.5, 0, 0], action=[0])
    if change == "cost":
        mpc.update(H=np.eye(3))
    workspace, act = mpc.engine.for_c("act")
    ffi, action = cffi.FFI(), np.empty(1)
    solve = ffi.cast("int (*)(void *, void *, void *, void *)", act)
    for expected in plan.actions[1:]:
        solve(workspace, ffi.NULL, ffi.NULL, ffi.from_buffer(action))
        assert action == pytest.approx(expected, abs=1e-12)
