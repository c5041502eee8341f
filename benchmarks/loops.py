"""The benchmark problems, and the closed loops whose QPs every solver is given."""

import numpy as np
import scipy.linalg

import tubegen
from tubegen.arrays import Array
from tubegen.bench.queries import Queries
from tubegen.plants import linear_problem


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


def masses_problem(masses: int, forces: int, horizon: int) -> tubegen.Problem:
    """Unit masses in a row between two walls, joined by unit springs and dampers of 0.1."""
    coupling = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    A = np.block([[np.zeros((masses, masses)), np.eye(masses)], [coupling, 0.1 * coupling]])
    pushed = np.linspace(0, masses - 1, forces).round().astype(int)
    dynamics, inputs = _sampled(A, np.eye(2 * masses)[:, masses + pushed], 0.5)
    noise = np.full(2 * masses, 0.01 / masses)
    return tubegen.Problem(
        name=f"masses{2 * masses}",
        A=dynamics,
        B=inputs,
        H=np.eye(2 * masses + forces),
        horizon=horizon,
        discount=0.99,
        constraints=tubegen.Constraints.bounds(state=(-4, 4), action=(-0.5, 0.5)),
        disturbance=tubegen.Polytope.box(-noise, noise),
    )


def polygon(facets: int, inradius: float, turn: float = 0.0) -> tubegen.Polytope:
    angles = turn + 2 * np.pi * np.arange(facets) / facets
    return tubegen.Polytope(np.column_stack([np.cos(angles), np.sin(angles)]), np.full(facets, inradius))


PROBLEMS = {
    "linear": linear_problem,
    "aircraft": _aircraft,
    "masses6": lambda: masses_problem(3, 2, 20),
    "masses12": lambda: masses_problem(6, 3, 30),
    "masses12_long": lambda: masses_problem(6, 3, 100),
}
# How far each state is drawn from zero, and the entries of the reference that take either sign.
BUSY = {
    "linear": (1, {0: 1}),
    "aircraft": (np.array([50, 0.4, 10, 10]), {3: 10}),
    "masses6": (4, {}),
    "masses12": (4, {}),
}


def setting(
    problem: tubegen.Problem, step: int, state: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The state, which the masses redraw now and then, and the reference at this step."""
    nx, nu = problem.B.shape
    reference = np.zeros(nx + nu)
    if problem.name == "linear":
        reference[0] = 1 if 25 <= step % 200 <= 120 else -1
    elif problem.name == "aircraft":
        reference[3] = 10 if step % 80 < 40 else 0
    elif step % 20 == 0:
        state = np.concatenate([rng.uniform(-1.5, 1.5, nx // 2), np.zeros(nx // 2)])
    return state, reference


def closed_loop(mpc: tubegen.Controller, steps: int) -> Queries:
    """The noise fills the box around the disturbance set."""
    problem, rng = mpc.problem, np.random.default_rng(0)
    state, states, references = np.zeros(len(problem.A)), [], []
    for step in range(steps):
        state, reference = setting(problem, step, state, rng)
        states.append(state)
        references.append(reference)
        noise = rng.uniform(*problem.disturbance.bounding_box)
        state = problem.A @ state + problem.B @ mpc.act(state, reference) + noise
    return Queries(np.array(states), np.array(references))


def busy_queries(mpc: tubegen.Controller, count: int) -> Queries:
    """Unrelated states just inside the edge of the feasible ones, so that many rows are active."""
    problem, rng = mpc.problem, np.random.default_rng(0)
    reach, choices = BUSY[problem.name]
    states, references = (
        rng.uniform(-1, 1, (count, len(problem.A))) * reach,
        np.zeros((count, len(problem.H))),
    )
    for axis, size in choices.items():
        references[:, axis] = rng.choice([-size, size], count)
    while (needs_slack := mpc.solve_batch(states, references).status != tubegen.Status.OPTIMAL).any():
        states[needs_slack] *= 0.9
    return Queries(0.95 * states, references)
