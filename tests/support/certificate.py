"""A quick reference, which checks an answer instead of finding one. It imports nothing from tubegen.

The tube comes from the vertices of W, the terminal set is proved by Farkas' lemma, and a plan by its KKT
conditions. The data must be of order one, with the terminal centre at the origin.
"""

import itertools

import numpy as np
import scipy.optimize


def vertices(M, m):
    corners = np.array(list(itertools.combinations(range(len(m)), M.shape[1])))
    corners = corners[np.abs(np.linalg.det(M[corners])) > 1e-9]
    points = np.linalg.solve(M[corners], m[corners][..., None])[..., 0]
    return points[(points @ M.T - m <= 1e-12 * np.abs(m).max()).all(axis=1)]


def powers(matrix, count):
    found = np.eye(len(matrix))[None]
    while len(found) < count:
        found = np.concatenate([found, found @ (found[-1] @ matrix)])
    return found[:count]


class Certificate:
    """`weights` multiply the penalty of each constraint."""

    def __init__(self, data, weights=1.0, tolerance=1e-8, steps=512):
        vars(self).update(data)
        self.weights, self.tolerance = np.broadcast_to(weights, self.c.shape), tolerance
        # Constraint i at step k under the terminal law is rows[k, i] x + offsets[k, i] <= 0.
        self.rows = (self.C - self.D @ self.K) @ powers(self.A - self.B @ self.K, steps + self.horizon)
        growth = (self.rows @ vertices(self.M, self.m).T).max(axis=2)
        self.back_offs = np.cumsum(growth, axis=0) - growth
        drift = self.rows[:steps] @ self.b
        self.offsets = self.c + self.back_offs[self.horizon :] + np.cumsum(drift, axis=0) - drift
        self.rows = self.rows[:steps]
        self.excess = (self.offsets[-1]).max(initial=-np.inf)

    def check_tube(self, tightening, G, g):
        """`G x + g <= 0` must be rows of the terminal set, and imply all the others."""
        assert np.abs(tightening - self.back_offs[: self.horizon + 1]).max(initial=0) <= self.tolerance
        self.terminal = []
        if not self.terminal_set:
            assert len(g) == 0
            return
        stated = np.concatenate([self.rows, self.offsets[..., None]], axis=2)
        for row in np.column_stack([G, g]):
            unweighted = row / self.weights[:, None]
            distance = np.abs(stated - unweighted).max(axis=2)
            # Relative, since any row comes near a zero row once it is divided by a large weight.
            relative = distance / np.abs(unweighted).max(axis=1)
            place = tuple(np.argwhere(relative <= relative.min() + 1e-14)[0])
            assert distance[place] <= self.tolerance, "a terminal row is not one of the problem's"
            self.terminal.append(place)
        cone = np.array([*(stated[place] for place in self.terminal), -np.eye(len(self.A) + 1)[-1]]).T
        last = max((step for step, _ in self.terminal), default=0)
        for step, i in itertools.product(range(last + 2), range(len(self.c))):
            if (step, i) not in self.terminal:
                miss = scipy.optimize.nnls(cone, stated[step, i], maxiter=10_000)[1]
                assert miss <= self.tolerance, "the terminal set lacks a row"

    def check_plan(self, reference, states, actions, action_is_given, slack_by_rounding=False):
        """Asserts the KKT conditions. Returns the cost without slack, and each soft row's value."""
        (nx, nu), N = self.B.shape, self.horizon
        stages = np.hstack([states[:-1], actions])
        size = 1 + np.abs(stages).max()
        assert (
            np.abs(stages @ np.hstack([self.A, self.B]).T + self.b - states[1:]).max()
            <= self.tolerance * size
        )

        # How each stage, and then the last state, moves with the actions.
        moves = np.zeros((N + 1, nx + nu, N * nu))
        for k in range(N):
            moves[k, nx:, k * nu : (k + 1) * nu] = np.eye(nu) * (k > 0 or not action_is_given)
            moves[k + 1, :nx] = self.A @ moves[k, :nx] + self.B @ moves[k, nx:]
        discounts, errors, last = (
            self.discount ** np.arange(N + 1),
            stages - reference,
            states[N] - reference[:nx],
        )
        cost = discounts[:N] @ ((errors @ self.H + self.h) * errors).sum(axis=1)
        cost += discounts[N] * (self.P @ last + self.p) @ last
        gradient = np.einsum("k,kj,kjv->v", discounts[:N], 2 * errors @ self.H + self.h, moves[:N])
        gradient += discounts[N] * (2 * self.P @ last + self.p) @ moves[N, :nx]

        rows, on_action = np.hstack([self.C, self.D]), self.D.any(axis=1)
        is_hard = on_action & ~self.C.any(axis=1)
        kept = np.ones((N, len(rows)), dtype=bool)
        kept[0] = on_action & ~(is_hard & action_is_given)
        ends = tuple(np.array(self.terminal, dtype=int).reshape(-1, 2).T)
        steps, which = (
            np.concatenate(pair) for pair in zip(kept.nonzero(), (ends[0] + N, ends[1]), strict=True)
        )
        path_values = stages @ rows.T + self.c + self.back_offs[:N]
        values = np.concatenate([path_values[kept], self.rows[ends] @ states[N] + self.offsets[ends]])
        slopes = np.vstack([(rows @ moves[:N])[kept], self.rows[ends] @ moves[N, :nx]])
        caps = np.where(is_hard[which] & (steps < N), np.inf, self.penalty * self.weights[which])

        # Path rows outrank terminal rows: a plan that gives one slack is made without the terminal rows, and
        # where the terminal rows would have bought such slack, the path rows are hard.
        on_path, is_soft = steps < N, np.isfinite(caps)
        assert (values[~is_soft] <= self.tolerance * size).all(), "a hard row is violated"
        used = on_path | (values[on_path] <= self.tolerance * size).all()
        miss = self._stationarity(gradient, slopes[used], values[used], caps[used], size)
        if miss > 1 and (values[used & ~on_path] >= -self.tolerance * size).any():
            miss = self._stationarity(gradient, slopes, values, np.where(on_path, np.inf, caps), size)
        if miss > 1 and slack_by_rounding:
            used = on_path
            miss = self._stationarity(gradient, slopes[used], values[used], caps[used], size)
        assert miss <= 1, f"the plan is not stationary: {miss:g} times what is allowed"
        return cost, which[is_soft & used], steps[is_soft & used], values[is_soft & used]

    def _stationarity(self, gradient, slopes, values, caps, size):
        """The residual under the best multipliers, as a share of what rounding allows."""
        violated, tight = values > self.tolerance * size, np.abs(values) <= self.tolerance * size
        lengths = np.abs(slopes).max(axis=1) + ~slopes.any(axis=1)  # least squares would drop a tiny row
        slopes, caps = slopes / lengths[:, None], caps * lengths
        pull, multipliers = -gradient - caps[violated] @ slopes[violated], np.zeros(0)
        if tight.any():
            multipliers = scipy.optimize.nnls(slopes[tight].T, pull, maxiter=10_000)[0]
        if (multipliers > caps[tight]).any():
            bounded = scipy.optimize.lsq_linear(
                slopes[tight].T, pull, (0, caps[tight]), "bvls", 1e-15, max_iter=999
            )
            multipliers = bounded.x
        residual = np.abs(pull - multipliers @ slopes[tight]).max()
        forces = (caps[violated] @ np.abs(slopes[violated])).max()
        allowed = 100 * self.tolerance * (size + np.abs(gradient).max()) + 1e-12 * forces
        return residual / allowed
