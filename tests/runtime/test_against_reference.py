import itertools

import numpy as np
import pytest

import tubegen
from agreement import assert_same_solution, assert_same_tube
from cases import KINDS, PLAIN_BLOCKS, as_problem, random_data, random_queries
from reference import DoesNotFit, Reference


def check(data, steady, seed):
    mpc, reference = tubegen.compile(as_problem(data)), Reference(data)
    assert_same_tube(mpc, reference)
    rng, statuses = np.random.default_rng(seed), set()
    for state, setpoint in random_queries(data, steady, seed, 8):
        solution = mpc.solve(state, setpoint)
        assert_same_solution(solution, reference.solve(state, setpoint))
        action = solution.action + 0.3 * rng.normal(size=solution.action.shape)
        assert_same_solution(mpc.solve(state, setpoint, action), reference.solve(state, setpoint, action))
        statuses.add(solution.status)
    assert_same_solution(mpc.solve(steady[: reference.nx]), reference.solve(steady[: reference.nx]))
    return statuses


@pytest.mark.parametrize("kind", KINDS)
def test_random_problems(kind):
    statuses = set().union(*(check(*random_data(kind, seed), seed) for seed in range(2)))
    assert statuses == {"optimal", "relaxed"}


@pytest.mark.long
@pytest.mark.parametrize("flags", ["", "-DCASE_NO_SIMD -O1"])
@pytest.mark.parametrize("kind", ["everything", "large"])
def test_optimised_and_portable_builds(kind, flags, monkeypatch):
    monkeypatch.setenv("CFLAGS", flags)
    assert "optimal" in check(*random_data(kind, 2), 2)


def reference_if_it_fits(data):
    try:
        return Reference(data)
    except DoesNotFit:
        return None


@pytest.mark.parametrize("kind", ["plain", "everything"])
def test_an_update_of_any_block_gives_the_controller_of_the_new_problem(kind):
    data, steady = random_data(kind, 0)
    mpc = tubegen.compile(as_problem(data, learn=[*PLAIN_BLOCKS, "M", "m"]))
    data |= mpc.parameters
    rng = np.random.default_rng(0)
    for block, (state, setpoint) in zip(mpc.parameters, random_queries(data, steady, 0, 14), strict=True):
        mpc.solve(state, setpoint)
        factors = rng.uniform(0.98, 1.02, data[block].shape)
        change = data[block] * (((factors + factors.T) / 2 if block in ("H", "P") else factors) - 1)
        # Far from the origin, 2% of the model can move the steady state past a limit.
        while (reference := reference_if_it_fits(data | {block: data[block] + change})) is None:
            with pytest.raises(tubegen.TubeError):
                mpc.update(**{block: data[block] + change})
            change /= 4
        data[block] = data[block] + change
        mpc.update(**{block: data[block]})
        assert_same_tube(mpc, reference)
        assert_same_solution(mpc.solve(state, setpoint), reference.solve(state, setpoint))


def test_a_set_gives_one_tube_by_its_vertices_and_by_its_facets():
    data, _ = random_data("plain", 0)
    points = 0.3 * data["m"].min() * np.random.default_rng(0).normal(size=(9, len(data["A"])))
    polytope = tubegen.Polytope.from_vertices(points)
    mpc = tubegen.compile(as_problem(data, disturbance=polytope, learn=["vertices"]))
    assert_same_tube(mpc, Reference(data | {"M": polytope.M, "m": polytope.m}))


@pytest.mark.parametrize("digits", [4, 6, 8, 10])
def test_rounded_vertices_of_a_flat_set_or_of_a_cube(digits):
    data, _ = random_data("flat_disturbance", 0)
    turn = np.linalg.qr(np.random.default_rng(digits).normal(size=(3, 3)))[0]
    cube = np.array(list(itertools.product([-1, 1], repeat=3)))
    for points in (cube @ turn, cube[:, :2] @ turn[:2]):
        vertices = 1e-3 * points.round(digits)
        mpc = tubegen.compile(as_problem(data, disturbance=tubegen.Polytope.from_vertices(vertices)))
        exact = ((data["C"] - data["D"] @ mpc.problem.K) @ vertices.T).max(axis=1)
        assert (mpc.tightening[1] >= exact - 1e-15).all()
        np.testing.assert_allclose(mpc.tightening[1], exact, atol=1e-8)


@pytest.mark.parametrize("kind", ["mixed_rows", "off_centre_disturbance"])
def test_units_do_not_matter(kind):
    data, steady = random_data(kind, 1)
    nx, rng = len(data["A"]), np.random.default_rng(1)
    unit = 10.0 ** rng.uniform(-4, 4, len(steady))
    x, u = unit[:nx], unit[nx:]
    converted = data | {
        "A": data["A"] * x[:, None] / x,
        "B": data["B"] * x[:, None] / u,
        "H": data["H"] / unit / unit[:, None],
        "h": data["h"] / unit,
        "p": data["p"] / x,
        "C": data["C"] / x,
        "D": data["D"] / u,
        "M": data["M"] / x,
    }
    plain, scaled = tubegen.compile(as_problem(data)), tubegen.compile(as_problem(converted))
    np.testing.assert_allclose(scaled.tightening, plain.tightening, atol=1e-9)
    for state, setpoint in random_queries(data, steady, 1, 8):
        action = scaled.act(state * x, setpoint * unit) / u
        np.testing.assert_allclose(action, plain.act(state, setpoint), atol=1e-6)
