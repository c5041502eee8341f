import casadi as ca
import gymnasium.utils.env_checker
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize

import tubegen
from tubegen.plants import Evaporator, evaporator_problem


def pendulum(symbols):
    x, u = symbols.sym("x", 2), symbols.sym("u")
    return ca.Function("pendulum", [x, u], [ca.vertcat(x[1], u - ca.sin(x[0]))])


@pytest.mark.parametrize("symbols", [ca.SX, ca.MX])
def test_a_continuous_model_against_scipy(symbols):
    def flow(z):
        rate = lambda _, x: [x[1], z[2] - np.sin(x[0])]  # noqa: E731
        return scipy.integrate.solve_ivp(rate, (0, 0.2), z[:2], rtol=1e-12, atol=1e-12).y[:, -1]

    model, z = tubegen.NonlinearModel(pendulum(symbols), sampling_time=0.2), np.array([1.0, -0.5, 0.3])
    np.testing.assert_allclose(model.step(z[:2], z[2:]), flow(z), atol=1e-9)
    A, B, b = model.linearize(z[:2], z[2:])
    slopes = np.transpose([(flow(z + e) - flow(z - e)) / 2e-4 for e in 1e-4 * np.eye(3)])
    np.testing.assert_allclose(np.hstack([A, B]), slopes, atol=1e-7)
    np.testing.assert_allclose(A @ z[:2] + B @ z[2:] + b, flow(z), atol=1e-9)


def test_a_discrete_model():
    model = tubegen.NonlinearModel(pendulum(ca.SX))
    assert model.step([0, 2], 3).tolist() == [2, 3]
    assert model.linearize([0, 0], 0).A.tolist() == [[0, 1], [-1, 0]]


def test_a_bad_model_is_named():
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    with pytest.raises(ValueError, match=r"must be a casadi\.Function"):
        tubegen.NonlinearModel(lambda x, u: x)
    with pytest.raises(ValueError, match="result 0 of function has shape"):
        tubegen.NonlinearModel(ca.Function("f", [x, u], [ca.vertcat(x, u)]))
    root = tubegen.NonlinearModel(ca.Function("f", [x, u], [ca.sqrt(x)]))
    for call in (root.step, root.linearize):
        with pytest.raises(ValueError, match="not finite"):
            call(-1, 0)


def test_an_operation_without_c_is_named_and_its_cure_works():
    class Doubling(ca.Callback):
        def eval(self, arguments):
            return [2 * arguments[0]]

    def model(result):
        return tubegen.NonlinearModel(ca.Function("f", [x, u], [result]))

    (x, u), (z, p), doubling = map(ca.MX.sym, "xu"), map(ca.SX.sym, "zp"), Doubling()
    doubling.construct("doubling", {})
    cubic, matrix = ca.Function("cubic", [z, p], [z**3 + z - p]), ca.blockcat([[x, u], [u, 5]])
    flow = ca.integrator("flow", "rk", {"x": z, "p": p, "ode": p - z}, 0, 0.1)(x0=x, p=u)["xf"]
    best = ca.nlpsol("best", "ipopt", {"x": z, "p": p, "f": (z - p) ** 2})(p=u)["x"]
    for result, message in [
        (flow, "integrator 'flow'.*sampling_time"),
        (ca.rootfinder("root", "newton", cubic)(x, u), "rootfinder 'root'.*fast_newton"),
        (best, "nlpsol 'best'"),
        (doubling(x), "function 'doubling'"),
        (ca.solve(matrix, ca.vertcat(x, u), "lapacklu")[0], 'LapackLu.*"qr"'),
    ]:
        with pytest.raises(tubegen.Error, match=message):
            model(result).step(1, 2)
    with pytest.raises(tubegen.Error, match=r"cannot differentiate.*doubling"):
        model(doubling(x)).linearize(1, 2)
    assert model(flow).linearize(1, 2).A[0, 0] == pytest.approx(np.exp(-0.1))
    cured = ca.rootfinder("root", "fast_newton", cubic)(x, u) + ca.solve(matrix, ca.vertcat(x, u), "qr")[0]
    assert model(cured).step(1, 2) == pytest.approx(2)


def test_the_evaporators_cheapest_steady_state_and_its_linearisation():
    model, problem = Evaporator().model, evaporator_problem()

    def steady(pressure):
        action = scipy.optimize.fsolve(lambda a: model.step([25, pressure], a) - [25, pressure], [200, 200])
        return model.cost([25, pressure], action), action

    pressure = scipy.optimize.minimize_scalar(lambda p: steady(p)[0], (48, 52), tol=1e-10).x
    assert pressure == pytest.approx(49.742975, abs=1e-3)
    cost, action = steady(49.742975)
    assert cost == pytest.approx(6210.3845, abs=1e-3)
    np.testing.assert_allclose(action, [191.713225, 215.888440], atol=1e-4)
    np.testing.assert_allclose(problem.A, [[0.816707, -0.165135], [-0.018384, 0.947379]], atol=1e-6)
    np.testing.assert_allclose(problem.B, [[0.042554, 0.000147], [0.008870, -0.001664]], atol=1e-6)
    np.testing.assert_allclose(problem.b, [4.606565, 1.735776], atol=1e-5)


def test_the_evaporators_tube_does_not_fit_under_the_lqr_gain(tmp_path):
    with pytest.raises(tubegen.TubeError, match="does not fit"):
        tubegen.generate(evaporator_problem().replace(K=None), tmp_path)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_evaporator_is_a_gymnasium_environment():
    gymnasium.utils.env_checker.check_env(Evaporator(), skip_render_check=True)
