"""`verify` on tracking sets, on disturbances that enter through Bw, and on loops."""

import copy

import numpy as np
import pytest
from test_verify import findings, overwrite

import tubegen
from cases import cart
from tubegen.verification.exact_tube import ExactTube
from tubegen.verification.wording import Wording

BOX = tubegen.Polytope.box
pytestmark = pytest.mark.usefixtures("unoptimised")


def claiming(mpc, **claims):
    mpc.__class__ = type("Claiming", (type(mpc),), claims)
    return mpc


def oven(**changes):
    """Its operating point is outside the limits, and `core` has no sensor."""
    plant = tubegen.Plant(
        [[0.7, 0.1], [0, 0.5]],
        [0, 0.5],
        np.eye(2),
        L=[0.3, 0],
        Bd=[0.05, 0],
        noise=0.1,
        measured_set=BOX([18], [25]),
        measured_point=20,
        operating_point=(0, 300),
        inputs=["heater"],
        outputs=["air", "core"],
        measured=["room"],
        unmeasured=["core"],
    )
    limits = {"output_limits": ([305, -np.inf], [320, 380]), "input_limits": (0, 100), "move_limits": 10}
    weights = {"output_weights": [1, 0], "move_weights": 0.01}
    return tubegen.Loop(name="oven", plant=plant, horizon=3, **weights | limits | changes)


@pytest.fixture(scope="module")
def _controllers():
    bounds = tubegen.Constraints.bounds(state=([2, -2], [6, 2]), action=(-5, 5))
    changes = {"Bw": [[0], [1]], "disturbance": BOX([-0.02], [0.03]), "terminal_set": "tracking"}
    return tubegen.compile(cart(horizon=3, constraints=bounds, penalty=np.inf, **changes)), tubegen.compile(
        oven()
    )


@pytest.fixture
def mpc(_controllers):
    return copy.copy(_controllers[0])


@pytest.fixture
def control(_controllers):
    return copy.copy(_controllers[1])


def test_a_problem_is_compiled_and_its_samples_lie_in_the_columns_of_bw(mpc):
    report = tubegen.verify(mpc.problem, [[0.03], [-0.02]])
    assert {check.status for check in report.checks} == {"passed"}


def test_a_transition_must_be_explained_by_a_point_of_the_set(mpc):
    rng = np.random.default_rng(0)
    states, actions = rng.normal(size=(9, 2)), rng.normal(size=(9, 1))
    claiming(mpc, certified=False)  # which spares the other checks

    def checked(residual):
        after = states @ mpc.problem.A.T + actions @ mpc.problem.B.T + [0, 0.03]
        after[4] += residual
        return tubegen.verify(mpc, tubegen.Transitions(states, actions, after))["samples"]

    assert checked([0, 0]).status == "passed"
    for residual, message in [
        ([0, 1e-6], "1 of 9 samples are outside W"),
        ([1e-6, 0], "no disturbance explains 1"),
    ]:
        check = checked(residual)
        assert check.status == "failed" and message in check.detail and "sample 4" in check.detail


def test_any_of_the_disturbances_that_explain_a_transition_will_do():
    problem = cart(Bw=[[1, 1], [0, 0]], disturbance=BOX([0, 0], [0.01, 0.001]), constraints=None)
    for push, status in [(0.011, "passed"), (0.0111, "failed")]:
        assert (
            tubegen.verify(problem, tubegen.Transitions([[0, 0]], [[0]], [[push, 0]]))["samples"].status
            == status
        )


@pytest.mark.parametrize(
    "fault", ["a step is missing", "a step is loose", "no steady row", "no margin", "empty"]
)
def test_a_wrong_tracking_set_fails(mpc, fault):
    G, bounds, K = mpc.terminal_set.M, mpc.terminal_set.m.copy(), mpc.problem.K
    steady = np.flatnonzero(np.isclose(G[:, :2], G[:, 2:] @ K, rtol=1e-12, atol=0).all(axis=1))[0]
    kept = np.ones(len(G), dtype=bool)
    if fault == "a step is missing":
        kept[3] = False
    elif fault == "a step is loose":
        bounds[3] += 1e-5
    elif fault == "no steady row":
        kept[steady] = False
    elif fault == "no margin":
        kept[10:steady], bounds[steady] = False, bounds[steady] + 0.04
    else:
        bounds[steady] -= 10
    report = tubegen.verify(claiming(mpc, terminal_set=tubegen.Polytope(G[kept], bounds[kept])))
    assert report["terminal_set"].status == "failed"


def test_a_safe_tracking_set_that_is_not_invariant_gets_a_warning(mpc):
    G, bounds = mpc.terminal_set.M, mpc.terminal_set.m
    smaller = tubegen.Polytope(np.vstack([G, [0, 1, 0]]), np.append(bounds, 0.01))
    assert tubegen.verify(claiming(mpc, terminal_set=smaller))["terminal_set"].status == "warning"


def test_it_fails_when_the_solver_ignores_the_tracking_rows_that_it_reports(mpc):
    claimed = mpc.terminal_set
    for bound in set(claimed.m[claimed.m > 5]):
        overwrite(mpc, bound, 1e3)
    assert findings(tubegen.verify(claiming(mpc, terminal_set=claimed))) == {"closed_loop": "failed"}


def test_a_loop_passes_and_names_the_signals_of_a_sample(control):
    calls = []
    report = tubegen.verify(
        oven(), [[0.1, 5], [0, 6]], progress=lambda done, total: calls.append(done / total)
    )
    assert findings(report) == {"samples": "failed"} and report["loop"].status == "passed"
    assert "the innovation of air = 0, room = 26" in report["samples"].detail
    assert calls == sorted(calls) and calls[-1] == 1


def test_a_loop_with_too_small_a_back_off_fails_in_its_own_words(control):
    back_off, offset = control.tightening[2, 0], control.problem.constraints.c[0]
    overwrite(control, -offset - back_off, -offset)
    report = tubegen.verify(control)
    assert findings(report) == {"closed_loop": "failed", "loop": "failed"}
    assert "air upper limit" in report["closed_loop"].detail and "s = [" not in str(report)
    assert "the setpoint air = " in report["loop"].detail


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"move": [9.9]}, "the move of heater"),
        ({"output": [[305, -np.inf], [319.9, 380]]}, "air reaches 320"),
    ],
)
def test_a_step_that_does_not_keep_the_limits_it_reports_fails(control, limits, message):
    claiming(control, limits=control.limits | {kind: np.array(limit) for kind, limit in limits.items()})
    report = tubegen.verify(control)
    assert findings(report) == {"loop": "failed"} and message in report["loop"].detail


def test_a_step_that_misreads_its_sensor_fails(control):
    def step(self, y, *others):
        return tubegen.LoopController.step(self, y - 0.5, *others)

    assert findings(tubegen.verify(claiming(control, step=step))) == {"loop": "failed"}


@pytest.mark.parametrize("control_only", [False, True])
def test_a_loop_in_single_precision_passes_with_raised_limits(control_only, tmp_path):
    control = tubegen.load(tubegen.generate(oven(), tmp_path, "single", control_only=control_only))
    control.set_limits(output=([302, -np.inf], [360, 500]), input=(0, 250), move=25)
    assert findings(tubegen.verify(control)) == {}


def test_without_a_move_limit_the_last_input_is_tried_at_its_own_size():
    # The gain sees the last input faintly, and no limit does.
    problem = oven(move_limits=None).problem
    K = problem.K.copy()
    K[0, -1] = 1e-5
    problem = problem.replace(K=K)
    tube = ExactTube(problem, Wording(problem), lambda: None)
    assert tube.state_units[-1] == tube.action_units[0] <= 100


def test_process_and_sensor_noise_are_tried_on_the_true_outputs():
    plant = tubegen.Plant([[1, 1], [0, 1]], [1, 1], [1, 1], L=[1, 1], process_noise=0.05, sensor_noise=0.05)
    limits = {"output_limits": (-25, 5), "input_limits": (-3, 3)}
    loop = tubegen.Loop(name="ji", plant=plant, horizon=3, output_weights=1, move_weights=0.1, **limits)
    assert findings(tubegen.verify(loop)) == {}
