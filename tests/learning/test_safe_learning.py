"""Whatever is learned, and however, W holds the samples and the plant keeps its constraints."""

import copy

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import tubegen
from cases import PLAIN_BLOCKS, as_problem, cart, random_data, vertices_of_disturbance
from driving import DIAMOND, NOISE, drive, learner_for


def assert_sound(mpc, rows):
    problem, disturbance = mpc.current_problem(), mpc.disturbance
    w = rows[:, 3:] - rows[:, :3] @ np.hstack([problem.A, problem.B]).T - problem.b
    assert (w @ disturbance.M.T <= disturbance.m + 1e-15).all()
    assert min(np.linalg.eigvalsh(problem.H).min(), np.linalg.eigvalsh(problem.P).min()) > 0
    assert np.abs(np.linalg.eigvals(problem.A - problem.B @ problem.K)).max() < 1
    assert (problem.constraints.c >= mpc.problem.constraints.c).all()
    assert mpc.certified


@pytest.mark.parametrize(
    "learn",
    [
        ["H", "P"],
        ["h", "p"],
        ["b"],
        ["b", "M", "m"],
        ["A", "B", "m"],
        ["c", "K"],
        ["vertices"],
        ["vertices", "B"],
        [*PLAIN_BLOCKS, "M", "m"],
    ],
    ids="+".join,
)
@pytest.mark.parametrize("method", ["converge", "gradient"])
def test_any_subset_of_blocks_stays_sound(learn, method):
    problem = cart(
        discount=0.9,
        disturbance=tubegen.Polytope.from_vertices(DIAMOND) if "vertices" in learn else cart().disturbance,
    )
    learner = learner_for(learn, 0.3, problem, method=method, exploration=tubegen.LinearExploration(0.2))
    before = learner.mpc.parameters
    rows, _ = drive(learner, 120, lambda rows: assert_sound(learner.mpc, rows))
    assert all((learner.mpc.parameters[block] != before[block]).any() for block in set(learn) - {"c"})
    assert rows[:, 0].max() <= 1


def test_learned_vertices_close_in_on_the_samples():
    learner = learner_for(
        ["vertices"], 0.3, cart(discount=0.9, disturbance=tubegen.Polytope.from_vertices(DIAMOND))
    )
    drive(learner, 400)
    assert learner.mpc.tightening[1, 0] < 0.01


def test_learning_b_shifts_the_hull():
    learner = learner_for(["b"])
    before = learner.hull.vertices
    drive(learner, 50)
    shift = learner.mpc.parameters["b"]
    assert shift.any()
    np.testing.assert_allclose(learner.hull.vertices, before - shift, atol=1e-15)


def test_learning_the_model_keeps_the_hull_of_the_transitions():
    mpc = tubegen.compile(cart(discount=0.9, learn=["A", "B", "m"]))
    learner = tubegen.QLearning(mpc, seed=0, exploration=tubegen.LinearExploration(0.5), guard=False)
    rows, _ = drive(learner, 150)
    expected = rows[
        np.sort(
            ConvexHull(
                (rows - rows.mean(axis=0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(rows.T))).T
            ).vertices
        )
    ]
    np.testing.assert_allclose(learner.hull.transitions, expected, atol=1e-14)
    w = rows[:, 3:] - rows[:, :3] @ np.hstack([mpc.parameters["A"], mpc.parameters["B"]]).T
    np.testing.assert_allclose(learner.hull.vertices, w[np.sort(ConvexHull(w).vertices)], atol=1e-14)


def test_rounding_adds_no_vertex_to_a_flat_hull():
    learner, rng, problem = tubegen.QLearning(tubegen.compile(cart()), 0), np.random.default_rng(0), cart()
    for state in rng.uniform(-1, 1, (100, 2)):
        learner.observe(
            state, [0.3], 0, (problem.B @ [0.3] + [0, rng.uniform(-0.01, 0.01)]) + problem.A @ state
        )
    assert len(learner.hull.vertices) == 2


def test_the_users_own_parameters_stay_within_their_bounds():
    size, weights = (
        tubegen.parameter("size", 0.02, lower=0),
        tubegen.parameter("weights", [1, 0.1], 0, [1.001, 5]),
    )
    problem = cart(
        discount=0.9,
        H=[[weights[0], 0, 0], [0, weights[1], 0], [0, 0, 0.01]],
        disturbance=tubegen.Polytope.box([-size, -size], [size, size]),
    )
    learner = learner_for(["size", "weights"], 0.5, problem)
    drive(learner, 300, lambda rows: assert_sound(learner.mpc, rows))
    assert learner.mpc.parameters["size"] == pytest.approx(NOISE, rel=0.2)
    assert learner.mpc.parameters["weights"][0] <= 1.001


def test_a_cost_that_is_pushed_toward_zero_stays_definite():
    weight = tubegen.parameter("weight", 1.0)
    for learn, H in [(["H"], np.eye(3)), (["weight"], [[weight, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])]:
        learner = learner_for(learn, 1, cart(H=H))
        for _ in range(30):
            learner.observe([0.5, 0], [0], -100, [0.5, 0])
        assert 0 < np.linalg.eigvalsh(learner.mpc.current_problem().H).min() < 0.01


@pytest.mark.parametrize("as_expression", [False, True])
def test_learning_tightens_the_stated_limits_and_never_loosens_them(as_expression):
    limit = tubegen.parameter("limit", 1.0) if as_expression else 1.0
    problem = cart(constraints=tubegen.Constraints.bounds(state=(-2, [limit, 2]), action=(-5, 5)))
    learner, reached = learner_for(["limit" if as_expression else "c"], 1, problem), []
    for error in (0.1, -10):
        cost = learner.mpc.solve([0.8, 0], [2, 0, 0], [0]).value + error
        learner.observe([0.8, 0], [0], cost, [0.8, 0], [2, 0, 0], terminated=True)
        reached.append(-learner.mpc.current_problem().constraints.c[0])
    assert reached[0] < 0.999 < reached[1] <= 1


def test_bounds_and_scale():
    design = tubegen.SafeDesign(bounds={"m": (0.015, 0.03)}, scale={"m": [1, 1, 1, 0]})
    learner = learner_for(["m"], design=design)
    drive(learner, 300)
    m = learner.mpc.parameters["m"]
    assert m.min() == pytest.approx(0.015, rel=1e-2) and m.min() >= 0.015 and m.max() <= 0.03 and m[3] == 0.02


def test_learning_does_not_depend_on_units():
    x, u, money = np.array([1e3, 1e-2]), np.array([1e-3]), 1e4
    z, plain = np.concatenate([x, u]), cart(discount=0.9)
    converted = cart(
        A=plain.A * x[:, None] / x,
        B=plain.B * x[:, None] / u,
        H=money * plain.H / z / z[:, None],
        discount=0.9,
        penalty=money * plain.penalty,
        constraints=tubegen.Constraints(
            plain.constraints.C / x, plain.constraints.D / u, plain.constraints.c
        ),
        disturbance=tubegen.Polytope.box(-0.02 * x, 0.02 * x),
    )
    learners = [
        tubegen.QLearning(
            tubegen.compile(problem.replace(learn=[*PLAIN_BLOCKS, "m"])), method="gradient", guard=False
        )
        for problem in (plain, converted)
    ]
    for row in drive(learner_for(["m"], 0), 30)[0]:
        learners[0].observe(row[:2], row[2:3], 0.1, row[3:], [1, 0, 0])
        learners[1].observe(row[:2] * x, row[2:3] * u, 0.1 * money, row[3:] * x, z * [1, 0, 0])
    first, second = (learner.mpc for learner in learners)
    assert learners[0].updates > 20
    np.testing.assert_allclose(second.tightening, first.tightening, rtol=1e-6)
    np.testing.assert_allclose(second.act([0.5, 0] * x) / u, first.act([0.5, 0]), rtol=1e-6)


@pytest.mark.parametrize("batch_size", [3, 40])
def test_a_batch_is_fitted_by_least_squares(batch_size):
    """Q is linear in the initial cost. The fit damps what is barely excited, so the states form a ring."""
    mpc = tubegen.compile(cart(learn=["initial_gradient", "initial_offset"]))
    learner, rng = tubegen.QLearning(mpc, 1, batch_size=batch_size, guard=False), np.random.default_rng(0)
    angles = 2 * np.pi * (rng.random() + np.arange(batch_size) / batch_size)
    states = 0.1 * np.column_stack([np.cos(angles), np.sin(angles)])
    errors = 0.003 * rng.normal(size=batch_size) + states @ [0.02, -0.01]
    for state, error in zip(states, errors, strict=True):
        cost = mpc.solve(state, action=[0]).value + error
        assert learner.observe(state, [0], cost, mpc.problem.A @ state, terminated=True) == pytest.approx(
            error
        )
    features = np.column_stack([states, np.ones(batch_size)])
    best = features @ np.linalg.lstsq(features, errors)[0]
    found = features @ [*mpc.parameters["initial_gradient"], mpc.parameters["initial_offset"]]
    assert learner.updates == 1
    assert np.linalg.norm(found - best) <= 0.01 * np.linalg.norm(errors)


def test_updates_less_often_than_steps():
    learner, seen = learner_for(["M", "m"], update_every=10), []
    drive(learner, 60, lambda rows: seen.append(learner.mpc.parameters["m"]))
    changed = np.flatnonzero(np.diff(seen, axis=0).any(axis=1)) + 2
    assert len(changed) and not (changed % 10).any()


def test_the_initial_cost_takes_up_an_economic_cost():
    mpc = tubegen.compile(cart(discount=0.5, learn=["initial_offset"]))
    learner = tubegen.QLearning(mpc, 0.5, guard=False)
    for _ in range(100):
        learner.observe([0, 0], [0], 3.0, [0, 0])
    assert mpc.parameters["initial_offset"] == pytest.approx(3 / (1 - 0.5), rel=1e-4)


def test_the_three_ways_of_keeping_an_update_feasible():
    """The fit wants a larger tube, but the next state has only so much room to brake."""
    first, reference = tubegen.compile(cart(discount=0.9, learn=["m", "initial_offset"])), [3, 0, 0]
    states = [np.array([position, 2.0]) for position in np.linspace(0, 1, 101)]
    state = [s for s in states if first.solve(s, reference, [-5]).status == "optimal"][-1]
    following = first.problem.A @ state + first.problem.B @ [-5] + 0.019
    before, gains = first.solve(state, reference, [-5]).value, {}
    for way in ("reject", "backtrack", "constrain"):
        mpc = copy.copy(first)
        learner = tubegen.QLearning(
            mpc, 1, design=tubegen.SafeDesign(feasibility=way), method="gradient", guard=False
        )
        learner.observe(state, [-5], before + 100, following, reference, terminated=True)
        assert mpc.solve(following, reference).status == "optimal"
        gains[way] = mpc.parameters["initial_offset"]
    assert 0 == gains["reject"] < gains["backtrack"] < gains["constrain"]


def test_the_fit_does_not_explain_a_cost_by_slack(linear):
    state, reference = [0.95, 0.1], [2, 0, 0]
    action = linear.act(state, reference)
    before = linear.solve(state, reference, action)
    learner = tubegen.QLearning(linear, 1, guard=False)
    learner.observe(state, action, before.value + 0.05, before.states[1], reference, terminated=True)
    after = linear.solve(state, reference, action)
    assert (after.status, after.value) == ("optimal", pytest.approx(before.value + 0.05, abs=0.0025))


def leaves_no_room(mpc, data, state, action):
    """Whether the step is on a limit, or the worst of the present `W` would put the next state on one."""
    now = data | mpc.parameters
    C, D, c = now["C"], now["D"], now["c"]
    ahead = C @ (now["A"] @ state + now["B"] @ action + now["b"]) + c + mpc.tightening[1]
    return np.where(D.any(axis=1), C @ state + D @ action + c, ahead).max() > -1e-6


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "learn", "exploration"),
    [
        ("unstable", ["M", "m", "K"], tubegen.LinearExploration(1.0)),
        ("mixed_rows", ["H", "h", "m"], tubegen.DistanceExploration(3.0, probability=0.5)),
        (
            "off_centre_terminal_set",
            ["M", "b"],
            tubegen.DistanceExploration(tubegen.Decay(3.0, 5000), weight=5),
        ),
        ("off_centre_disturbance", ["M", "m"], tubegen.LinearExploration(2.0, tubegen.Decay(1, 5000, 0.2))),
        ("duplicate_rows", ["m", "K", "c"], tubegen.LinearExploration(1e3)),
    ],
)
def test_twenty_thousand_exploring_steps_without_a_violation(kind, learn, exploration, default_flags):
    data, steady = random_data(kind, 0)
    mpc, rng = tubegen.compile(as_problem(data | {"discount": 0.9}, learn=learn)), np.random.default_rng(0)
    vertices = vertices_of_disturbance(data, rng)
    noise = 0.7 * vertices + 0.3 * vertices.mean(axis=0)
    learner = tubegen.QLearning(mpc, 0.05, noise, seed=0, exploration=exploration, guard=False)
    state, visited, has_pressed = steady[: len(data["A"])], [], False
    for step in range(20_000):
        if step % 50 == 0:
            reference = steady + rng.normal(size=len(steady))
        action = learner.act(state, reference)
        has_pressed = has_pressed or leaves_no_room(mpc, data, state, action)
        following = data["A"] @ state + data["B"] @ action + data["b"] + noise[rng.integers(len(noise))]
        visited.append(np.concatenate([state, action]))
        error = visited[-1] - reference
        learner.observe(state, action, error @ data["H"] @ error, following, reference)
        state = following
    nearest = (np.array(visited) @ np.hstack([data["C"], data["D"]]).T + data["c"]).max()
    assert has_pressed and nearest <= 1e-10
    assert learner.updates > 1000


@pytest.mark.parametrize("learn", [["K"], ["m"], ["vertices"]])
def test_a_sample_outside_w_is_covered_by_the_very_next_action(learn):
    problem = cart(disturbance=tubegen.Polytope.from_vertices(DIAMOND)) if learn == ["vertices"] else cart()
    learner, w = learner_for(learn, 0.1, problem, update_every=100), np.array([0.035, 0])
    frozen, state = copy.copy(learner.mpc), np.array([0.9, 0.0])
    learner.observe(state - w, [0], 0, state)
    reached = [
        (problem.A @ state + problem.B @ mpc.act(state, [9, 0, 0]) + w)[0] for mpc in (learner.mpc, frozen)
    ]
    plan = learner.mpc.solve(state, [9, 0, 0])
    assert reached[0] <= 1 and reached[0] < reached[1]
    assert plan.status == "optimal" and plan.states[1:-1, 0].max() <= 1 - w[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"step_size": 2}, "step_size must be between 0 and 1"),
        (lambda: {"method": "newton"}, "method must be one of"),
        (lambda: {"batch_size": 0}, "batch_size must be"),
        (lambda: {"exploration": 0.1}, "exploration must be"),
        (lambda: {"exploration": tubegen.LinearExploration([1, 2])}, "spread has shape"),
        (lambda: {"exploration": tubegen.LinearExploration(1, probability=2)}, "probability must be"),
        (lambda: {"design": tubegen.SafeDesign(feasibility="no")}, "feasibility must be one of"),
        (lambda: {"design": tubegen.SafeDesign(bounds={"K": (0, 1)})}, "'K', which is not learned"),
        (lambda: {"design": tubegen.SafeDesign(bounds={"m": (0, 0.01)})}, "outside its bounds"),
        (lambda: {"samples": tubegen.Transitions([[1]], [[1]], [[1]])}, "have 1 states"),
        (lambda: {"samples": [[1e300, 0]]}, "overflows"),
    ],
)
def test_a_bad_option_is_named(linear, options, message):
    with pytest.raises(ValueError, match=message):
        tubegen.QLearning(linear, **options())
