"""Bw, tracking sets, previews, infinite penalties and the ranking of rows, alone and together."""

import pickle

import numpy as np
import pytest

import tubegen
from agreement import assert_same_solution
from cases import PLAIN_BLOCKS, as_problem, cart, random_data
from feature_cases import EXACT, NARROW, TRACKING, WIDE, Case
from reference import Reference

pytestmark = pytest.mark.usefixtures("unoptimised")
MIXES = {
    "Bw": ("mixed_rows", NARROW),
    "tracking": ("unstable", TRACKING),
    "exact, Bw": ("offset", EXACT | WIDE),
    "all": ("everything", TRACKING | EXACT | NARROW),
    "horizon 1": ("mixed_rows", TRACKING | EXACT | {"horizon": 1}),
    "one-sided": ("off_centre_disturbance", TRACKING | EXACT | WIDE | {"one_sided": True}),
    "no constraints": ("plain", TRACKING | EXACT | NARROW | {"unconstrained": True}),
    "no terminal set": ("no_terminal_set", EXACT | NARROW),
}


@pytest.mark.parametrize("mix", MIXES)
def test_values_tubes_and_the_closed_loop(mix):
    kind, options = MIXES[mix]
    case = Case.drawn(kind, 0, options)
    case.check_solutions(6)
    if case.data["terminal_set"] and case.data["penalty"] == np.inf and len(case.data["c"]):
        highest, planned = case.highest_rows_in_closed_loop(200, case.mpc.tightening[:-1])
        assert highest <= 1e-10 and planned > -1e-9, "plans must press on a limit, and the plant cross none"


def test_hard_rows_that_admit_no_plan_do_not_drive_the_solver_away():
    """Among these queries is one at which rounding hides that the hard rows contradict each other."""
    case = Case.drawn("everything", 216, TRACKING | EXACT | WIDE | {"one_sided": True}, ("A",))
    for state, setpoint in case.queries(4):
        assert np.abs(case.mpc.solve(state, setpoint).actions).max() < 1e3
        case.rng.normal(size=2)


@pytest.mark.parametrize("learn", [(*PLAIN_BLOCKS, "M", "m"), ("b", "c", "m")], ids=["all", "fixed rows"])
def test_updates_and_covered_samples_give_the_controller_of_the_new_problem(learn):
    case = Case.drawn("off_centre_terminal_set", 0, TRACKING | EXACT | NARROW, learn)
    for block in learn:
        case.update(block)
        case.check_solutions(1)
    w = 1.1 * case.mpc.disturbance.bounding_box[1]
    case.mpc.cover(w)
    case.data["m"] = np.maximum(case.data["m"], case.data["M"] @ w)
    case.check_solutions(2)
    assert case.highest_rows_in_closed_loop(100)[0] <= 1e-10


@pytest.mark.parametrize("form", ["box", "facets", "vertices"])
def test_covering_in_the_columns_of_bw(form):
    data, _ = random_data("plain", 0, nx=3, shape="box" if form == "box" else "facets", **TRACKING, **NARROW)
    triangle = 0.5 * data["m"].min() * np.array([[1, 0], [0, 1], [-1, -1]])
    changes = {"disturbance": tubegen.Polytope.from_vertices(triangle)} if form == "vertices" else {}
    mpc = tubegen.compile(as_problem(data, **changes))
    w = 1.1 * mpc.disturbance.bounding_box[1]
    mpc.cover(w)
    M, m = mpc.disturbance.M, mpc.disturbance.m
    assert mpc.certified and (M @ w <= m + 1e-12).all()
    Case(data | {"M": M, "m": m}, None, mpc, None).reference()
    with pytest.raises(tubegen.Error, match="column of Bw"):
        mpc.cover(np.zeros(3))


def test_previews_in_a_batch_and_after_a_round_trip(tmp_path):
    case = Case.drawn("everything", 0, TRACKING | EXACT | NARROW)
    problem, states = case.mpc.problem, np.array([state for state, _ in case.queries(4)])
    previews = case.steady + case.rng.normal(size=(4, 3, len(case.steady)))
    reference, batch = case.reference(), case.mpc.solve_batch(states, previews, threads=2)
    for state, preview, action, value in zip(states, previews, batch.action, batch.value, strict=True):
        solution = pickle.loads(pickle.dumps(case.mpc)).solve(state, preview)
        assert_same_solution(solution, reference.solve(state, preview))
        np.testing.assert_allclose([*action, value], [*solution.action, solution.value], atol=1e-8)
    for read in (
        tubegen.Problem.from_file(problem.to_file(tmp_path / "p.toml")),
        pickle.loads(pickle.dumps(problem)),
    ):
        assert (read.terminal_set, read.penalty) == ("tracking", np.inf)
        np.testing.assert_array_equal(read.Bw, problem.Bw)


@pytest.mark.parametrize("terminal_set", [True, "tracking"])
def test_a_cart_far_from_its_target_keeps_its_speed_limit_and_arrives(terminal_set):
    bounds = tubegen.Constraints.bounds(state=([-np.inf, -1], [np.inf, 1]), action=(-1, 1))
    mpc = tubegen.compile(cart(horizon=20, constraints=bounds, disturbance=None, terminal_set=terminal_set))
    states = [np.array([-20.0, 0.0])]
    for _ in range(400):
        states.append(mpc.problem.A @ states[-1] + mpc.problem.B @ mpc.act(states[-1]))
    assert np.abs(states)[:, 1].max() == pytest.approx(1, abs=1e-9) and np.abs(states[-1]).max() < 1e-6


def test_a_move_limit_outranks_the_terminal_rows():
    rows = tubegen.Constraints(
        [[0, 0], [0, 0], [0, -1], [0, 1]], [[1], [-1], [1], [-1]], [-2, -2, -0.1, -0.1]
    )
    H = [[1, 0, 0], [0, 2, -2], [0, -2, 2]]
    problem = cart(A=[[0.8, 0], [0, 0]], B=[[0.2], [1]], H=H, constraints=rows, disturbance=None)
    assert tubegen.compile(problem).act([1.9, 1.9]) == pytest.approx([1.8], abs=1e-9)


def test_a_fitted_gain_makes_a_tracking_tube_through_bw_fit():
    problem = cart(
        Bw=[[0], [1]],
        disturbance=tubegen.Polytope.box([-0.05], [0.05]),
        constraints=tubegen.Constraints.bounds(state=([2, -2], [4, 2]), action=(-1.2, 1.2)),
        K=[[100, 19]],
        terminal_set="tracking",
    )
    with pytest.raises(tubegen.TubeError, match="does not fit"):
        tubegen.compile(problem)
    fitted = tubegen.fit_gain(problem)
    rows, W = fitted.constraints, fitted.disturbance
    data = {key: getattr(fitted, key) for key in ("A", "B", "Bw", "H", "K", "horizon", "terminal_set")}
    steady = Reference(data | {"C": rows.C, "D": rows.D, "c": rows.c, "M": W.M, "m": W.m}).steady
    assert (steady @ [3, 0, 0, 1] <= 0).all()
    with pytest.raises(tubegen.TubeError) as refusal:
        tubegen.fit_gain(problem.replace(disturbance=tubegen.Polytope.box([-0.2], [0.2])))
    assert 0.4 < refusal.value.factor <= 0.6
