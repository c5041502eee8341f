"""Seeded families of sound problems in shapes that are easy to refuse. A family shares its model.

The reference reads each with its special states last, and with `P` and `K` from the Riccati recursion. The
product gets it in mixed coordinates and other units, and finds `P` and `K` itself.
"""

import numpy as np
import scipy.linalg

from awkward import Family

SHAPES = ("line", "unseen", "constant", "dead_time")
UNSEEN = ([[1.0]], [[-1.0]], [[1.15]], [[1.0, 0.1], [0.0, 1.0]], [[0.6, 0.8], [-0.8, 0.6]])


class Shaped(Family):
    """Has the shape at `seed`, and after the first round each other one by chance."""

    learned, pinned, can_contradict, tolerance = ("h", "b", "c", "m"), (), True, 1e-8

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng([11, seed])
        by_chance = {shape for shape in SHAPES if seed >= len(SHAPES) and rng.random() < 0.3}
        self.traits = {SHAPES[seed % len(SHAPES)]} | by_chance
        self.has_own_value = "constant" not in self.traits  # the constant's own cost is a matter of choice
        while not self._draw_model():
            pass
        nx, nu = self.nx, self.nu = self.model["B"].shape
        self.weights, self.origin = np.ones(len(self.rows)), np.zeros(nx + nu)
        mixing = (
            np.linalg.qr(rng.normal(size=(nx, nx)))[0]
            if seed < len(SHAPES) or rng.random() < 0.6
            else np.eye(nx)
        )
        units = 10 ** (rng.uniform(-3, 3, nx + nu) * (rng.random() < 0.5))
        self.frame = units[:, None] * scipy.linalg.block_diag(mixing, np.eye(nu))
        self.settings = {
            "horizon": int(rng.integers(1, 9)),
            "discount": 1.0,
            "penalty": 1e6,
            "terminal_set": True,
        }

    def _draw_model(self):
        rng, traits = self.rng, self.traits
        core, nu = int(rng.integers(1, 3)), int(rng.integers(1, 3))
        A, B = rng.normal(size=(core, core)), rng.normal(size=(core, nu))
        A *= rng.uniform(0.3, 1.1) / np.abs(np.linalg.eigvals(A)).max()
        for _ in range(rng.integers(1, 4) * ("dead_time" in traits)):
            A = np.block([[A, B[:, :1]], [np.zeros((1, len(A) + 1))]])
            B = np.vstack([B * (np.arange(nu) > 0), np.eye(1, nu)])
        moving = len(A)
        if "constant" in traits:
            A = np.block([[A, 0.3 * rng.normal(size=(moving, 1))], [np.eye(1, moving + 1, moving)]])
            B = np.vstack([B, np.zeros(nu)])
        seen = len(A)
        hidden = [[[rng.uniform(0.5, 0.97)]]] * ("line" in traits) + [UNSEEN[rng.integers(len(UNSEEN))]] * (
            "unseen" in traits
        )
        A = scipy.linalg.block_diag(A, *hidden)
        A[seen:, :seen] = rng.normal(size=(len(A) - seen, seen))
        B = np.vstack([B, rng.normal(size=(len(A) - seen, nu))])
        shown = np.eye(len(A) + nu)[[*range(core), *range(moving, seen), *range(len(A), len(A) + nu)]]
        root = rng.normal(size=(len(shown), len(shown))) @ shown
        H = root.T @ root / len(root) + 0.2 * shown.T @ shown
        P, model = np.zeros((seen, seen)), np.hstack([A, B])[:seen, np.r_[:seen, len(A) : len(H)]]
        for _ in range(400):
            joint = H[np.ix_(*[np.r_[:seen, len(A) : len(H)]] * 2)] + model.T @ P @ model
            K = np.linalg.solve(joint[seen:, seen:], joint[seen:, :seen])
            P = joint[:seen, :seen] - joint[:seen, seen:] @ K
            P = (P + P.T) / 2
        P[moving:, moving:] = 0.0
        P, K = np.pad(P, (0, len(A) - seen)), np.pad(K, [(0, 0), (0, len(A) - seen)])
        self.model, self.rows = {"A": A, "B": B, "H": H, "P": P, "K": K}, np.vstack([shown, -shown])
        self._is_pushed, self._shown = ~np.isin(range(len(A)), range(moving, seen)), shown.any(axis=0)
        radius = np.abs(np.linalg.eigvals((A - B @ K)[:moving, :moving])).max()
        return radius < 0.85 and np.abs(K).max() < 5

    def draw(self, contradictory=False):
        rng, nx, rows = self.rng, self.nx, self.rows
        data = self.settings | self.model | {"C": rows[:, :nx], "D": rows[:, nx:], "p": np.zeros(nx)}
        room, m = (
            rng.uniform(0.7, 2.0, len(rows)),
            rng.uniform(0.3, 1.0, 2 * nx) * np.tile(self._is_pushed, 2),
        )
        reach, growth = data["C"] - data["D"] @ data["K"], 1e-9
        for _ in range(60):
            growth, reach = (
                growth + np.abs(reach) @ self._is_pushed,
                reach @ (data["A"] - data["B"] @ data["K"]),
            )
        m *= (rng.random() < 0.9) * rng.uniform(0.1, 2.0) * (room / growth).min()
        if contradictory:
            room[rng.integers(len(room))] = -2.1
        slopes = {
            "h": 0.3 * rng.normal(size=len(rows.T)) * self._shown,
            "b": 0.003 * rng.normal(size=nx) * self._is_pushed,
        }
        return data | slopes | {"c": -room, "M": np.vstack([np.eye(nx), -np.eye(nx)]), "m": m}

    def disguised(self, data):
        nx, inverse = self.nx, np.linalg.inv(self.frame)
        model, rows = self.frame[:nx, :nx] @ np.hstack([data["A"], data["B"]]) @ inverse, self.rows @ inverse
        return data | {
            **{
                "A": model[:, :nx],
                "B": model[:, nx:],
                "C": rows[:, :nx],
                "D": rows[:, nx:],
                "P": None,
                "K": None,
            },
            **{"H": inverse.T @ data["H"] @ inverse, "h": data["h"] @ inverse, "Bw": self.frame[:nx, :nx]},
            **{"b": self.frame[:nx, :nx] @ data["b"], "terminal_center": (None, None)},
        }
