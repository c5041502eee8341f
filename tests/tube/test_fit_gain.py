import json
import pickle

import numpy as np
import pytest
from test_public_problems import FOLDER
from test_public_problems import as_problem as public_problem

import tubegen
from cases import as_problem, cart, random_data
from reference import DoesNotFit, Reference
from tubegen.plants import evaporator_problem
from tubegen.tube.tube_sums import Corners, TubeSums

needs_public_problems = pytest.mark.skipif(
    not FOLDER.is_dir(), reason="the folder ../shared/problems is absent"
)
WIDE = tubegen.Polytope.box([-0.2, -0.2], [0.2, 0.2])


def refusal(problem, **options):
    with pytest.raises(tubegen.TubeError) as caught:
        tubegen.fit_gain(problem, **options)
    return caught.value


def scaled(problem, factor):
    return problem.replace(
        disturbance=tubegen.Polytope(problem.disturbance.M, factor * problem.disturbance.m)
    )


def test_it_rescues_the_evaporator_from_its_lqr_gain(monkeypatch):
    problem = evaporator_problem().replace(K=None)
    with pytest.raises(tubegen.TubeError, match="fit_gain"):
        tubegen.compile(problem)
    with monkeypatch.context() as patch:
        patch.setenv("CC", "no-such-compiler")
        fitted = tubegen.fit_gain(problem)
    assert np.abs(np.linalg.eigvals(fitted.A - fitted.B @ fitted.K)).max() < 1
    np.testing.assert_array_equal(fitted.P, problem.P)
    np.testing.assert_array_equal(fitted.terminal_center, problem.terminal_center)
    assert tubegen.compile(fitted).solve(fitted.terminal_center[0]).status == "optimal"


@pytest.mark.parametrize(
    "changes", [{}, {"disturbance": None}, {"constraints": None}, {"terminal_set": False}]
)
def test_a_problem_that_fits_comes_back_as_it_is(changes):
    problem = cart(**changes)
    assert tubegen.fit_gain(problem, move_center=True) is problem


def test_the_factor_is_that_of_a_problem_solved_by_hand():
    """With a = 2 - K, the action's back-off is K / (1 - |a|), which is least at K = 2."""
    problem = tubegen.Problem(
        name="scalar",
        A=[[2]],
        B=[[1]],
        H=np.eye(2),
        horizon=3,
        constraints=tubegen.Constraints.bounds(state=(-10, 10), action=(-1, 3)),
        disturbance=tubegen.Polytope.box([-1], [1]),
    )
    error = refusal(problem)
    assert 0.49 <= error.factor < 0.5 and error.constraint == 3
    assert f"factor {error.factor:g}, and constraint 3 (action[0] >= -1)" in str(error)
    assert pytest.approx(2, abs=1e-2) == error.problem.K
    assert pickle.loads(pickle.dumps(error)).factor == error.factor
    # Around the middle of the action's range there is room for twice as much.
    assert 0.98 <= refusal(scaled(problem, 2), move_center=True).factor * 2 < 1


@pytest.mark.parametrize("kind", ["offset", "no_terminal_set"])
def test_the_factor_is_true_and_close(kind):
    data, _ = random_data(kind, 0)
    lower, upper = as_problem(data).disturbance.bounding_box
    problem = scaled(as_problem(data), 4.1 / (upper - lower).max())  # wider than any state's range
    error = refusal(problem)
    assert tubegen.compile(error.problem).certified
    np.testing.assert_allclose(error.problem.disturbance.m, error.factor * problem.disturbance.m)
    assert tubegen.fit_gain(scaled(problem, error.factor)).K.shape == problem.K.shape
    with pytest.raises(tubegen.TubeError):
        tubegen.compile(scaled(error.problem, 1.03))


def test_no_gain_on_a_grid_beats_the_search():
    problem = cart(disturbance=WIDE)
    gains = np.stack(np.meshgrid(np.linspace(1, 12, 45), np.linspace(1, 12, 45)), axis=-1).reshape(-1, 1, 2)
    rows, back_offs = problem.constraints.C - problem.constraints.D @ gains, 0
    for _ in range(300):
        rows, back_offs = rows @ (problem.A - problem.B @ gains), back_offs + 0.2 * np.abs(rows).sum(axis=2)
    best = (-problem.constraints.c / back_offs).min(axis=1).max()
    assert refusal(problem).factor >= 0.985 * best


def test_the_answer_does_not_depend_on_the_units():
    problem = cart(disturbance=WIDE)
    x, u = np.array([1e4, 1e-3]), np.array([1e-5])
    z = np.concatenate([x, u])
    rescaled = cart(
        A=problem.A * x[:, None] / x,
        B=problem.B * x[:, None] / u,
        H=problem.H / z / z[:, None],
        constraints=tubegen.Constraints.bounds(state=([-1, -2] * x, [1, 2] * x), action=(-5 * u, 5 * u)),
        disturbance=tubegen.Polytope.box(-0.2 * x, 0.2 * x),
    )
    plain, other = refusal(problem), refusal(rescaled)
    assert other.factor == pytest.approx(plain.factor, rel=2e-3)
    np.testing.assert_allclose(other.problem.K * x / u, plain.problem.K, rtol=1e-2)


@pytest.mark.parametrize("center", [1.0, 1.5])
def test_a_centre_without_room_needs_move_center(center):
    problem = cart(terminal_center=([center, 0], [0]))
    error = refusal(problem)
    assert (error.factor, error.constraint, error.problem) == (None, 0, None)
    assert "move_center=True" in str(error)
    fitted = tubegen.fit_gain(problem, move_center=True)
    state, action = fitted.terminal_center
    np.testing.assert_allclose(fitted.A @ state + fitted.B @ action, state, atol=1e-12)
    data = {key: getattr(fitted, key) for key in ("A", "B", "H", "K", "horizon", "terminal_center")}
    data |= {key: getattr(fitted.constraints, key) for key in "CDc"}
    data |= {"M": fitted.disturbance.M, "m": fitted.disturbance.m}
    assert len(Reference(data).g)
    with pytest.raises(DoesNotFit):
        Reference(data | {"terminal_center": problem.terminal_center})


def test_a_set_beside_the_origin_shrinks_toward_a_point_of_its_own():
    corners = np.array([[0.01, -0.5], [0.01, 0.5], [0.02, 0.0]])
    error = refusal(cart(disturbance=tubegen.Polytope.from_vertices(corners)))
    middle = corners.mean(axis=0)
    np.testing.assert_allclose(error.problem.disturbance.vertices, middle + error.factor * (corners - middle))
    assert "toward its point" in str(error) and tubegen.fit_gain(error.problem) is error.problem


def test_a_set_written_with_parameters_keeps_them():
    size = tubegen.parameter("size", 0.2)
    error = refusal(cart(disturbance=tubegen.Polytope.box([-size, -size], [size, size]), learn=["size"]))
    assert error.problem.learn == ("size",)
    np.testing.assert_allclose(error.problem.disturbance.m, 0.2 * error.factor)


def test_the_derivatives_match_finite_differences():
    problem = as_problem(random_data("unstable", 0)[0])
    corners, units = Corners(problem.disturbance), np.ones(len(problem.A))

    def back_offs(K):
        sums = TubeSums(problem, K, units)
        return sums.total(corners.worst(sums.rows))

    sums, step = (
        TubeSums(problem, problem.K, units),
        1e-7 * np.random.default_rng(0).normal(size=problem.K.shape),
    )
    expected = (back_offs(problem.K + step) - back_offs(problem.K - step)) / 2
    np.testing.assert_allclose(
        (sums.slopes(corners.worst(sums.rows)) * step).sum(axis=(1, 2)), expected, rtol=1e-5
    )


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"must be a tubegen\.Problem"):
        tubegen.fit_gain("cart.toml")
    with pytest.raises(ValueError, match="move_center must be True or False"):
        tubegen.fit_gain(cart(), move_center="no")
    with pytest.raises(ValueError, match="K is an expression"):
        tubegen.fit_gain(cart(disturbance=WIDE, K=[[tubegen.parameter("stiffness", 7.0), 4.0]]))


@needs_public_problems
def test_the_public_problem_whose_centre_is_on_a_bound():
    problem = public_problem(json.loads((FOLDER / "mpcrl_lti.json").read_text()))
    assert refusal(problem).constraint == 3
    assert tubegen.compile(tubegen.fit_gain(problem, move_center=True)).certified
