"""Sound problems in shapes that are easy to refuse, and answers that look fine and are not."""

import json
import re

import numpy as np
import pytest
import scipy.linalg

import tubegen
from cases import as_problem, cart
from reference import Reference
from tools import ROOT
from tubegen import Constraints, Polytope, Problem
from tubegen.cli import main
from tubegen.simulation.reach import shortfall

pytestmark = pytest.mark.usefixtures("unoptimised")
INF = np.inf
CART = {"name": "cart", "A": [[1, 0.1], [0, 1]], "B": [[0.005], [0.1]]}
LOADED = {
    **{
        "name": "loaded",
        "A": [[0.9, 0.1], [0, 1]],
        "B": [[0.1], [0]],
        "H": np.diag([1, 0, 0.1]),
        "horizon": 10,
    },
    **{"constraints": Constraints.bounds(([-5, -1], [5, 1]), (-3, 3)), "state_names": ["level", "load"]},
}
HEATER = {"name": "heater", "A": 0.9, "B": 0.1, "H": np.diag([1, 0.1]), "horizon": 10, "reference": [2, 2]}


def states_of(mpc, state, steps, noise=lambda step: 0.0):
    problem, states = mpc.problem, [np.array(state, float)]
    for step in range(steps):
        states.append(problem.A @ states[-1] + problem.B @ mpc.act(states[-1]) + problem.b + noise(step))
    return np.array(states)


def findings(mpc):
    return {
        check.name: check.detail
        for check in tubegen.verify(mpc).checks
        if check.status in ("failed", "warning")
    }


def test_no_limit_is_given_up_to_reach_the_terminal_set():
    limits = Constraints.bounds(([-INF, -1], [INF, 1]), (-1, 1))
    states = states_of(
        tubegen.compile(Problem(**CART, H=np.diag([1, 0.1, 0.01]), horizon=20, constraints=limits)),
        [-20, 0],
        400,
    )
    assert states[:, 1].max() <= 1 + 1e-9 and np.abs(states[-1]).max() < 1e-6

    moves = Constraints([[0, 0], [0, 0], [0, -1], [0, 1]], [[1], [-1], [1], [-1]], [-2, -2, -0.1, -0.1])
    H = [[1, 0, 0], [0, 2, -2], [0, -2, 2]]
    mpc = tubegen.compile(
        Problem(name="slow", A=np.diag([0.8, 0]), B=[[0.2], [1]], H=H, horizon=10, constraints=moves)
    )
    assert mpc.act([1.9, 1.9]) == pytest.approx(1.8)


@pytest.mark.parametrize("noise", [None, Polytope.box(-0.01, 0.01)])
@pytest.mark.parametrize(("level", "power"), [(-5, 0), (-5, 0.5), (0, -3)])
def test_without_a_centre_or_room_at_zero_the_set_is_tracking(level, power, noise, tmp_path):
    problem = Problem(**HEATER, constraints=Constraints.bounds((level, 5), (power, 3)), disturbance=noise)
    mpc = tubegen.compile(problem)
    assert problem.terminal_set == "tracking" and findings(mpc) == {}
    assert states_of(mpc, [0.1], 200)[-1] == pytest.approx(2)
    assert Problem.from_file(problem.to_file(tmp_path / "heater.toml")).terminal_set == "tracking"


def test_a_stated_centre_stays_and_keeps_its_blobs(tmp_path):
    arguments = HEATER | {"constraints": Constraints.bounds((-5, 5), (0, 3)), "learn": ["h"]}
    fixed = Problem(**arguments, terminal_center=([0], [0]))
    assert Problem.from_file(fixed.to_file(tmp_path / "heater.toml")).terminal_set is True
    mpc, chosen = tubegen.compile(fixed), tubegen.compile(Problem(**arguments))
    assert list(found := findings(mpc)) == ["terminal_set"] and "tracking" in found["terminal_set"]
    mpc.update(h=[0.1, 0.2])
    chosen.load_blob(mpc.to_blob())
    assert chosen.parameters["h"].tolist() == [0.1, 0.2]


@pytest.mark.parametrize("seed", range(3))
def test_random_plants_with_the_origin_on_a_bound(seed):
    rng, size = np.random.default_rng(seed), 2 + seed % 2
    A, B = rng.uniform(0, 1, (size, size)), rng.uniform(0.1, 1, (size, 1))
    A *= rng.uniform(0.5, 0.9) / np.abs(np.linalg.eigvals(A)).max()
    steady, rows = (
        np.append(np.linalg.solve(np.eye(size) - A, B), 1),
        np.vstack([np.eye(size + 1), -np.eye(size + 1)]),
    )
    data = {
        "A": A,
        "B": B,
        "H": np.eye(size + 1),
        "horizon": 3,
        "C": rows[:, :-1],
        "D": rows[:, -1:],
        "reference": steady,
    }
    data |= {
        "c": np.append(-2 * steady, 0 * steady),
        "M": rows[rows[:, -1] == 0, :-1],
        "m": np.zeros(2 * size),
    }
    mpc, state = tubegen.compile(as_problem(data)), 0.5 * steady[:-1]
    expected = Reference(data | {"terminal_set": "tracking"}).solve(state)
    np.testing.assert_allclose(mpc.act(state), expected.actions[0], atol=1e-6)
    np.testing.assert_allclose(states_of(mpc, 0 * state, 300)[-1], steady[:-1], rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("position", "terminal_set", "is_short"), [(20, True, True), (0.1, True, False), (20, "tracking", False)]
)
def test_the_commands_say_when_the_centre_keeps_the_plant_from_its_reference(
    position, terminal_set, is_short, tmp_path, capsys
):
    limits = Constraints.bounds(([-25, -1], [25, 1]), (-1, 1))
    problem = Problem(
        **CART,
        H=np.diag([1, 0.1, 0.01]),
        horizon=10,
        constraints=limits,
        reference=[position, 0, 0],
        terminal_set=terminal_set,
    )
    path = problem.to_file(tmp_path / "cart.toml")
    assert (states_of(tubegen.compile(problem), [0, 0], 600)[-1, 0] < 0.99 * position) == is_short
    for command in ("check", "simulate", "verify"):
        assert main([command, str(path), "--json"]) == 0
        said = json.dumps(json.loads(capsys.readouterr().out))
        assert ("short of its reference" in said and "tracking" in said) == is_short


@pytest.mark.parametrize("learn", [(), ("K",)])
def test_a_terminal_set_may_hold_a_line(learn):
    seen = np.array([[1, 1, 0, 0, 0], *np.eye(5)[2:]])
    rows = np.vstack([seen, -seen])
    limits = Constraints(rows[:, :3], rows[:, 3:], [-2, -3, -1, -1, -3, -1, -1, -2])
    model = {"A": np.diag([0.9, 0.9, 0.98]), "B": [[0.1, 0], [0, 0.1], [0.02, -0.02]]}
    mpc = tubegen.compile(
        Problem(name="line", **model, H=seen.T @ seen, horizon=5, constraints=limits, learn=learn)
    )
    assert len(mpc.terminal_set.m) <= 8 and findings(mpc) == {}
    np.testing.assert_allclose(mpc.act([101, -100, 2]), mpc.act([1, 0, 2]), atol=1e-9)


def test_the_fractionator_with_four_unseen_modes():
    if not (path := ROOT.parent / "shared" / "faults" / "fractionator.toml").exists():
        pytest.skip("the shared folder is absent")
    mpc = tubegen.compile(Problem.from_file(path))
    assert mpc.certified and mpc.solve(np.zeros(30)).status == "optimal"


@pytest.mark.parametrize("terminal_set", [True, "tracking", False])
@pytest.mark.parametrize("mode", [1.0, 1.2])
def test_a_mode_that_nothing_sees_plays_no_part(mode, terminal_set):
    shared = {"name": "cart", "horizon": 10, "terminal_set": terminal_set}
    limits, noise = Constraints.bounds(([-INF, -2], [INF, 2]), (-1, 1)), Polytope.box([0, -0.01], [0, 0.01])
    model = {"A": [[mode, 0.1], [0, 1]], "B": CART["B"], "H": np.diag([0, 1, 0.1])}
    mpc = tubegen.compile(Problem(**shared, **model, constraints=limits, disturbance=noise))
    assert mpc.problem.P[1, 1] == pytest.approx((1 + np.sqrt(41)) / 2) and not mpc.problem.K[:, 0].any()
    assert mpc.solve([0, 1]).value == pytest.approx(4.834775, abs=1e-6) == mpc.solve([50, 1]).value
    assert findings(mpc).keys() <= ({"terminal_set"} if not terminal_set else set())


def test_a_mode_with_limits_and_no_cost_is_held_by_the_feedback():
    mpc = tubegen.compile(cart(H=np.diag([0, 1, 0.1])))
    assert not mpc.problem.P[0].any() and findings(mpc).keys() <= {"penalty"}
    assert states_of(mpc, [0, 0], 300, lambda step: np.array([0.02, 0.0]))[:, 0].max() <= 1 + 1e-9


@pytest.mark.parametrize("terminal_set", [True, "tracking"])
def test_a_constant_load_is_accepted_until_noise_reaches_it(terminal_set):
    noise = Polytope.box([-0.01, 0], [0.01, 0])
    mpc = tubegen.compile(Problem(**LOADED, disturbance=noise, terminal_set=terminal_set, learn=["m", "b"]))
    # The cheapest rest has level = 0.5 + u, and minimises level^2 + u^2 / 10.
    assert states_of(mpc, [1, 0.5], 200)[-1] == pytest.approx([0.5 / 11, 0.5]) and findings(mpc) == {}
    for change in ({"m": [0.01, 1e-9, 0.01, 0]}, {"b": [0, -1e-9]}):
        with pytest.raises(tubegen.TubeError, match="a constant that no action moves"):
            mpc.update(**change)
    mpc.cover([0, 1e-6])
    assert not mpc.certified and not tubegen.verify(mpc).ok
    with pytest.raises(tubegen.TubeError, match=r"no action moves load.*tubegen\.Loop"):
        tubegen.compile(
            Problem(**LOADED, disturbance=Polytope.box([-0.01] * 2, [0.01] * 2), terminal_set=terminal_set)
        )


def test_a_load_too_large_to_hold_is_outside_the_terminal_set():
    limits = Constraints.bounds(([-0.1, -10], [0.1, 10]), (-1, 1))
    mpc = tubegen.compile(Problem(**LOADED | {"constraints": limits, "horizon": 1}))
    assert [mpc.solve([0, load]).status for load in (0.9, 1.2)] == ["optimal", "relaxed"] and findings(
        mpc
    ).keys() <= {"penalty"}


def test_fit_gain_leaves_the_gain_on_a_load():
    arguments = LOADED | {
        "constraints": Constraints.bounds(([-0.05, -0.1], [0.05, 0.1]), (-3, 3)),
        "K": [[0, 1]],
    }
    fitted = tubegen.fit_gain(Problem(**arguments, disturbance=Polytope.box([-0.01, 0], [0.01, 0])))
    assert fitted.K[0, 0] > 1 and fitted.K[0, 1] == pytest.approx(1) and tubegen.compile(fitted).certified


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"A": [[0.9, 0.1], [0, 1.01]]}, "cannot be stabilised"),
        ({"A": [[0.9, 0.1], [0, -1]]}, "cannot be stabilised"),
        ({"learn": ["K"]}, "leave them out of learn"),
        ({"A": np.diag([1, 0.5]), "K": [[0, 0]]}, "K does not stabilise"),
    ],
)
def test_other_modes_that_never_decay_are_refused(changes, cause):
    with pytest.raises(tubegen.Error, match=cause):
        Problem(**LOADED | changes)


def test_a_cost_is_judged_by_the_precision_that_it_came_in():
    for seed in range(40):
        root = np.random.default_rng(seed).normal(size=(2, 3)).astype(np.float32)
        root[:, 2] += np.sign(root[:, 2])
        H = Problem(**CART, H=root.T @ root, horizon=5, P=np.eye(2), terminal_set=False, K=[[0, 0]]).H
        assert np.linalg.eigvalsh(H)[0] > -1e-14 * H.max() and np.allclose(H, root.T @ root, atol=1e-5)
    with pytest.raises(tubegen.Error, match="semidefinite"):
        Problem(**CART, H=[[1, 1 + 1e-7, 0], [1 + 1e-7, 1, 0], [0, 0, 1]], horizon=5)


@pytest.mark.parametrize(
    ("state", "noise", "said", "unsaid"),
    [
        (
            ([1, -1], [2, 1]),
            None,
            "terminal set is empty.*Move terminal_center.*tracking",
            "disturbance|fit_gain",
        ),
        (([-1, 0.5], [1, 1]), None, "no steady state keeps the limits", "terminal_center|fit_gain|Shrink"),
        ((-1, 1), 0.5, "Shrink the disturbance set", "terminal_center|tracking"),
        (([-0.01, -1], [9, 1]), 0.01, "Shrink the disturbance set.*tracking.*terminal_center", "empty"),
    ],
)
def test_the_advice_for_a_tube_that_does_not_fit_is_for_its_cause(state, noise, said, unsaid):
    arguments = {"constraints": Constraints.bounds(state, (-5, 5)), "terminal_center": ([0, 0], [0])}
    with pytest.raises(tubegen.TubeError, match=said) as refusal:
        tubegen.compile(cart(**arguments, disturbance=noise and Polytope.box([-noise] * 2, [noise] * 2)))
    assert not re.search(unsaid, str(refusal.value))


def test_a_single_precision_block_may_stand_beside_a_typed_weight():
    for seed in range(20):
        row = np.random.default_rng(seed).normal(size=(1, 2)).astype(np.float32)
        H = scipy.linalg.block_diag(row.T @ row, 0.1)
        assert np.allclose(Problem(**CART, H=H, horizon=5).H, H, atol=1e-5)


@pytest.mark.parametrize("other", [0, 50, 150])
def test_an_output_that_arrives_does_not_hide_one_that_rests_short(other):
    mpc = tubegen.compile(
        Problem(
            name="pair",
            A=scipy.linalg.block_diag([[1, 0.1], [0, 1]], 0.5),
            B=scipy.linalg.block_diag([[0.005], [0.1]], 0.5),
            H=np.diag([1, 0.1, 1, 0.01, 0.01]),
            horizon=10,
            constraints=Constraints.bounds(([-25, -1, -100], [25, 1, 100]), ([-1, -200], [1, 200])),
        )
    )
    assert "state[0] stays at 0.93" in shortfall(mpc, np.array([5.0, 0, other, 0, other]))
    assert shortfall(mpc, np.array([0.5, 0, min(other, 50), 0, min(other, 50)])) is None


def test_an_update_takes_a_cost_that_single_precision_has_rounded():
    mpc = tubegen.compile(Problem(**CART, H=np.eye(3), horizon=5, learn="H"))
    for seed in range(20):
        root = np.random.default_rng(seed).normal(size=(2, 3)).astype(np.float32)
        root[:, 2] += np.sign(root[:, 2])
        mpc.update(H=root.T @ root)
        assert np.allclose(mpc.parameters["H"], root.T @ root, atol=1e-5)
