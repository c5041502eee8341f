import daqp
import gymnasium
import numpy as np
import pytest

import tubegen
from cases import as_problem, cart, random_data, vertices_of_disturbance
from reference import Reference
from tubegen.plants import LinearPlant


def nearest_safe_action(reference, state, proposed, weight):
    """DAQP on the reference's rows, all hard, over the actions alone. `None` if no action is safe."""
    nx, nu, N = reference.nx, reference.nu, reference.horizon
    x, plan = np.column_stack([np.zeros((nx, N * nu)), state]), []  # affine in the actions
    for k in range(N):
        u = np.eye(nu, N * nu + 1, k * nu)
        plan += [x, u]
        x = reference.A @ x + reference.B @ u
        x[:, -1] += reference.b
    plan = np.vstack([*plan, x])
    rows, offsets, _ = map(np.array, zip(*reference._inequalities(len(plan), False), strict=True))
    rows = rows @ plan
    curvature, slope = np.full(N * nu, 1e-9), np.zeros(N * nu)
    curvature[:nu], slope[:nu] = weight, -weight * proposed
    limits = -offsets - rows[:, -1]
    # So little curvature can make DAQP cycle, which is no verdict. Proximal steps get it through.
    for proximity in (0, 1e-6):
        actions, _, flag, _ = daqp.solve(
            np.diag(curvature), slope, rows[:, :-1].copy(), limits, primal_tol=1e-10, eps_prox=proximity
        )
        if abs(flag) == 1:
            break
    assert abs(flag) == 1
    return actions[:nu] if flag == 1 else None


def test_it_agrees_with_an_independent_qp():
    data, steady = random_data("everything", 0)
    reference, rng = Reference(data), np.random.default_rng(0)
    weight = np.geomspace(1, 20, reference.nu)
    safety_filter = tubegen.SafetyFilter(tubegen.compile(as_problem(data)), weight)
    outcomes = set()
    for spread in np.geomspace(0.05, 3, 80):
        state = steady[: reference.nx] + spread * rng.normal(size=reference.nx)
        proposed = steady[reference.nx :] + rng.choice([0.1, 1, 30]) * rng.normal(size=reference.nu)
        expected, filtered = (
            nearest_safe_action(reference, state, proposed, weight),
            safety_filter(state, proposed),
        )
        assert filtered.safe == (expected is not None)
        if filtered.safe:
            np.testing.assert_allclose(filtered.action, expected, rtol=0, atol=1e-6)
        outcomes.add(filtered.safe and ("kept" if np.allclose(filtered.action, proposed) else "moved"))
    assert outcomes == {False, "kept", "moved"}

    state, vertices = steady[: reference.nx], vertices_of_disturbance(data, rng)
    for _ in range(100):
        filtered = safety_filter(state, 5 * rng.normal(size=reference.nu))
        assert filtered.safe and (data["C"] @ state + data["D"] @ filtered.action + data["c"]).max() <= 1e-9
        state = data["A"] @ state + data["B"] @ filtered.action + data["b"] + rng.choice(vertices)


@pytest.mark.parametrize("state", [[0, 0], [0.8, 0.3]])
@pytest.mark.parametrize("size", [1e4, 1e8, 1e14, 1e300])
def test_a_huge_proposal_gets_the_same_action_as_a_large_one(linear, state, size):
    safety_filter = tubegen.SafetyFilter(linear)
    for sign in (1, -1):
        filtered = safety_filter(state, sign * size)
        assert filtered.safe
        assert filtered.action == pytest.approx(safety_filter(state, sign * 20).action, abs=1e-6)


def test_a_small_penalty_does_not_matter():
    mpc = tubegen.compile(cart(penalty=1e-3, reference=[5, 0, 0], horizon=3))
    assert mpc.solve([0.5, 0]).status == "relaxed"
    filtered = tubegen.SafetyFilter(mpc)([0.5, 0], [-1])
    assert filtered.safe and filtered.action == pytest.approx([-1], abs=1e-7)


def test_it_says_when_no_action_is_safe(linear):
    safety_filter = tubegen.SafetyFilter(linear)
    filtered = safety_filter([3, 0], [0])
    assert (filtered.safe, filtered.status) == (False, "relaxed") and abs(filtered.action) <= 10
    linear.cover([0.9, 0.9])
    filtered = safety_filter([0, 0], [0])
    assert (filtered.safe, filtered.status) == (False, "uncertified")


def worst_state(env, steps):
    env.action_space.seed(0)
    env.reset(seed=0)
    return max(np.abs(env.step(env.action_space.sample())[0]).max() for _ in range(steps))


def test_a_random_agent_never_violates_a_constraint_behind_the_filter(linear):
    assert worst_state(LinearPlant(), 100) > 1
    assert 0.9 < worst_state(tubegen.SafetyWrapper(LinearPlant(), linear), 3000) <= 1


def test_the_wrapper_stops_or_tells_when_nothing_is_safe(linear):
    strict, lenient = (tubegen.SafetyWrapper(LinearPlant(), linear, strict=flag) for flag in (True, False))
    strict.reset(seed=0), lenient.reset(seed=0)
    info = strict.step([0.5])[-1]
    assert info["safe"] and info["action"] == pytest.approx([0.5]) and "reference" in info
    linear.cover([0.9, 0.9])
    with pytest.raises(tubegen.SolveError, match="uncertified"):
        strict.step([0.5])
    assert strict.unwrapped._time == 1
    assert lenient.step([0.5])[-1]["safe"] is False


def test_bad_arguments(linear):
    for call, message in [
        (lambda: tubegen.SafetyFilter(cart()), "must be a controller"),
        (lambda: tubegen.SafetyFilter(linear, 0), "weight must be positive"),
        (lambda: tubegen.SafetyFilter(linear)([0, 0], [np.nan]), r"proposed\[0\] is NaN"),
        (lambda: tubegen.SafetyWrapper(linear, linear), "gymnasium environment"),
        (lambda: tubegen.SafetyWrapper(gymnasium.make("Pendulum-v1"), linear), r"Box of shape \(2,\)"),
        (lambda: tubegen.SafetyWrapper(LinearPlant(), linear).step([0]), "call reset"),
    ]:
        with pytest.raises(tubegen.Error, match=message):
            call()
