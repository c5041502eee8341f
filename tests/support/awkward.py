"""Seeded families of awkward problems. A family shares its rows, so one build serves all its members.

Each problem is drawn with numbers of order one, which the reference reads. The product gets the same
problem in other units, with scaled rows, and far from the origin.
"""

import numpy as np
import scipy.linalg

TRAITS = (
    "zero_rows",
    "duplicate_rows",
    "equal_action_bounds",
    "equal_state_bounds",
    "one_sided",
    "absent",
    "scaled_rows",
    "scaled_units",
    "far",
)
LEARNED = (*"HhPpABbcKMm",)


class Family:
    """Has the trait at `seed`, and after the first round each other one by chance."""

    learned, has_own_value = LEARNED, True

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng([7, seed])
        by_chance = {trait for trait in TRAITS if trait != "absent" and rng.random() < 0.3}
        traits = self.traits = {TRAITS[seed % len(TRAITS)]} | (by_chance if seed >= len(TRAITS) else set())
        nx, nu = self.nx, self.nu = int(rng.integers(2, 4)), int(rng.integers(1, 3))
        nz = nx + nu
        self.pinned = [0] * ("equal_state_bounds" in traits) + [nx] * ("equal_action_bounds" in traits)
        lower = [j for j in range(nz) if "one_sided" not in traits or j in self.pinned]
        rows = [np.eye(nz), -np.eye(nz)[lower], rng.normal(size=(rng.integers(0, 3), nz))]
        rows = np.vstack([*rows, np.zeros((2 * ("zero_rows" in traits), nz))])
        self.repeated = rng.integers(0, len(rows), 4 * ("duplicate_rows" in traits))
        self.rows = np.vstack([rows, rows[self.repeated]])[: 0 if "absent" in traits else None]

        self.weights = self._scales("scaled_rows", len(self.rows))
        self.units = self._scales("scaled_units", nz)
        self.frame = np.diag(self.units)
        self.origin = rng.choice([-1, 1], nz) * 10 ** rng.uniform(2, 6, nz) * ("far" in traits)
        self.tolerance = 1e-8 + 1e-12 * np.abs(self.origin).max()
        self.settings = {
            "horizon": int(rng.integers(1, 9)),
            "discount": rng.choice([1.0, 0.95, 0.7]),
            "penalty": rng.choice([1e3, 1e6]),
            "terminal_set": bool(seed < len(TRAITS) or rng.random() < 0.85),
        }

    def _scales(self, trait, count):
        return 10 ** (self.rng.uniform(-6, 6, count) * (trait in self.traits))

    def draw(self, contradictory=False):
        rng, nx, rows = self.rng, self.nx, self.rows
        is_calm = rng.random() < (0.4 if self.pinned else 0.1)
        data = self.settings | self._model(is_calm) | {"C": rows[:, :nx], "D": rows[:, nx:]}
        room = rng.uniform(0.7, 2.0, len(rows))
        room[~rows.any(axis=1)] *= rng.integers(0, 2)
        is_pinned = np.abs(rows[:, self.pinned]).sum(axis=1) == 1
        room[is_pinned] = 0.0
        if len(rows) and len(self.repeated):
            room[-len(self.repeated) :] = room[self.repeated]

        turn = np.eye(nx) if 0 in self.pinned else np.linalg.qr(rng.normal(size=(nx, nx)))[0]
        cut = rng.normal(size=nx) * (rng.random() < 0.8)
        M, m = np.vstack([turn, -turn, cut, turn[-1]]), rng.uniform(0.3, 1.0, 2 * nx + 2)
        if 0 in self.pinned or rng.random() < 0.2:
            m[[0, nx]] = 0.0
        reach, growth = data["C"] - data["D"] @ data["K"], 1e-9
        for _ in range(40):
            growth, reach = growth + np.abs(reach).sum(axis=1), reach @ (data["A"] - data["B"] @ data["K"])
        m *= (not is_calm) * rng.uniform(0.1, 0.9) * (room / growth)[room > 0].min(initial=1.0)
        if contradictory:  # with the opposite bound, or by itself if the row is zero
            opposed = [i for i, row in enumerate(rows) if (rows == -row).all(axis=1).any()]
            room[rng.choice(opposed)] = -2.1
        return data | {"c": -room, "M": M, "m": m}

    @property
    def can_contradict(self):
        return any((self.rows == -row).all(axis=1).any() for row in self.rows)

    def _model(self, is_calm):
        """Under a disturbance, a variable can only be pinned if the tube does not reach it."""
        rng, nx, nu = self.rng, self.nx, self.nu
        while True:
            A, B, root = (rng.normal(size=shape) for shape in [(nx, nx), (nx, nu), (nx + nu, nx + nu)])
            A *= rng.uniform(0.3, 1.2) / np.abs(np.linalg.eigvals(A)).max()
            H = root @ root.T / len(root) + 0.2 * np.eye(len(root))
            if 0 in self.pinned and not is_calm:
                A[0], B[0] = rng.uniform(-0.8, 0.8) * np.eye(nx)[0], 0.0
            P = scipy.linalg.solve_discrete_are(A, B, H[:nx, :nx], H[nx:, nx:], s=H[:nx, nx:])
            K = np.linalg.solve(H[nx:, nx:] + B.T @ P @ B, B.T @ P @ A + H[nx:, :nx])
            if nx in self.pinned and not is_calm:
                K[0] = 0.0
            if (
                np.abs(np.linalg.eigvals(A - B @ K)).max() < 0.85
                and max(np.abs(A).max(), np.abs(K).max()) < 5
            ):
                b = 0.003 * rng.normal(size=nx) * (not self.pinned)
                slopes = {"h": 0.3 * rng.normal(size=nx + nu), "p": 0.3 * rng.normal(size=nx)}
                return {"A": A, "B": B, "b": b, "H": H, "P": (P + P.T) / 2, "K": K} | slopes

    def outward(self, values, part=slice(None)):
        return (values + self.origin[part]) @ self.frame[part, part].T

    def inward(self, values, part=slice(None)):
        return np.linalg.solve(self.frame[part, part], values.T).T - self.origin[part]

    def disguised(self, data):
        nx, units, origin = self.nx, self.units, self.origin
        x, u, facets = units[:nx], units[nx:], self._scales("scaled_rows", len(data["m"]))
        return data | {
            "A": data["A"] * x[:, None] / x,
            "B": data["B"] * x[:, None] / u,
            "b": (data["b"] + origin[:nx] - np.hstack([data["A"], data["B"]]) @ origin) * x,
            "H": data["H"] / np.outer(units, units),
            "h": data["h"] / units,
            "P": data["P"] / np.outer(x, x),
            "p": data["p"] / x,
            "K": data["K"] * u[:, None] / x,
            "C": data["C"] * self.weights[:, None] / x,
            "D": data["D"] * self.weights[:, None] / u,
            "c": (data["c"] - self.rows @ origin) * self.weights,
            "M": data["M"] * facets[:, None] / x,
            "m": data["m"] * facets,
            "terminal_center": (origin[:nx] * x, origin[nx:] * u),
        }


class Paired(Family):
    """The disturbance set is a box whose facets are tilted, unless that would disturb a pinned variable."""

    def draw(self, contradictory=False):
        data = super().draw(contradictory)
        M, m = data["M"][: 2 * self.nx], data["m"][: 2 * self.nx]
        tilt = self.rng.choice([0, 0.01, 0.1]) * (not self.pinned)
        return data | {"M": M + tilt * self.rng.normal(size=M.shape), "m": m}
