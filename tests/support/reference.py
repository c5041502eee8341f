"""A slow reference for the tube MPC problem. It imports nothing from tubegen.

States and slacks are explicit variables. Linear programs go to SciPy's HiGHS, and the QP to Clarabel.
"""

import itertools
import math
from dataclasses import dataclass, replace

import clarabel
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

SLACK = 1e-8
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


def _corners(M, m):
    """The vertices of a set with few facets, which spare a program for each of thousands of rows."""
    if math.comb(len(m), M.shape[1]) > 5000:
        return None
    chosen = np.array(list(itertools.combinations(range(len(m)), M.shape[1])))
    chosen = chosen[np.abs(np.linalg.det(M[chosen])) > 1e-9]
    points = np.linalg.solve(M[chosen], m[chosen][..., None])[..., 0]
    return points[(points @ M.T - m <= 1e-12 * np.abs(m).max()).all(axis=1)]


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
    path_slack: float
    phase: str = "as stated"


class Reference:
    """`data` holds plain arrays: A, B, H, C, D, c, M, m, horizon, and any optional entry of a problem.

    With an infinite penalty, `price` is what slack costs once no plan without it exists.
    """

    def __init__(self, data, price=None):
        nx, nu = np.shape(data["B"])
        defaults = {
            "b": np.zeros(nx),
            "Bw": np.eye(nx),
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
        self.nx, self.nu, self.price = nx, nu, price if self.penalty == np.inf else self.penalty
        self._corners = _corners(self.M, self.m)
        self.A_K, self.C_K = self.A - self.B @ self.K, self.C - self.D @ self.K
        self._back_offs = [np.zeros(len(self.c))]
        self.tightening = np.array([self.back_off(k) for k in range(self.horizon + 1)])
        self.G, self.g = np.zeros((0, nx)), np.zeros(0)
        if self.terminal_set == "tracking":
            self.steps, self.steady = self._tracking_rows()
            rows = np.vstack([*self.steps, self.steady])
            self.G, self.g = rows[:, :-1], rows[:, -1]
        elif self.terminal_set:
            self.G, self.g = self._terminal_rows()

    def back_off(self, k):
        while len(self._back_offs) <= k:
            rows = self.C_K @ np.linalg.matrix_power(self.A_K, len(self._back_offs) - 1) @ self.Bw
            if self._corners is None:
                growth = [maximise(row, self.M, self.m) for row in rows]
            else:
                growth = (rows @ self._corners.T).max(axis=1)
            self._back_offs.append(self._back_offs[-1] + growth)
        return self._back_offs[k]

    def _tracking_rows(self):
        """Over `(x_{N-1}, u_{N-1}, 1)`: by step and constraint until nothing moves, and then at rest."""
        x, u, one = np.split(np.eye(self.nx + self.nu + 1), [self.nx, self.nx + self.nu])
        v, drift = u + self.K @ x, np.outer(self.b, one)

        def rows_at(state, step):
            offsets = self.c + self.back_off(self.horizon + step)
            return self.C @ state + self.D @ (v - self.K @ state) + np.outer(offsets, one)

        steps, x = [], self.A @ x + self.B @ u + drift
        while len(steps) < 2 or np.abs(np.linalg.matrix_power(self.A_K, len(steps) - 2)).max() > 1e-13:
            steps.append(rows_at(x, len(steps)))
            x = self.A @ x + self.B @ (v - self.K @ x) + drift
        at_rest = rows_at(np.linalg.solve(np.eye(self.nx) - self.A_K, self.B @ v + drift), len(steps))
        return np.array(steps), at_rest + np.outer(self._margins(), one)

    def _margins(self):
        """1% of the distance to the centre or, if that is less, to the limit on the other side."""
        rows = np.hstack([self.C, self.D])
        room = np.abs(rows @ np.concatenate(self.terminal_center) + self.c)
        lengths = np.linalg.norm(rows, axis=1)
        for i, j in itertools.permutations(np.flatnonzero(lengths), 2):
            if np.allclose(rows[i] / lengths[i], -rows[j] / lengths[j], rtol=0, atol=1e-12):
                room[i] = min(room[i], -self.c[i] - self.c[j] * lengths[i] / lengths[j])
        return 0.01 * room * self.C_K.any(axis=1)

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
        """Each row as (coefficients, offset, kind)."""
        nz = self.nx + self.nu
        for k in range(self.horizon):
            for i, (on_state, on_action) in enumerate(zip(self.C, self.D, strict=True)):
                action_only = on_action.any() and not on_state.any()
                if k == 0 and (not on_action.any() or (action_only and action_is_given)):
                    continue
                row = np.zeros(width)
                row[k * nz : (k + 1) * nz] = np.concatenate([on_state, on_action])
                yield row, self.c[i] + self.tightening[k, i], "action" if action_only else "path"
        before = width - self.nx - (nz if self.terminal_set == "tracking" else 0)
        for on_end, offset in zip(self.G, self.g, strict=True):
            yield np.pad(on_end, (before, width - before - len(on_end))), offset, "terminal"

    def solve(self, s, reference=None, action=None, first_cost=None):
        """`first_cost` is the diagonal and the slope of a further cost on the first action."""

        def solved(phase, soft, left_out=None):
            answer = self._solve(s, reference, action, first_cost, soft, left_out)
            return answer and replace(answer, phase=phase)

        is_exact = self.penalty == np.inf
        if is_exact and (answer := solved("all hard", ())):
            return answer
        if (answer := solved("as stated", ("path", "terminal"))).path_slack <= SLACK:
            return answer
        if is_exact and (answer := solved("path hard", ("terminal",))):
            return answer
        if (answer := solved("path alone", ("path",), "terminal")).path_slack > SLACK:
            return answer
        return solved("path hard", ("terminal",))

    def _solve(self, s, reference, action, first_cost, soft, left_out):
        """`None` if the hard rows admit no plan."""
        nx, nz, N = self.nx, self.nx + self.nu, self.horizon
        preview = np.atleast_2d(self.reference if reference is None else reference)
        preview = preview[np.minimum(np.arange(N + 1), len(preview) - 1)]
        r = preview[0]
        width = N * nz + nx
        weights = self.discount ** np.arange(N + 1)
        hessian = scipy.linalg.block_diag(*(w * self.H for w in weights[:-1]), weights[-1] * self.P)
        slope = np.concatenate([*(w * self.h for w in weights[:-1]), weights[-1] * self.p])
        target = preview.ravel()[:width]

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

        listed = [row for row in self._inequalities(width, action is not None) if row[2] != left_out]
        rows = np.array([row for row, _, _ in listed]).reshape(len(listed), width)
        offsets = np.array([offset for _, offset, _ in listed])
        kinds = np.array([kind for _, _, kind in listed], dtype=str)
        is_soft = np.isin(kinds, soft)
        # Clarabel takes a very steep price for an unbounded cost, so slack is then counted in a smaller unit.
        unit = min(1.0, 1e6 / self.price)
        slack_columns, slacks = unit * np.eye(len(listed))[:, is_soft], is_soft.sum()
        if "path" not in soft and not _has_point(equalities, right, rows[~is_soft], -offsets[~is_soft]):
            return None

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
        linear = np.concatenate([slope, np.full(slacks, unit * self.price)])
        solution = _solve_qp(quadratic, linear, matrix, bounds, len(right))

        e, plan = np.asarray(s) - r[:nx], solution[:width] + target
        initial = e @ self.initial_hessian @ e + self.initial_gradient @ e + self.initial_offset
        stages = plan[: N * nz].reshape(N, nz)
        return Answer(
            value=initial + solution @ quadratic @ solution / 2 + linear @ solution,
            states=np.vstack([stages[:, :nx], plan[-nx:]]),
            actions=stages[:, nx:],
            slack=unit * solution[width:].max(initial=0.0),
            path_slack=unit * solution[width:][kinds[is_soft] == "path"].max(initial=0.0),
        )


def _has_point(equalities, right, rows, bounds):
    """By the least miss of the worst row, since that program always has a solution."""
    padded = np.column_stack([equalities, np.zeros(len(right))])
    missed, limits = (
        np.column_stack([rows, -np.ones(len(rows))]),
        [(None, None)] * rows.shape[1] + [(0, None)],
    )
    return scipy.optimize.linprog(np.eye(len(limits))[-1], missed, bounds, padded, right, limits).fun <= 1e-9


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
