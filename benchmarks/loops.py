"""The benchmark problems, and the closed loops whose QPs every solver is given."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

import tubegen
from tubegen.arrays import Array
from tubegen.plants import linear_problem

STEPS = 600


@dataclass(frozen=True)
class Loop:
    mpc: tubegen.Controller
    states: Array
    references: Array


def _sampled(A: Array, B: Array, period: float) -> tuple[Array, Array]:
    nx, nu = B.shape
    flow = scipy.linalg.expm(np.block([[A, B], [np.zeros((nu, nx + nu))]]) * period)
    return flow[:nx, :nx], flow[:nx, nx:]


def _aircraft() -> tubegen.Problem:
    """The AFTI-16 of Kapasouris, Athans and Stein (1990)."""
    A = [
        [-0.0151, -60.5651, 0, -32.174],
        [-0.0001, -1.3411, 0.9929, 0],
        [0.00018, 43.2541, -0.86939, 0],
        [0, 0, 1, 0],
    ]
    B = [[-2.516, -13.136], [-0.1689, -0.2514], [-17.251, -1.5766], [0, 0]]
    dynamics, inputs = _sampled(np.array(A), np.array(B), 0.05)
    limit, noise = np.array([5000, 0.5, 200, 100]), np.array([0.01, 0.002, 0.01, 0.002])
    return tubegen.Problem(
        name="aircraft",
        A=dynamics,
        B=inputs,
        H=np.diag([0.01, 100, 0.001, 100, 0.01, 0.01]),
        horizon=30,
        discount=0.99,
        constraints=tubegen.Constraints.bounds(state=(-limit, limit), action=(-25, 25)),
        disturbance=tubegen.Polytope.box(-noise, noise),
    )


def _masses(name: str, masses: int, forces: int, horizon: int) -> tubegen.Problem:
    """Unit masses in a row between two walls, joined by unit springs and dampers of 0.1."""
    coupling = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    A = np.block([[np.zeros((masses, masses)), np.eye(masses)], [coupling, 0.1 * coupling]])
    pushed = np.linspace(0, masses - 1, forces).round().astype(int)
    dynamics, inputs = _sampled(A, np.eye(2 * masses)[:, masses + pushed], 0.5)
    noise = np.full(2 * masses, 0.01 / masses)
    return tubegen.Problem(
        name=name,
        A=dynamics,
        B=inputs,
        H=np.eye(2 * masses + forces),
        horizon=horizon,
        discount=0.99,
        constraints=tubegen.Constraints.bounds(state=(-4, 4), action=(-0.5, 0.5)),
        disturbance=tubegen.Polytope.box(-noise, noise),
    )


PROBLEMS = {
    "linear": linear_problem,
    "aircraft": _aircraft,
    "masses6": lambda: _masses("masses6", 3, 2, 20),
    "masses12": lambda: _masses("masses12", 6, 3, 30),
    "masses12_long": lambda: _masses("masses12_long", 6, 3, 100),
}


def closed_loop(name: str, steps: int = STEPS) -> Loop:
    problem = PROBLEMS[name]()
    mpc = tubegen.compile(problem)
    nx, nu = problem.B.shape
    rng = np.random.default_rng(0)
    noise = mpc.disturbance.m[:nx]
    states, references, state = np.zeros((steps, nx)), np.zeros((steps, nx + nu)), np.zeros(nx)
    for step in range(steps):
        if name == "linear":
            references[step, 0] = 1 if 25 <= step % 200 <= 120 else -1
        elif name == "aircraft":
            references[step, 3] = 10 if step % 80 < 40 else 0
        elif step % 20 == 0:
            state = np.concatenate([rng.uniform(-1.5, 1.5, nx // 2), np.zeros(nx // 2)])
        states[step] = state
        state = problem.A @ state + problem.B @ mpc.act(state, references[step]) + rng.uniform(-noise, noise)
    return Loop(mpc, states, references)
