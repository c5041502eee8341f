"""Q-learning in mpcrl, on the two-state example of Gros and Zanon (2020): horizon 10, and no tube."""

import contextlib
import io
from time import perf_counter

import casadi
import csnlp
import gymnasium
import mpcrl
import numpy as np
import scipy.linalg

from tubegen.arrays import Array

SOLVERS = {
    "qpoases": {"printLevel": "none"},
    "daqp": {"daqp": {"eps_prox": 1e-6}},
    "osqp": {"osqp": {"verbose": False, "eps_abs": 1e-6, "eps_rel": 1e-6}},
    "qrqp": {"print_header": False, "print_iter": False, "print_info": False},
}
OPTIMISERS = {
    "gradient": lambda: mpcrl.optim.GradientDescent(learning_rate=1e-5),
    "Newton": lambda: mpcrl.optim.NewtonMethod(learning_rate=5e-2),
}

_HORIZON, _DISCOUNT, _PENALTY = 10, 0.9, 100.0
_LOWER, _UPPER = np.array([0.0, -1.0]), np.array([1.0, 1.0])
_FIRST_GUESS = {
    "A": np.array([[1, 0.25], [0, 1]]),
    "B": np.array([[0.0312], [0.25]]),
    "drift": np.zeros((2, 1)),
    "slope": np.zeros((3, 1)),
    "back_off": np.zeros((2, 2)),
    "offset": np.zeros((1, 1)),
}


class _Plant(gymnasium.Env):
    """Notes the agent's time between one step and the next."""

    def __init__(self, steps: int) -> None:
        self._steps, self.seconds = steps, []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._state, self._left_at = np.array([0.0, 0.15]), None
        return self._state, {}

    def step(self, action):
        if self._left_at is not None:
            self.seconds.append(perf_counter() - self._left_at)
        x, u = self._state, float(action)
        excess = np.maximum(0, np.maximum(_LOWER - x, x - _UPPER)).sum()
        push = self.np_random.uniform(-0.1, 0)
        self._state = np.array([0.9 * x[0] + 0.35 * x[1] + 0.0813 * u + push, 1.1 * x[1] + 0.2 * u])
        cost = (x @ x + u * u / 2 + _PENALTY * excess) / 2
        self._left_at = perf_counter()
        return self._state, cost, False, len(self.seconds) == self._steps, {}


def _controller(solver: str) -> csnlp.wrappers.Mpc:
    mpc = csnlp.wrappers.Mpc(csnlp.Nlp(sym_type="SX"), _HORIZON)
    theta = {name: mpc.parameter(name, value.shape) for name, value in _FIRST_GUESS.items()}
    x, u = mpc.state("x", 2)[0], mpc.action("u", 1, lb=-1, ub=1)[0]
    slack = mpc.variable("slack", (2, _HORIZON), lb=0)[0]
    mpc.set_affine_dynamics(theta["A"], theta["B"], c=theta["drift"])
    mpc.constraint("above", x[:, 1:] + slack, ">=", _LOWER + theta["back_off"][:, 0])
    mpc.constraint("below", x[:, 1:] - slack, "<=", _UPPER - theta["back_off"][:, 1])
    final = scipy.linalg.solve_discrete_are(
        _FIRST_GUESS["A"], _FIRST_GUESS["B"], np.eye(2) / 2, np.eye(1) / 4
    )
    cost = theta["offset"] + casadi.bilin(final, x[:, -1])
    for k in range(_HORIZON):
        stage = casadi.sumsqr(x[:, k]) + u[k] ** 2 / 2 + _PENALTY * casadi.sum1(slack[:, k])
        cost += _DISCOUNT**k * stage / 2 + casadi.dot(theta["slope"], casadi.vertcat(x[:, k], u[k]))
    mpc.minimize(cost)
    mpc.init_solver({"error_on_fail": False, "print_time": False, **SOLVERS[solver]}, solver, type="conic")
    return mpc


def time_steps(solver: str, optimiser: str, steps: int) -> Array:
    """The seconds of each step: solving for Q and V, the gradient, and an update. NaN if a solve fails."""
    plant = _Plant(steps)
    parameters = [mpcrl.LearnableParameter(name, value.shape, value) for name, value in _FIRST_GUESS.items()]
    with contextlib.redirect_stdout(io.StringIO()):  # qpOASES prints its licence
        agent = mpcrl.LstdQLearningAgent(
            _controller(solver),
            update_strategy=1,
            discount_factor=_DISCOUNT,
            optimizer=OPTIMISERS[optimiser](),
            learnable_parameters=mpcrl.LearnableParametersDict(parameters),
        )
        try:
            agent.train(plant, episodes=1, seed=0)
        except (mpcrl.MpcSolverError, mpcrl.UpdateError):
            return np.full(steps, np.nan)
    return np.array(plant.seconds)
