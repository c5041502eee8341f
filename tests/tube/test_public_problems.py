"""Problems from other MPC projects, with expected results. They are kept beside the checkout."""

import json

import numpy as np
import pytest
import scipy.linalg

import tubegen
from tools import ROOT

FOLDER = ROOT.parent / "shared" / "problems"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="the folder ../shared/problems is absent")


def as_problem(case, **changes):
    def bounds(symbol):
        sides = ((f"{symbol}_min", -np.inf), (f"{symbol}_max", np.inf))
        return [[unbounded if entry is None else entry for entry in case[key]] for key, unbounded in sides]

    arguments = {
        "A": case["A"],
        "B": case["B"],
        "H": scipy.linalg.block_diag(case["Q"], case["R"]),
        "horizon": case["N"],
        "constraints": tubegen.Constraints.bounds(bounds("x"), bounds("u")),
        "disturbance": tubegen.Polytope.box(case["w_min"], case["w_max"]),
    }
    return tubegen.Problem(name="public", penalty=1e6, **(arguments | changes))


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.json")), ids=lambda path: path.stem)
def test_expected_result(path):
    case = json.loads(path.read_text())
    expected = case["expected"]
    if expected["status"] == "tube does not fit":
        with pytest.raises(tubegen.TubeError, match=r"does not fit: it exceeds constraint \d+ .* by \d"):
            tubegen.compile(as_problem(case))
        return
    mpc = tubegen.compile(as_problem(case))
    solution = mpc.solve(case["x0"], case["reference"])
    assert solution.status == expected["status"]
    if solution.status == "optimal":  # the files give no value for a relaxed solution
        assert solution.value == pytest.approx(expected["value"], rel=1e-7)
        np.testing.assert_allclose(solution.action, expected["action"], rtol=0, atol=1e-6)
    np.testing.assert_allclose(mpc.tightening[-1], expected["tightening_at_N"], rtol=0, atol=1e-9)


def test_the_nominal_plan_that_spcies_publishes():
    case = json.loads((FOLDER / "spcies_masses3.json").read_text())
    published = case["published_nominal"]
    mpc = tubegen.compile(as_problem(case, disturbance=None, terminal_set=False, P=published["P"]))
    solution = mpc.solve(case["x0"], case["reference"])
    plan = np.hstack([solution.actions, solution.states[1:]]).ravel()
    np.testing.assert_allclose(plan, published["plan"], rtol=0, atol=2e-7)
