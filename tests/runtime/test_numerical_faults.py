import copy
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import tubegen
from agreement import assert_same_tube
from cases import cart
from reference import Reference
from tools import run
from tubegen.runtime.library import Code
from tubegen.runtime.solution import STATUSES

NOT_FINITE = (np.nan, np.inf, -np.inf)


def turning(radius, angle=0.3, noise=1e-5, **changes):
    """With K = 0, the closed loop has this spectral radius."""
    return cart(
        A=radius * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]),
        K=[[0, 0]],
        disturbance=tubegen.Polytope.box([-noise] * 2, [noise] * 2),
        **changes,
    )


@pytest.mark.long
@pytest.mark.parametrize("angle", [0.0, 0.02, 0.3])
def test_a_radius_of_0_999_gives_the_whole_terminal_set(angle):
    problem = turning(0.999, angle)
    mpc = tubegen.compile(problem)
    data = {name: getattr(problem, name) for name in ("A", "B", "H", "K", "horizon")}
    data |= {name: getattr(problem.constraints, name) for name in "CDc"}
    assert_same_tube(mpc, Reference(data | {"M": problem.disturbance.M, "m": problem.disturbance.m}))


@pytest.mark.long
@pytest.mark.parametrize(
    ("changes", "message"), [({"noise": 0.01}, "does not fit"), ({"max_terminal_rows": 8}, "not determined")]
)
def test_a_radius_of_0_999_is_never_cut_short(changes, message):
    with pytest.raises(tubegen.TubeError, match=message):
        tubegen.compile(turning(0.999, **changes))


@pytest.mark.parametrize("radius", [0.999, 1.0, 1.01])
@pytest.mark.parametrize("angle", [0.0, 0.01, 0.3])
def test_an_update_to_a_slow_or_unstable_loop_is_verified_or_refused(radius, angle):
    mpc = tubegen.compile(turning(0.5, learn=["A"]))
    before = mpc.terminal_set.M
    if radius >= 1:
        with pytest.raises(ValueError, match="stabilise"):
            turning(radius, angle)
    try:
        mpc.update(A=turning(0.5, angle).A * 2 * radius)
    except tubegen.Error as error:
        assert ("not determined" if radius < 1 else "not stable") in str(error)
        np.testing.assert_array_equal(mpc.terminal_set.M, before)
    else:
        assert radius < 1 and tubegen.verify(mpc)["terminal_set"].status == "passed"


@pytest.mark.parametrize("precision", ["double", "single"])
def test_the_c_refuses_nan_anywhere_and_then_answers_as_a_fresh_controller(precision):
    fresh = tubegen.compile(cart(learn=["H", "K", "M", "m"]), precision)
    mpc, action, target = copy.copy(fresh), np.zeros(1), np.array([1.0, 0, 0])
    state, parameters = np.array([0.5, 0.5]), fresh.engine.manifest.parameters.flatten(fresh.parameters)
    expected, invalid = fresh.act(state, target), STATUSES.index("invalid_input")
    calls = [
        (mpc._c.act, [state, target], [action], invalid),
        (mpc._c.evaluate, [state, target, np.ones(1)], [np.zeros(3)], invalid),
        (mpc._c.explore, [state, target, np.ones(1), np.ones(1), np.ones(1)], [action], invalid),
        (mpc._c.update, [parameters], [], Code.NOT_FINITE),
        (mpc._c.cover, [np.zeros(2)], [], Code.NOT_FINITE),
    ]
    for (function, inputs, outputs, refusal), bad in itertools.product(calls, NOT_FINITE):
        for position, entry in [(i, j) for i, array in enumerate(inputs) for j in range(len(array))]:
            spoiled = copy.deepcopy(inputs)
            spoiled[position][entry] = bad
            assert mpc._instance.call(function, *spoiled, *outputs) == refusal
            assert np.isfinite(action).all()
            np.testing.assert_allclose(
                mpc.act(state, target), expected, rtol=1e-5 if precision == "single" else 1e-12
            )
    np.testing.assert_equal(mpc.parameters, fresh.parameters)


@pytest.mark.parametrize("bad", NOT_FINITE)
def test_every_python_entry_refuses_nan(linear, bad):
    state, good = np.array([0.0, bad]), np.zeros(2)
    for call in [
        lambda: linear.act(state),
        lambda: linear.act(good, np.array([0, 0, bad])),
        lambda: linear.solve(good, action=[bad]),
        lambda: linear.solve_batch([good, state], threads=2),
        lambda: linear.explore(good, slope=[bad]),
        lambda: linear.policy_jacobian(state),
        lambda: linear.cover(state),
        lambda: tubegen.SafetyFilter(linear)(good, [bad]),
        lambda: tubegen.QLearning(linear, samples=[state]),
        lambda: tubegen.Transitions([good], [[0]], [state]),
        lambda: cart(h=[0, 0, bad]),
    ]:
        with pytest.raises(ValueError, match=r"NaN|infinite"):
            call()
    np.testing.assert_array_equal(linear.parameters["m"], [0.04] * 4)


def test_a_relaxed_solution_names_the_constraint_the_step_and_the_amount():
    mpc = tubegen.compile(cart(state_names=["position", "speed"]))
    # Full braking leaves the cart at 1.1 - 0.025, less a back-off of 0.02 from the limit.
    first = mpc.solve([1.0, 1.0]).relaxations[0]
    assert first == (0, "position <= 1", 1, pytest.approx(1.075 - 0.98))


def test_one_thread_may_update_while_others_solve(linear):
    sets, state, target = [[0.04] * 4, [0.01] * 4], [0.9, 0.3], [1, 0, 0]
    answers = []
    for m in sets:
        linear.update(m=m)
        answers.append([linear.act(state, target)[0], linear.value_gradient(state, target)["m"][0]])

    def work(index):
        if index % 3 == 0:
            linear.update(m=sets[index % 2])
        linear.solve([-0.5, index % 2], action=[1.0])
        return linear.act(state, target)[0], linear.value_gradient(state, target)["m"][0]

    with ThreadPoolExecutor(3) as pool:
        found = np.array(list(pool.map(work, range(600))))
    assert np.isclose(found[:, None], answers, rtol=1e-9).any(axis=1).all()


def test_any_kind_of_array_gives_the_same_controller(linear, tmp_path):
    def kinds(values):
        array = np.array(values, dtype=float)
        read_only = array.copy()
        read_only.flags.writeable = False
        strided = np.repeat(array, 2, axis=-1)[..., ::2]
        return values, array.astype(int), np.asfortranarray(array), strided, read_only, array.astype(">f8")

    sources, results = set(), []
    given = ([[1, 1], [0, 1]], [[0, 1], [1, 0], [0, 0]], [[2, 1], [0, 1], [-1, 0], [0, -1]], [0, 1])
    for A, states, M, state in zip(*map(kinds, given), strict=True):
        sources.add((tubegen.generate(cart(A=A, disturbance=None), tmp_path) / "tubegen.json").read_bytes())
        mpc = copy.copy(linear)
        mpc.update(M=M)
        learner = tubegen.QLearning(mpc, step_size=0.0)
        error = learner.observe(state, [0], 1, np.array([0.1, 1]))
        results.append([mpc.tightening, mpc.act(state), mpc.solve_batch(states).action, error])
    assert len(sources) == 1
    for result in results[1:]:
        np.testing.assert_equal(result, results[0])


@pytest.mark.parametrize("offset", [1013, 101325])
def test_single_precision_allows_for_rounding_that_a_state_inherits(offset):
    A, B, center, half = (
        np.array([[0.9, 0], [0.3, 0.8]]),
        np.array([[1], [0.5]]),
        np.array([offset, 0]),
        [20, 1],
    )
    problem = cart(
        A=A,
        B=B,
        b=center - A @ center,
        constraints=tubegen.Constraints.bounds(state=(center - half, center + half), action=(-2, 2)),
        terminal_center=(center, [0]),
    )
    rng = np.random.default_rng(0)
    states = (center + rng.uniform(-1, 1, (5000, 2)) * [4, 1]).astype(np.float32).astype(float)
    batch = tubegen.compile(problem, "single").solve_batch(
        states, rng.uniform(-3, 3, (5000, 3)) + np.append(center, 0)
    )
    is_optimal = batch.status == "optimal"
    assert is_optimal.mean() > 0.99
    assert (np.abs(states @ A.T + batch.action @ B.T + problem.b - center)[is_optimal] + 0.02 <= half).all()


def test_no_fallback_is_called_safe_where_the_next_state_has_no_row(tmp_path):
    tubegen.generate(cart(horizon=1, terminal_set=False), tmp_path)
    (tmp_path / "main.c").write_text(
        '#include "cart.h"\nstatic cart_workspace ws;\n'
        "int main(void) { double s[] = {0.99, 2}, a; cart_init(&ws);"
        "return cart_solve(&ws, s, 0, &a) != CART_OPTIMAL || cart_fallback_is_safe(&ws); }\n"
    )
    run(tmp_path, "cc", "main.c", "cart.c", "-lm")
    assert run(tmp_path, "./a.out") == ""


def test_a_huge_bound_does_not_hide_the_others_from_the_identity():
    first, second = (
        tubegen.compile(cart(constraints=tubegen.Constraints.bounds(([-1, -2], [1, 1e12]), (-limit, limit))))
        for limit in (5, 9)
    )
    with pytest.raises(ValueError, match="another problem"):
        second.load_blob(first.to_blob())


def test_a_solve_that_overflowed_hides_no_row_after_an_update(default_flags):
    noise = tubegen.Polytope.box([-0.001] * 2, [0.001] * 2)
    mpc = tubegen.compile(cart(horizon=6, H=np.eye(3), disturbance=noise, learn=("m", "c")))
    clean = copy.copy(mpc)
    assert mpc.solve_batch([[1.79e308] * 2]).status[0] == "numerical_failure"
    for each in (mpc, clean):
        each.update(c=[-1, -2, -0.5, -1, -2, -0.5])  # far fewer terminal rows
    states = np.random.default_rng(0).uniform(-1, 1, (300, 2)) * [1, 2]
    ours, expected = mpc.solve_batch(states), clean.solve_batch(states)
    assert (ours.status == expected.status).all() and ours.action == pytest.approx(expected.action, abs=1e-6)


def test_the_first_action_after_slack_keeps_no_rounding_of_the_penalty():
    limits = tubegen.Constraints.bounds(state=([-1, -0.5], [1, 0.5]), action=(-1, 1))
    noise = tubegen.Polytope.box([-0.001] * 2, [0.001] * 2)
    mpc = tubegen.compile(cart(horizon=40, constraints=limits, disturbance=noise), "single")
    before = mpc.act([0.01, 0])
    for speed in np.linspace(0.61, 0.9, 30):
        assert mpc.solve([0.5, speed]).status == "relaxed"
        assert mpc.act([0.01, 0]) == pytest.approx(before, abs=1e-3)
