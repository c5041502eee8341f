"""A slow reference for the tube MPC problem. It imports nothing from tubegen.

States and slacks are explicit variables. Linear programs go to SciPy's HiGHS, and the QP to Clarabel.
"""

from dataclasses import dataclass

import clarabel
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

LP_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False}


class DoesNotFit(Exception):
    pass


def maximise(direction, rows, bounds):
    """The largest `direction' x` with `rows x <= bounds`; inf if unbounded, -inf if empty."""
    length = np.linalg.norm(direction) or 1.0
    norms = np.linalg.norm(rows, axis=1)
    norms[norms == 0] = 1.0
    for method in ("highs-ds", "highs-ipm"):
        result = scipy.optimize.linprog(
            -direction / length,
            rows / norms[:, None],
            bounds / norms,
            bounds=(None, None),
            method=method,
            options=LP_OPTIONS,
        )
        if result.status in (0, 2, 3):
            return -result.fun * length if result.status == 0 else {2: -np.inf, 3: np.inf}[result.status]
    raise AssertionError(result.message)


def lqr(A, B, H):
    """By value iteration, which shares no code with the product's Schur method."""
    nx = len(A)
    model, P = np.hstack([A, B]), np.eye(nx)
    for _ in range(100_000):
        joint = H + model.T @ P @ model
        K = np.linalg.solve(joint[nx:, nx:], joint[nx:, :nx])
        P, before = joint[:nx, :nx] - joint[:nx, nx:] @ K, P
        P = (P + P.T) / 2
        if np.abs(P - before).max() <= 1e-15 * np.abs(P).max():
            break
    return P, K


@dataclass
class Answer:
    value: float
    states: np.ndarray
    actions: np.ndarray
    slack: float


class Reference:
    """`data` holds plain arrays: A, B, H, C, D, c, M, m, horizon, and any optional entry of a problem."""

    def __init__(self, data):
        nx, nu = np.shape(data["B"])
        defaults = {
            "b": np.zeros(nx),
            "h": np.zeros(nx + nu),
            "p": np.zeros(nx),
            "discount": 1.0,
            "penalty": 1e6,
            "reference": np.zeros(nx + nu),
            "terminal_center": (np.zeros(nx), np.zeros(nu)),
            "terminal_set": True,
            "initial_hessian": np.zeros((nx, nx)),
            "initial_gradient": np.zeros(nx),
            "initial_offset": 0.0,
        }
        defaults["P"], defaults["K"] = lqr(data["A"], data["B"], data["H"])
        vars(self).update(defaults | data)
        self.nx, self.nu = nx, nu
        self.A_K, self.C_K = self.A - self.B @ self.K, self.C - self.D @ self.K
        self._back_offs = [np.zeros(len(self.c))]
        self.tightening = np.array([self.back_off(k) for k in range(self.horizon + 1)])
        self.G, self.g = self._terminal_rows() if self.terminal_set else (np.zeros((0, nx)), np.zeros(0))

    def back_off(self, k):
        while len(self._back_offs) <= k:
            rows = self.C_K @ np.linalg.matrix_power(self.A_K, len(self._back_offs) - 1)
            self._back_offs.append(self._back_offs[-1] + [maximise(row, self.M, self.m) for row in rows])
        return self._back_offs[k]

    def _terminal_rows(self):
        x_c, u_c = self.terminal_center
        feedforward = u_c + self.K @ x_c
        G, g = np.zeros((0, self.nx)), np.zeros(0)
        power, offset = np.eye(self.nx), np.zeros(self.nx)
        for k in range(500):
            rows = self.C_K @ power
            offsets = self.C_K @ offset + self.D @ feedforward + self.c + self.back_off(self.horizon + k)
            if k > 0 or not len(rows):
                worst = np.array([maximise(row, G, -g) for row in rows]) + offsets
                if np.isneginf(worst).any():
                    raise DoesNotFit
                if (worst <= 1e-10).all():
                    return self._without_redundant_rows(G, g)
            G, g = np.vstack([G, rows]), np.concatenate([g, offsets])
            power, offset = self.A_K @ power, self.A_K @ offset + self.B @ feedforward + self.b
        raise AssertionError("the terminal set is not determined")

    @staticmethod
    def _without_redundant_rows(G, g):
        kept = np.ones(len(g), dtype=bool)
        for row in reversed(range(len(g))):
            kept[row] = False
            kept[row] = maximise(G[row], G[kept], -g[kept]) + g[row] > 1e-10
        return G[kept], g[kept]

    def _inequalities(self, width, action_is_given):
        """Each row as (coefficients, offset, whether it is soft)."""
        nz = self.nx + self.nu
        for k in range(self.horizon):
            for i, (on_state, on_action) in enumerate(zip(self.C, self.D, strict=True)):
                action_only = on_action.any() and not on_state.any()
                if k == 0 and (not on_action.any() or (action_only and action_is_given)):
                    continue
                row = np.zeros(width)
                row[k * nz : (k + 1) * nz] = np.concatenate([on_state, on_action])
                yield row, self.c[i] + self.tightening[k, i], not action_only
        for on_state, offset in zip(self.G, self.g, strict=True):
            yield np.concatenate([np.zeros(width - self.nx), on_state]), offset, True

    def solve(self, s, reference=None, action=None, first_cost=None):
        """`first_cost` is the diagonal and the slope of a further cost on the first action."""
        nx, nz, N = self.nx, self.nx + self.nu, self.horizon
        r = self.reference if reference is None else np.asarray(reference)
        width = N * nz + nx
        weights = self.discount ** np.arange(N + 1)
        hessian = scipy.linalg.block_diag(*(w * self.H for w in weights[:-1]), weights[-1] * self.P)
        slope = np.concatenate([*(w * self.h for w in weights[:-1]), weights[-1] * self.p])
        target = np.concatenate([np.tile(r, N), r[:nx]])

        if first_cost is not None:
            hessian[nx:nz, nx:nz] += np.diag(first_cost[0])
            slope[nx:nz] += first_cost[1] + 2 * first_cost[0] * r[nx:]

        given = np.asarray(s) if action is None else np.concatenate([s, action])
        equalities, right = [np.eye(len(given), width)], [given]
        for k in range(N):
            block = np.zeros((nx, width))
            block[:, k * nz : (k + 1) * nz + nx] = np.hstack([-self.A, -self.B, np.eye(nx)])
            equalities.append(block)
            right.append(self.b)
        equalities, right = np.vstack(equalities), np.concatenate(right)

        listed = list(self._inequalities(width, action is not None))
        rows = np.array([row for row, _, _ in listed]).reshape(len(listed), width)
        offsets = np.array([offset for _, offset, _ in listed])
        slack_columns = np.eye(len(listed))[:, np.array([soft for _, _, soft in listed], dtype=bool)]
        slacks = slack_columns.shape[1]

        # The variables are the distances from the reference, and then the slacks.
        matrix = np.block(
            [
                [equalities, np.zeros((len(right), slacks))],
                [rows, -slack_columns],
                [np.zeros((slacks, width)), -np.eye(slacks)],
            ]
        )
        bounds = np.concatenate([right - equalities @ target, -offsets - rows @ target, np.zeros(slacks)])
        quadratic = scipy.linalg.block_diag(2 * hessian, np.zeros((slacks, slacks)))
        linear = np.concatenate([slope, np.full(slacks, self.penalty)])
        solution = _solve_qp(quadratic, linear, matrix, bounds, len(right))

        e, plan = np.asarray(s) - r[:nx], solution[:width] + target
        initial = e @ self.initial_hessian @ e + self.initial_gradient @ e + self.initial_offset
        stages = plan[: N * nz].reshape(N, nz)
        return Answer(
            value=initial + solution @ quadratic @ solution / 2 + linear @ solution,
            states=np.vstack([stages[:, :nx], plan[-nx:]]),
            actions=stages[:, nx:],
            slack=solution[width:].max(initial=0.0),
        )


def _solve_qp(quadratic, linear, matrix, bounds, equalities):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-14
    settings.static_regularization_constant = 1e-11
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(bounds) - equalities)]
    sparse = scipy.sparse.csc_matrix
    result = clarabel.DefaultSolver(
        sparse(np.triu(quadratic)), linear, sparse(matrix), bounds, cones, settings
    ).solve()
    assert result.r_prim < 1e-9 and result.r_dual < 1e-9, result.status
    return np.array(result.x)
