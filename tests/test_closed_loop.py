import numpy as np
import pytest
import scipy.optimize

import tubegen
from cases import KINDS, as_problem, random_data, random_queries


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "no_terminal_set"])
def test_vertex_disturbances_cause_no_violation_and_no_slack(kind):
    data, steady = random_data(kind, 0)
    data |= {"penalty": 1e9}
    mpc, rng, nx = tubegen.compile(as_problem(data)), np.random.default_rng(0), len(data["A"])
    directions = rng.normal(size=(16, nx))
    vertices = [scipy.optimize.linprog(c, data["M"], data["m"], bounds=(None, None)).x for c in directions]
    starts = [s for s, _ in random_queries(data, steady, 0, 12) if mpc.solve(s).status == "optimal"]
    assert starts
    nearest = -np.inf
    for state in starts:
        for step in range(150):
            if step % 25 == 0:
                setpoint = steady + 4 * rng.normal(size=len(steady))
            if step == 0 or rng.random() < 0.3:  # a vertex that is held does the most harm
                w = vertices[rng.integers(len(vertices))]
            solution = mpc.solve(state, setpoint)
            assert (solution.status, solution.slack) == ("optimal", 0)
            if step > 0:
                nearest = max(nearest, (data["C"] @ state + data["D"] @ solution.action + data["c"]).max())
            state = data["A"] @ state + data["B"] @ solution.action + data["b"] + w
    assert -1e-6 < nearest <= 1e-10, "the loop must touch a constraint, and never cross one"


def test_a_penalty_that_is_too_small_is_reported_as_relaxed():
    data, steady = random_data("plain", 0)
    state, setpoint = steady[: len(data["A"])], steady + 50
    statuses = [tubegen.compile(as_problem(data, penalty=p)).solve(state, setpoint).status for p in (1, 1e9)]
    assert statuses == ["relaxed", "optimal"]
