import numpy as np
import pytest

import tubegen
from cases import as_problem, random_data, random_queries


def central_difference(mpc, block, evaluate, step=1e-6):
    start = mpc.parameters[block]
    slopes = []
    for change in np.eye(start.size).reshape(-1, *start.shape) * step * np.abs(start).max():
        sides = []
        for sign in (1, -1):
            mpc.update(**{block: start + sign * change})
            sides.append(evaluate())
        slopes.append((sides[0] - sides[1]) / (2 * change.max()))
    mpc.update(**{block: start})
    return np.reshape(slopes, start.shape)


@pytest.mark.parametrize("kind", ["plain", "unstable", "mixed_rows", "off_centre_disturbance", "scalar"])
def test_gradients_of_v_and_q(kind):
    data, steady = random_data(kind, 0)
    mpc = tubegen.compile(as_problem(data, learn=("M", "m")))
    constrained = 0
    for state, setpoint in random_queries(data, steady, 0, 8):
        for action in (None, mpc.act(state, setpoint) + 0.1):
            query = (state, setpoint, action)
            gradient = mpc.value_gradient(*query)
            constrained += bool(gradient["m"].any())
            for block, slope in gradient.items():
                expected = central_difference(mpc, block, lambda query=query: mpc.solve(*query).value, 1e-5)
                assert np.abs(slope - expected).max() <= 1e-5 * np.abs(expected).max() + 1e-7
    assert constrained >= 4


def test_a_tie_in_a_linear_program_gives_the_mean_of_both_sides(linear):
    """A bound on one state meets a whole facet of a box."""
    query = ([0.95, 0.0], [1.0, 0.0, 0.0])
    expected = central_difference(linear, "M", lambda: linear.solve(*query).value)
    assert np.abs(expected).max() > 1e-3
    np.testing.assert_allclose(linear.value_gradient(*query)["M"], expected, rtol=1e-5, atol=1e-8)
