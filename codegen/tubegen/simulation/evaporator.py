"""The evaporation process of Zanon and Gros, after Wang and Cameron (1994).

The constants are those that tunempc and mpc4rl publish, and the tracking Hessian is mpc4rl's.
"""

from collections.abc import Iterable
from functools import cache
from typing import Any

import casadi as ca
import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array
from tubegen.problem.constraints import Constraints
from tubegen.problem.problem import Problem
from tubegen.sets.polytope import Polytope
from tubegen.simulation.nonlinear import NonlinearModel

_STEADY_STATE, _STEADY_ACTION = np.array([25.0, 49.742975]), np.array([191.713225, 215.888440])
_CENTER = (np.array([29.0, 53.57]), np.array([223.76, 221.61]))
# How far X1, F1, T1 and T200 stray from their nominal values.
_SPREAD = np.array([0.5, 0.5, 4.0, 5.0])
_DISCOUNT = 0.99
_TRACKING_HESSIAN = [
    [1.50256940e-2, -9.07789284e-3, 3.90839146e-4, -4.31561484e-5],
    [-9.07789284e-3, 1.09796920e-2, -2.12424161e-4, -4.87237154e-3],
    [3.90839146e-4, -2.12424161e-4, 9.27472116e-5, -2.38869483e-5],
    [-4.31561484e-5, -4.87237154e-3, -2.38869483e-5, 4.54066990e-3],
]
_LEARNED = ("h", "p", "M", "K", "initial_hessian", "initial_gradient", "initial_offset")


@cache
def _model() -> NonlinearModel:
    state, action, disturbance = ca.SX.sym("state", 2), ca.SX.sym("action", 2), ca.SX.sym("disturbance", 4)
    (X2, P2), (P100, F200) = state.elements(), action.elements()
    X1, F1, T1, T200 = (ca.DM([5, 10, 40, 25]) + disturbance).elements()
    F3, UA2, Cp, latent_heat, steam_latent_heat = 50, 6.84, 0.07, 38.5, 36.6
    holdup, capacitance = 20, 4

    T2, T3, T100 = 0.5616 * P2 + 0.3126 * X2 + 48.43, 0.507 * P2 + 55, 0.1538 * P100 + 90
    Q100 = 0.16 * (F1 + F3) * (T100 - T2)
    Q200 = UA2 * (T3 - T200) / (1 + UA2 / (2 * Cp * F200))
    F4, F5 = (Q100 - F1 * Cp * (T2 - T1)) / latent_heat, Q200 / latent_heat
    F2 = F1 - F4
    rate = ca.vertcat((F1 * X1 - F2 * X2) / holdup, (F4 - F5) / capacitance)
    cost = 10.09 * (F2 + F3) + 600 * Q100 / steam_latent_heat + 0.6 * F200
    return NonlinearModel(
        ca.Function("evaporator", [state, action, disturbance], [rate, cost]), sampling_time=1
    )


def evaporator_problem(learn: Iterable[str] = _LEARNED) -> Problem:
    """The problem for `Evaporator`, linearised at its cheapest steady state."""
    A, B, b = _model().linearize(_STEADY_STATE, _STEADY_ACTION)
    return Problem(
        name="evaporator",
        A=A,
        B=B,
        b=b,
        H=np.divide(_TRACKING_HESSIAN, 2),
        h=[60.2909, 0, 0, 0],
        # The tube does not fit under the LQR gain of H. This is that of diag(100, 30, 0.1, 0.1).
        K=[[12.991, -1.025], [1.755, -9.180]],
        horizon=20,
        discount=_DISCOUNT,
        penalty=1e5,
        reference=np.concatenate([_STEADY_STATE, _STEADY_ACTION]),
        terminal_center=_CENTER,
        constraints=Constraints.bounds(state=([25, 40], [100, 80]), action=(100, 400)),
        disturbance=Polytope.box([-1.1, -0.24], [1.1, 0.24]),
        learn=learn,
    )


class Evaporator(gymnasium.Env[Array, Array]):
    """Concentration and pressure `(X2, P2)` under steam pressure and cooling flow `(P100, F200)`.

    It starts at the terminal centre, and never ends an episode. The cost is the running cost above that of
    the steady state under the same disturbances; `info["running_cost"]` is all of it.
    """

    def __init__(self) -> None:
        self.model = _model()
        self.steady_state, self.steady_action = _STEADY_STATE.copy(), _STEADY_ACTION.copy()
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,), np.float64)
        self.action_space = gymnasium.spaces.Box(100.0, 400.0, (2,), np.float64)
        self._state = _CENTER[0]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = _CENTER[0]
        return self._state.copy(), {}

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        disturbance = self.np_random.uniform(-_SPREAD, _SPREAD)
        cost = self.model.cost(self._state, action, disturbance)
        baseline = self.model.cost(_STEADY_STATE, _STEADY_ACTION, disturbance)
        self._state = self.model.step(self._state, action, disturbance)
        return self._state.copy(), baseline - cost, False, False, {"running_cost": cost}
