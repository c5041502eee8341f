"""Continuous models, state-space objects and size limits."""

import control
import numpy as np
import pytest
import scipy.signal
from scipy.integrate import solve_ivp

import tubegen

A, B = np.array([[0, 1], [-4, -0.5]]), np.array([[0.0], [2.0]])
MATRICES = (A, B, np.eye(2), np.zeros((2, 1)))
REST = {"name": "spring", "H": np.eye(3), "horizon": 5}


def from_file(tmp_path):
    text = f"A = {A.tolist()}\nB = {B.tolist()}\nb = [0.1, -1]\ncontinuous = true\nsampling_time = 0.3\n"
    (tmp_path / "p.toml").write_text(text + f"name = 'p'\nhorizon = 5\nH = {np.eye(3).tolist()}")
    return tubegen.Problem.from_file(tmp_path / "p.toml")


@pytest.mark.parametrize("make", [control.ss, scipy.signal.StateSpace, None])
def test_the_hold_matches_an_integrator(make, tmp_path):
    if make is None:
        problem = from_file(tmp_path)
    else:
        problem = tubegen.Problem.from_model(make(*MATRICES), sampling_time=0.3, b=[0.1, -1], **REST)
    path = solve_ivp(lambda _, s: A @ s + B @ [0.7] + [0.1, -1], (0, 0.3), [1, 2], rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(problem.A @ [1, 2] + problem.B @ [0.7] + problem.b, path.y[:, -1], atol=1e-10)
    assert (problem.sampling_time, problem.state_names) == (0.3, ("state[0]", "state[1]"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("make", [control.ss, scipy.signal.StateSpace])
@pytest.mark.parametrize(("dt", "expected"), [(0.5, 0.5), (True, None)])
def test_a_discrete_model_stays(make, dt, expected):
    problem = tubegen.Problem.from_model(make(*MATRICES, dt=dt), **REST)
    assert (problem.A.tolist(), problem.sampling_time) == (A.tolist(), expected)


@pytest.mark.parametrize("method", ["foh", "bilinear", "backward_diff"])
@pytest.mark.parametrize("outputs", [1, 2])
def test_a_sampling_that_changes_the_states_is_warned_of(method, outputs):
    system = scipy.signal.StateSpace(A, B, np.eye(2)[:outputs], np.zeros((outputs, 1)))
    with pytest.warns(UserWarning, match="Give the continuous model") as caught:
        tubegen.Problem.from_model(system.to_discrete(0.1, method), **REST)
    assert caught[0].filename == __file__
    with pytest.raises(tubegen.Error, match="feedthrough"):
        tubegen.Plant.from_system(system.to_discrete(0.1, method))


def test_labels_name_the_bounds():
    model = control.ss(*MATRICES, dt=1, states=["x", "v"], inputs=["push"])
    problem = tubegen.Problem.from_model(
        model, constraints=tubegen.Constraints.bounds(action=(-1, 1)), **REST
    )
    assert (problem.state_names, problem.constraints.names) == (("x", "v"), ("push <= 1", "push >= -1"))


@pytest.mark.parametrize(
    ("model", "more", "message"),
    [
        (control.ss(*MATRICES), {}, "give sampling_time"),
        (control.ss(*MATRICES, dt=None), {"sampling_time": 1}, "dt=None"),
        (control.ss(*MATRICES, dt=0.5), {"sampling_time": 1}, "discrete with dt=0.5"),
        (control.ss(-A, *MATRICES[1:]), {"sampling_time": 1e5}, "overflows"),
        (control.tf([1], [1, 1]), {}, "state-space"),
        (control.ss(*MATRICES, dt=1), {"state_names": ["x"]}, "list of 2 strings"),
        (control.ss(*MATRICES, dt=1), {"state_names": ["x", "a\nb"]}, "printable"),
    ],
)
def test_a_model_in_doubt_is_refused(model, more, message):
    with pytest.raises(tubegen.Error, match=message):
        tubegen.Problem.from_model(model, **REST, **more)


def sized(states=2, actions=1, **more):
    blocks = {"A": np.eye(states) / 2, "B": np.ones((states, actions)), "H": np.eye(states + actions)}
    return tubegen.Problem(**{"name": "p", "horizon": 2, **blocks, **more})


def test_large_problems_are_allowed():
    assert sized(48, 24, horizon=300).horizon == 300
    angles = np.arange(64) * np.pi / 32
    disc = tubegen.Polytope(np.column_stack([np.cos(angles), np.sin(angles)]), np.ones(64))
    assert len(sized(disturbance=disc).disturbance.m) == 64


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"states": 201}, "201 states"),
        ({"actions": 201}, "201 actions"),
        ({"constraints": tubegen.Constraints(np.ones((2001, 2)), np.ones((2001, 1)), np.ones(2001))}, "2001"),
        ({"disturbance": tubegen.Polytope(np.ones((10_001, 2)), np.ones(10_001))}, "10001 facets"),
        ({"disturbance": tubegen.Polytope.from_vertices(np.ones((10_001, 2)))}, "10001 vertices"),
    ],
)
def test_sizes_past_the_limits(arguments, message):
    with pytest.raises(tubegen.Error, match=f"{message}.* too many"):
        sized(**arguments)


def test_a_hull_with_too_many_facets_is_refused():
    with pytest.raises(tubegen.Error, match="too many facets"):
        len(tubegen.Polytope.from_vertices(np.random.default_rng(0).normal(size=(300, 12))).m)


def test_a_huge_file_is_refused(tmp_path):
    with (tmp_path / "p.toml").open("wb") as file:
        file.truncate(64_000_001)
    with pytest.raises(tubegen.Error, match="limit of 64 MB"):
        tubegen.Problem.from_file(tmp_path / "p.toml")
