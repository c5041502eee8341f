import casadi as ca
import numpy as np
import pytest

import tubegen
from cases import PLAIN_BLOCKS, as_problem, cart, random_data, random_queries


def central_differences(mpc, block, evaluate, step=1e-5):
    """The derivatives of a vector, with the block's axes last."""
    start, slopes = mpc.parameters[block], []
    length = step * max(np.abs(start).max(), 0.01)
    for change in np.eye(start.size).reshape(-1, *start.shape) * length:
        if block in ("H", "P", "initial_hessian"):
            change = (change + change.T) / 2
        sides = []
        for sign in (1, -1):
            mpc.update(**{block: start + sign * change})
            sides.append(evaluate())
        slopes.append((sides[0] - sides[1]) / (2 * length))
    mpc.update(**{block: start})
    return np.transpose(slopes).reshape(np.shape(slopes[0]) + start.shape)


def is_close(found, expected, rounding):
    return np.abs(found - expected).max() <= 1e-5 * np.abs(expected).max() + rounding


def check_derivatives(mpc, state, setpoint):
    """No one step suits every query: a long one may span a kink, and a short one drown in rounding."""
    action = mpc.act(state, setpoint) + 0.1

    def outputs(s=state, a=action):
        policy = mpc.solve(s, setpoint)
        return np.array([policy.value, mpc.solve(s, setpoint, a).value, *policy.action])

    def differences(block, step):
        if block not in ("state", "action"):
            return central_differences(mpc, block, outputs, step)
        key, point = ("s", state) if block == "state" else ("a", action)
        moves = step / 10 * np.eye(len(point))
        changes = [outputs(**{key: point + e}) - outputs(**{key: point - e}) for e in moves]
        return np.transpose(changes) / (2 * step / 10)

    rounding = 1e-8 * (1 + np.abs(outputs()))
    claims = {
        "V": (mpc.value_gradient(state, setpoint, with_state=True), 0, rounding[0]),
        "Q": (mpc.value_gradient(state, setpoint, action, with_state=True), 1, rounding[1]),
        "policy": (mpc.policy_jacobian(state, setpoint), slice(2, None), 1e-6),
    }
    for block in [*mpc.parameters, "state", "action"]:
        unmet = {"Q": claims["Q"]} if block == "action" else dict(claims)
        for step in (1e-5, 1e-6, 1e-4, 1e-7, 1e-3, 1e-2):
            slopes = differences(block, step)
            for name, (found, rows, tolerance) in list(unmet.items()):
                if is_close(found[block], slopes[rows], tolerance):
                    del unmet[name]
            if not unmet:
                break
        assert not unmet, f"at no step do the differences in {block} agree for {list(unmet)}"


def kinds_of_active_rows(mpc, state, setpoint):
    solution, rows, terminal = mpc.solve(state, setpoint), mpc.problem.constraints, mpc.terminal_set
    path = solution.states[:-1] @ rows.C.T + solution.actions @ rows.D.T + rows.c + mpc.tightening[:-1]
    kinds = {
        "path": (np.abs(path[1:]) < 1e-9).any(),
        "terminal": (np.abs(terminal.M @ solution.states[-1] - terminal.m) < 1e-9).any(),
        "relaxed": solution.status == "relaxed",
    }
    return {kind for kind, active in kinds.items() if active}


@pytest.mark.parametrize(
    ("kind", "set_blocks"),
    [
        ("plain", ["m"]),
        ("unstable", ["M", "m"]),
        ("mixed_rows", ["vertices"]),
        ("off_centre_terminal_set", ["M", "m"]),
        ("off_centre_disturbance", ["M"]),
    ],
)
def test_every_block_against_central_differences(kind, set_blocks):
    """A random problem need not have every kind of active row, so they are drawn until each was checked."""
    wanted, active = {"path", "terminal", "relaxed"}, set()
    for seed in range(20):
        data, steady = random_data(kind, seed)
        problem = as_problem(data | {"horizon": 3, "penalty": 300})
        if set_blocks == ["vertices"]:
            axes = np.random.default_rng(seed).normal(size=(5, len(data["A"])))
            problem = problem.replace(
                disturbance=tubegen.Polytope.from_vertices(0.3 * data["m"].min() * axes)
            )
        mpc = tubegen.compile(problem.replace(learn=[*PLAIN_BLOCKS, *set_blocks]))
        for state, setpoint in random_queries(data, steady, seed, 8):
            check_derivatives(mpc, state, setpoint)
            active |= kinds_of_active_rows(mpc, state, setpoint)
        if active == wanted:
            break
    assert active == wanted


@pytest.mark.parametrize(
    ("kind", "learn"),
    [("scalar", PLAIN_BLOCKS), ("no_terminal_set", ["B", "K", "c"]), ("large", ["B", "b"]), ("plain", [])],
)
def test_other_shapes_and_subsets(kind, learn):
    data, steady = random_data(kind, 0)
    mpc = tubegen.compile(as_problem(data, learn=learn))
    for state, setpoint in random_queries(data, steady, 0, 3):
        check_derivatives(mpc, state, setpoint)


@pytest.mark.parametrize("by_vertices", [False, True])
def test_the_users_own_parameters(by_vertices):
    mass, weights = tubegen.parameter("mass", 1.2, 0.5, 2), tubegen.parameter("weights", [1, 0.1, 0.01], 0)
    size, limit = tubegen.parameter("size", 0.02, 0), tubegen.parameter("limit", 1.0)
    diamond = size * ca.DM([[1, 0.2], [0, 1], [-1, 0], [0.1, -1]])
    problem = cart(
        A=[[1, 0.1], [0, ca.exp(-0.1 / mass)]],
        B=ca.vertcat(0.005, 0.1) / mass,
        H=ca.diag(weights),
        horizon=4,
        penalty=100,
        constraints=tubegen.Constraints.bounds(state=([-1, -2], [limit, 2 * ca.sqrt(limit)]), action=(-5, 5)),
        disturbance=tubegen.Polytope.from_vertices(diamond)
        if by_vertices
        else tubegen.Polytope.box([-size] * 2, [size] * 2),
        learn=["mass", "weights", "size", "limit"],
    )
    mpc = tubegen.compile(problem)
    mpc.cover([0.025, 0])
    for state in ([0.9, 0.3], [-0.5, 1.9], [0.95, 1.5]):
        check_derivatives(mpc, np.array(state), [1.5, 0, 0])
    assert all(slope.any() for slope in mpc.value_gradient([0.9, 0.3], [1.5, 0, 0]).values())


def test_a_tie_in_a_linear_program_gives_the_mean_of_both_sides(linear):
    """A bound on one state meets a whole facet of a box."""
    query = ([0.95, 0.0], [1.0, 0.0, 0.0])
    expected = central_differences(linear, "M", lambda: linear.solve(*query).value, 1e-6)
    assert np.abs(expected).max() > 1e-3
    np.testing.assert_allclose(linear.value_gradient(*query)["M"], expected, rtol=1e-5, atol=1e-8)


def test_a_solve_with_no_iteration_has_the_regulators_jacobian():
    mpc = tubegen.compile(cart(learn=["m"]))
    assert mpc.solve([0.01, 0]).iterations == 0
    jacobian = mpc.policy_jacobian([0.01, 0])
    np.testing.assert_allclose(jacobian["state"], -mpc.problem.K)
    assert not jacobian["m"].any()


def one_step_problem(rows):
    """V(s) = s^2 + u^2, and u is bounded by copies of u <= -c."""
    constraints = tubegen.Constraints(np.zeros((rows, 1)), np.ones((rows, 1)), np.zeros(rows))
    return tubegen.Problem(
        name="one", A=0, B=1, H=np.eye(2), P=0, K=0, horizon=1, constraints=constraints, learn=["c"]
    )


def test_dependent_active_rows_share_one_multiplier():
    mpc = tubegen.compile(one_step_problem(3))
    assert sorted(mpc.value_gradient([0], [0, 2])["c"]) == pytest.approx([0, 0, 4])
    assert sorted(mpc.policy_jacobian([0], [0, 2])["c"][0]) == pytest.approx([-1, 0, 0])


def test_a_weakly_active_row_gives_one_of_the_one_sided_jacobians():
    mpc = tubegen.compile(one_step_problem(1))
    assert mpc.policy_jacobian([0])["c"].item() == 0
    mpc.act([0], [0, 2])
    assert mpc.policy_jacobian([0])["c"].item() == pytest.approx(-1)
    assert mpc.value_gradient([0])["c"].item() == 0


def test_a_refused_update_leaves_the_gradient_as_it_was(linear):
    before = linear.value_gradient([0.95, 0], [1, 0, 0])
    with pytest.raises(tubegen.TubeError):
        linear.update(M=[[1, 0.5], [0, 1], [-1, 0], [0, -1]], m=[0.5] * 4)
    np.testing.assert_allclose(linear.value_gradient([0.95, 0], [1, 0, 0])["M"], before["M"])


def test_an_infinite_derivative_is_an_error():
    weight = tubegen.parameter("weight", 0.0, lower=0)
    mpc = tubegen.compile(cart(h=[ca.sqrt(weight), 0, 0], learn=["weight"]))
    with pytest.raises(tubegen.SolveError, match="no finite derivative"):
        mpc.value_gradient([0.5, 0])
