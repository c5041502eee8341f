import numpy as np
import pytest

import tubegen
from cases import KINDS, as_problem, cart, random_data, random_queries, vertices_of_disturbance


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "no_terminal_set"])
def test_vertex_disturbances_cause_no_violation_and_no_slack(kind):
    data, steady = random_data(kind, 0)
    data |= {"penalty": 1e9}
    mpc, rng = tubegen.compile(as_problem(data)), np.random.default_rng(0)
    vertices = vertices_of_disturbance(data, rng)
    starts = [s for s, _ in random_queries(data, steady, 0, 12) if mpc.solve(s).status == "optimal"]
    assert starts
    nearest = -np.inf
    for state in starts:
        for step in range(150):
            if step % 25 == 0:
                setpoint = steady + 4 * rng.normal(size=len(steady))
            if step == 0 or rng.random() < 0.3:  # a vertex that is held does the most harm
                w = vertices[rng.integers(len(vertices))]
            solution = mpc.solve(state, setpoint)
            assert (solution.status, solution.slack) == ("optimal", 0)
            if step > 0:
                nearest = max(nearest, (data["C"] @ state + data["D"] @ solution.action + data["c"]).max())
            state = data["A"] @ state + data["B"] @ solution.action + data["b"] + w
    assert -1e-6 < nearest <= 1e-10, "the loop must touch a constraint, and never cross one"


def test_a_penalty_that_is_too_small_is_reported_as_relaxed():
    """The setpoint pulls on a limit of the state. Those of the action are hard, whatever the penalty."""
    statuses = [tubegen.compile(cart(penalty=p)).solve([0.5, 0], [50, 0, 0]).status for p in (1, 1e9)]
    assert statuses == ["relaxed", "optimal"]


def worst_position(mpc, start, reference):
    state, worst = np.array(start, dtype=float), -np.inf
    for _ in range(150):
        solution = mpc.solve(state, reference)
        assert solution.status == "optimal"
        state = mpc.problem.A @ state + mpc.problem.B @ solution.action + 0.02
        worst = max(worst, state[0])
    return worst


@pytest.mark.parametrize("offset", [1e3, 1e6])
def test_far_from_the_origin_a_bound_holds_to_rounding(offset):
    bounds = tubegen.Constraints.bounds(state=([offset - 1, -2], [offset + 1, 2]), action=(-5, 5))
    mpc = tubegen.compile(cart(constraints=bounds, terminal_center=([offset, 0], [0])))
    assert worst_position(mpc, [offset, 0], [offset + 3, 0, 0]) == pytest.approx(offset + 1, rel=1e-13)


def test_a_one_sided_constraint_holds():
    one_sided = tubegen.Constraints.bounds(state=(-np.inf, [1, np.inf]))
    mpc = tubegen.compile(cart(H=np.diag([1, 1, 0.01]), constraints=one_sided))
    assert worst_position(mpc, [0, 0], [3, 0, 0]) == pytest.approx(1, abs=1e-10)


def test_an_uncertified_controller_acts_even_where_no_plan_can_be_computed():
    bounds, noise = tubegen.Constraints.bounds((-1, 1), (-1, 1)), tubegen.Polytope.box([-0.05], [0.05])
    mpc = tubegen.compile(cart(A=2, B=1, H=np.eye(2), horizon=60, constraints=bounds, disturbance=noise))
    mpc.cover([0.9])
    assert mpc.act([1.0]) == mpc.solve([1.0]).action == -1
    assert mpc.solve([1.0]).status == "uncertified"


def test_there_is_room_for_terminal_rows_that_grow_parallel():
    one_sided = tubegen.Constraints([[1, 1]], [[0]], [-1])
    mpc = tubegen.compile(cart(A=np.diag([0.5, 0.9]), K=[[0, 0]], constraints=one_sided))
    assert mpc.solve([0.5, 0.2]).status == "optimal"
