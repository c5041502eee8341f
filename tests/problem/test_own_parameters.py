import pickle

import casadi as ca
import numpy as np
import pytest

import tubegen
from cases import cart


def model(mass):
    return {"A": [[1, 0.1], [0, 1 - 0.02 / mass]], "B": [[0.005 / mass], [0.1 / mass]]}


@pytest.fixture
def mass():
    return tubegen.parameter("mass", 2.0, lower=1, upper=3)


def test_an_update_gives_the_controller_of_the_new_value(mass):
    problem = cart(**model(mass), learn=["mass"])
    np.testing.assert_allclose(problem.K, cart(**model(2.0)).K)
    mpc = tubegen.compile(problem)
    mpc.update(mass=1.5)
    for same in (cart(**model(1.5), P=problem.P, K=problem.K), mpc.current_problem()):
        other = tubegen.compile(same)
        np.testing.assert_allclose(mpc.tightening, other.tightening)
        np.testing.assert_allclose(mpc.solve([0.9, 0.5]).actions, other.solve([0.9, 0.5]).actions, atol=1e-9)
    assert other.parameters == {"mass": 1.5}
    with pytest.raises(ValueError, match="mass has the value 4, outside its bounds 1 and 3"):
        mpc.update(mass=4)


def test_a_parameter_that_is_not_learned_is_a_constant(mass):
    mpc = tubegen.compile(cart(**model(mass)))
    assert mpc.parameters == {}
    np.testing.assert_allclose(mpc.act([0.1, 0]), tubegen.compile(cart(**model(2.0))).act([0.1, 0]))


def test_a_matrix_parameter_keeps_its_layout():
    drift = tubegen.parameter("drift", [[0, 0.1], [-0.05, 0]])
    problem = pickle.loads(pickle.dumps(cart(A=ca.DM.eye(2) + drift, learn=["drift"])))
    mpc = tubegen.compile(problem)
    mpc.update(drift=[[0, 0.11], [-0.02, 0]])
    assert mpc.current_problem().A.tolist() == [[1, 0.11], [-0.02, 1]]


def test_the_c_computes_what_casadi_does():
    def expression(x):
        smooth = ca.sin(x) / ca.tanh(x) - ca.log(x) ** 3 + x**x * ca.atan2(x, 2) - 1 / x + x**2.5
        return smooth + ca.fmax(x, 0.6) + ca.if_else(x < 0.6, ca.fabs(-x), ca.sign(x) * 2 * x)

    x = tubegen.parameter("x", 0.5)
    mpc = tubegen.compile(cart(initial_offset=expression(x), learn=["x"]))
    for value in (0.5, 0.7):
        mpc.update(x=value)
        assert mpc.solve([0, 0]).value == pytest.approx(float(expression(ca.DM(value))))
    with pytest.raises(ValueError, match="NaN"):
        mpc.update(x=-1)


@pytest.mark.parametrize("by_vertices", [False, True])
def test_covering_a_sample_outlasts_updates_and_export(by_vertices):
    size = tubegen.parameter("size", 0.01, lower=0)
    corners = [[size, size], [-size, size], [size, -size], [-size, -size]]
    box = (
        tubegen.Polytope.from_vertices(corners)
        if by_vertices
        else tubegen.Polytope.box(corners[3], corners[0])
    )
    mpc = tubegen.compile(cart(disturbance=box, learn=["size"]))
    mpc.cover([0.015, 0])
    mpc.update(size=0.01)
    assert 0.015 <= mpc.tightening[1, 0] < 0.015 + 1e-12
    np.testing.assert_allclose(tubegen.compile(mpc.current_problem()).tightening, mpc.tightening)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda mass: cart(**model(ca.SX.sym("m"))),
            "A depends on the symbol m; make it with tubegen.parameter",
        ),
        (lambda mass: cart(A=ca.MX.sym("A", 2, 2)), "A is an MX expression"),
        (lambda mass: cart(**model(mass), learn=["A"]), "name its parameters instead"),
        (lambda mass: cart(**model(mass), learn=["weight"]), "choose from: .* mass"),
        (lambda mass: cart(**model(mass), b=[tubegen.parameter("mass", 0), 0]), "two parameters are named"),
        (lambda mass: tubegen.compile(cart(b=[ca.floor(mass) - 2, 0], learn=["mass"])), "OP_FLOOR"),
        (lambda mass: tubegen.Constraints([[mass]], [[0]], [1]), "C must hold real numbers"),
        (lambda mass: tubegen.parameter("K", 1), "is taken"),
        (lambda mass: tubegen.parameter("a b", 1), "must be a letter"),
        (lambda mass: tubegen.parameter("a", 5, upper=4), "outside its bounds"),
        (lambda mass: cart(learn=["vertices"]), "from_vertices"),
        (
            lambda mass: cart(
                disturbance=tubegen.Polytope.from_vertices([[0, 0], [1, 1]]), learn=["vertices"]
            ),
            "flat",
        ),
    ],
)
def test_a_bad_use_is_named(mass, make, message):
    with pytest.raises(ValueError, match=message):
        make(mass)
