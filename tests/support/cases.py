"""Seeded random problems, as plain data that the product and the reference both read."""

import numpy as np
import scipy.optimize

import tubegen
from reference import lqr

PLAIN_BLOCKS = (*"HhPpABbcK", "initial_hessian", "initial_gradient", "initial_offset")

# Each kind stresses one thing; `everything` has most of them at once.
KINDS = {
    "plain": {},
    "unstable": {"radius": 1.4},
    "mixed_rows": {"mixed": 3},
    "offset": {"offset": True},
    "off_centre_terminal_set": {"offset": True, "centre": True},
    "flat_disturbance": {"nx": 3, "shape": "flat"},
    "point_disturbance": {"shape": "point", "shift": True},
    "off_centre_disturbance": {"shape": "facets", "shift": True},
    "duplicate_rows": {"mixed": 1, "duplicates": True, "shape": "facets"},
    "scalar": {"nx": 1, "nu": 1, "horizon": 1},
    "no_terminal_set": {"terminal_set": False, "mixed": 2, "shape": "facets"},
    "everything": {
        **{"nx": 4, "nu": 2, "radius": 1.15, "mixed": 2, "offset": True, "centre": True},
        **{"shape": "facets", "shift": True, "duplicates": True},
    },
    "large": {"nx": 9, "nu": 3, "radius": 0.8, "mixed": 1, "offset": True},
}


def random_data(kind, seed, **changes):
    """`changes` are further options, as in `KINDS`."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    options = KINDS[kind] | changes
    nx, nu = options.get("nx", rng.integers(2, 5)), options.get("nu", rng.integers(1, 3))
    nz = nx + nu
    A = rng.normal(size=(nx, nx))
    A *= options.get("radius", rng.uniform(0.6, 1.1)) / np.abs(np.linalg.eigvals(A)).max()
    B = rng.normal(size=(nx, nu))
    root = rng.normal(size=(nz, nz))
    H = root @ root.T / nz + 0.2 * np.eye(nz)
    data = {
        "A": A,
        "B": B,
        "H": H,
        "h": 0.3 * rng.normal(size=nz),
        "p": 0.3 * rng.normal(size=nx),
        "horizon": options.get("horizon", int(rng.integers(2, 9))),
        "discount": rng.choice([1.0, 0.95, 0.7]),
        "penalty": rng.choice([300.0, 1e3, 1e4]),
        "reference": 0.3 * rng.normal(size=nz),
        "terminal_set": options.get("terminal_set", True),
        "initial_hessian": np.diag(rng.normal(size=nx)),
        "initial_gradient": rng.normal(size=nx),
        "initial_offset": rng.normal(),
        "b": 0.2 * rng.normal(size=nx) * options.get("offset", False),
    }
    # The centre is a steady state only roughly, as a rounded one would be.
    x_c, u_c = np.zeros(nx), np.zeros(nu)
    if options.get("centre"):
        u_c = rng.normal(size=nu)
        x_c = np.linalg.solve(np.eye(nx) - A, B @ u_c + data["b"]) + 0.01 * rng.normal(size=nx)
        data["terminal_center"] = (x_c, u_c)
    K = lqr(A, B, H)[1]
    x_s = np.linalg.solve(np.eye(nx) - A + B @ K, B @ (u_c + K @ x_c) + data["b"])
    steady = np.concatenate([x_s, u_c - K @ (x_s - x_c)])

    rows = np.vstack([np.eye(nz), -np.eye(nz), rng.normal(size=(options.get("mixed", 0), nz))])
    room = rng.uniform(0.7, 2.0, len(rows))
    if options.get("duplicates"):
        repeated, factors = [0, nx, nz + nx, len(rows) - 1], np.array([1.0, 1.0, 2.0, 1.0])
        rows = np.vstack([rows, rows[repeated] * factors[:, None]])
        room = np.concatenate([room, room[repeated] * factors])
    if options.get("one_sided"):
        kept = rng.random(len(rows)) < 0.6
        rows, room = rows[kept | (np.arange(len(rows)) == 0)], room[kept | (np.arange(len(rows)) == 0)]
    if options.get("unconstrained"):
        rows, room = rows[:0], room[:0]
    data |= {"C": rows[:, :nx], "D": rows[:, nx:], "c": -room - rows @ steady}

    Bw = np.eye(nx)
    if "entries" in options:
        Bw = data["Bw"] = rng.normal(size=(nx, max(nx + options["entries"], 1)))
    if options.get("exact"):
        data["penalty"] = np.inf
    M, m, radius = _unit_disturbance(rng, Bw.shape[1], options)
    closed_rows, closed_loop = data["C"] - data["D"] @ K, A - B @ K
    growth = sum(
        np.linalg.norm(closed_rows @ np.linalg.matrix_power(closed_loop, k) @ Bw, axis=1) for k in range(200)
    )
    data |= {"M": M, "m": m * rng.uniform(0.3, 0.8) * (room / (growth * radius + 1e-9)).min(initial=1e3)}
    return data, steady


def _unit_disturbance(rng, nx, options):
    """Facets, and a bound on the length of the set's points."""
    shape = options.get("shape", "box")
    turn = np.eye(nx) if shape == "box" else np.linalg.qr(rng.normal(size=(nx, nx)))[0]
    M, m = np.vstack([turn, -turn]), rng.uniform(0.3, 1.0, 2 * nx)
    if shape == "facets":
        cuts = rng.normal(size=(nx + 1, nx))
        M = np.vstack([M, cuts / np.linalg.norm(cuts, axis=1, keepdims=True)])
        m = np.concatenate([m, rng.uniform(0.3, 0.8, nx + 1)])
    if shape == "flat":
        m[[0, nx]] = 0.0
    if shape == "point":
        m[:] = 0.0
    if options.get("duplicates"):
        M, m = np.vstack([M, M[:2]]), np.concatenate([m, m[:2]])
    shift = np.zeros(nx)
    if options.get("shift"):  # far enough that the origin is outside
        shift = turn[0] * 1.2
    return M, m + M @ shift, np.sqrt(nx) + np.linalg.norm(shift)


def as_problem(data, name="case", **changes):
    arguments = {key: value for key, value in data.items() if key not in ("C", "D", "c", "M", "m")}
    arguments["constraints"] = tubegen.Constraints(data["C"], data["D"], data["c"])
    arguments["disturbance"] = tubegen.Polytope(data["M"], data["m"])
    return tubegen.Problem(name=name, **(arguments | changes))


def random_queries(data, steady, seed, count):
    """States and references from near the steady state to well outside the constraints."""
    rng = np.random.default_rng(seed)
    nx = len(data["A"])
    for spread in np.geomspace(0.2, 4.0, count):
        yield steady[:nx] + spread * rng.normal(size=nx), steady + 2 * rng.normal(size=len(steady))


def cart(**changes):
    """A small problem for tests that vary one argument."""
    arguments = {
        "name": "cart",
        "A": [[1, 0.1], [0, 1]],
        "B": [[0.005], [0.1]],
        "H": np.diag([1, 0.1, 0.01]),
        "horizon": 10,
        "constraints": tubegen.Constraints.bounds(state=([-1, -2], [1, 2]), action=(-5, 5)),
        "disturbance": tubegen.Polytope.box([-0.02, -0.02], [0.02, 0.02]),
    }
    return tubegen.Problem(**(arguments | changes))


def vertices_of_disturbance(data, rng, count=16):
    directions = rng.normal(size=(count, data["M"].shape[1]))
    return np.array(
        [scipy.optimize.linprog(c, data["M"], data["m"], bounds=(None, None)).x for c in directions]
    )
