import numpy as np
import pytest

import tubegen
from cases import cart
from reference import maximise
from tubegen import Constraints, Polytope


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": [[1, 0.1]]}, r"A has shape \(1, 2\); give it shape \(1, 1\)"),
        ({"B": [0.005, 0.1, 0]}, r"B has shape \(3,\); give it shape \(2, any\)"),
        ({"H": np.eye(2)}, r"H has shape \(2, 2\); give it shape \(3, 3\)"),
        ({"A": [[1, np.nan], [0, 1]]}, r"A\[0, 1\] is NaN; give a finite number"),
        ({"A": [[1, 0.1], [0]]}, "A must hold real numbers, in rows of equal length"),
        (
            {"A": np.diag([2, 0.5]), "B": [[0], [1]]},
            "cannot be stabilised: no action reaches the mode of A at 2",
        ),
        ({"K": [[-1, -1]]}, "K does not stabilise the plant"),
        ({"H": np.diag([1, -1, 1])}, "H has the eigenvalue -1"),
        ({"H": [[1, 1, 0], [0, 1, 0], [0, 0, 1]]}, "H is not symmetric"),
        ({"H": np.zeros((3, 3)), "P": np.zeros((2, 2)), "K": [[1, 1]]}, "does not determine the action"),
        ({"disturbance": Polytope([[1, 0], [-1, 0], [0, 1]], [1, 1, 1])}, r"unbounded.*w\[1\] from below"),
        ({"disturbance": Polytope([[1, 1], [-1, -1]], [-1, 0])}, "disturbance is empty"),
        ({"disturbance": Polytope.box([0], [1])}, "lower and upper one entry for each state"),
        ({"disturbance": Polytope([[2], [-1]], [1, 1])}, "disturbance.M has shape"),
        ({"constraints": Constraints([[1]], [[0]], [-1])}, "constraints.C has shape"),
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"horizon": 10**9}, "horizon 1000000000 is too long"),
        ({"discount": 1.1}, "discount must be above 0 and at most 1"),
        ({"penalty": 0}, "penalty must be positive"),
        ({"learn": ["W"]}, "learn names 'W'"),
        ({"learn": ["m"], "disturbance": None}, "disturbance is None"),
        ({"name": "../cart"}, "cannot prefix C names"),
        ({"name": "math"}, "C header"),
    ],
)
def test_a_bad_argument_is_named(changes, message):
    with pytest.raises(ValueError, match=message) as caught:
        cart(**changes)
    assert isinstance(caught.value, tubegen.Error)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Polytope.box([0, 1], [1, 0]), r"empty: lower\[1\] = 1 is above upper\[1\] = 0"),
        (lambda: Polytope.box([0], [np.inf]), "unbounded"),
        (lambda: Polytope.from_vertices([]), "V is empty"),
        (lambda: Constraints.bounds(state=([1], [0])), r"no value of state\[0\]"),
        (lambda: Constraints([[1]], [[1]], [1], names=["a", "b"]), "names must be a list of 1 strings"),
    ],
)
def test_a_bad_set_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("terminal_set", [True, False])
def test_a_tube_that_does_not_fit_says_where_and_by_how_much(terminal_set, tmp_path):
    """With A_K = 0 the tube is W itself."""
    problem = tubegen.Problem(
        name="tank",
        A=0,
        B=1,
        H=np.eye(2),
        horizon=3,
        constraints=Constraints([[1], [-1]], [[0], [0]], [-1, 0], names=["full", "dry"]),
        disturbance=Polytope.box([0], [1.25]),
        terminal_set=terminal_set,
    )
    with pytest.raises(tubegen.TubeError, match=r"constraint \d \((full|dry)\) by 0.25\. Shrink"):
        tubegen.generate(problem, tmp_path / "tank")
    assert not (tmp_path / "tank").exists()


def test_the_order_of_bounds_and_of_a_box():
    bounds = Constraints.bounds(state=([-1, -np.inf], [np.inf, 2]), action=([-3], [4]))
    rows = np.column_stack([bounds.C, bounds.D, bounds.c])
    assert rows.tolist() == [[0, 1, 0, -2], [0, 0, 1, -4], [-1, 0, 0, -1], [0, 0, -1, -3]]
    box = Polytope.box([-1, -2], [3, 4])
    assert (box.M.tolist(), box.m.tolist()) == ([[1, 0], [0, 1], [-1, 0], [0, -1]], [3, 4, 1, 2])


@pytest.mark.parametrize("rank", [0, 1, 2, 3])
def test_a_polytope_from_vertices_reaches_as_far_as_they_do(rank):
    rng = np.random.default_rng(rank)
    points = rng.normal(size=(12, rank)) @ rng.normal(size=(rank, 3)) + 2
    polytope = Polytope.from_vertices(points)
    for direction in rng.normal(size=(10, 3)):
        assert maximise(direction, polytope.M, polytope.m) == pytest.approx((points @ direction).max())


def test_a_problem_keeps_its_own_copy():
    A = np.array([[1, 0.1], [0, 1]])
    problem = cart(A=A)
    A[0, 0] = 5
    assert problem.A[0, 0] == 1
    with pytest.raises(AttributeError, match="read-only"):
        problem.horizon = 3


def test_a_slow_mode_that_does_not_fit_is_named(tmp_path):
    noise = Polytope.box([-1.1e-4, -0.01], [1.1e-4, 0.01])
    with pytest.raises(tubegen.TubeError, match=r"\(state\[0\] <= 1\) by 0.1\b"):
        tubegen.generate(cart(A=np.diag([0.9999, 0.5]), B=[[0], [1]], disturbance=noise), tmp_path)


def test_the_default_gain_does_not_depend_on_the_actions_unit():
    tiny = cart(B=[[0.005e-9], [0.1e-9]], H=np.diag([1, 0.1, 1e-20]))
    np.testing.assert_allclose(tiny.K * 1e-9, cart().K)
