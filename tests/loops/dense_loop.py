"""A loop as dense matrices, from its description alone. It imports nothing from tubegen.

Of the product it takes what the user stated, the predictor's gain L, the tube's gain K, and the rule for the
steady margin.
"""

import itertools

import daqp
import numpy as np
import scipy.linalg

STEADY_SHARE = 0.01


def corners(polytope, dimension):
    """The vertices of a small set, and perhaps points between them. No set is the origin."""
    if polytope is None:
        return np.zeros((1, dimension))
    if polytope.vertices is not None:
        return polytope.vertices
    M, m = polytope.M, polytope.m
    if np.array_equal(M, np.vstack([np.eye(dimension), -np.eye(dimension)])):
        return np.array(list(itertools.product(*np.unique([-m[dimension:], m[:dimension]], axis=0).T)))
    units = np.abs(M).max(axis=0)
    meeting = map(list, itertools.combinations(range(len(m)), dimension))
    points = [np.linalg.solve(M[i], m[i]) for i in meeting if np.linalg.cond(M[i] / units) < 1e9]
    return np.array([w for w in points if (M @ w - m <= 1e-9 * np.abs(M) @ np.abs(w)).all()])


def powers(rows, dynamics):
    """`rows dynamics^k`, until they have died away."""
    sequence, peaks = [rows], np.abs(rows)
    while (np.abs(sequence[-1]) > 1e-13 * peaks).any():
        sequence.append(sequence[-1] @ dynamics)
        peaks = np.maximum(peaks, np.abs(sequence[-1]))
    return np.array(sequence)


def reach(rows, points):
    return (rows @ points.T).max(axis=-1)


def widened_residuals(plant):
    origin = np.concatenate([np.zeros(plant.L.shape[1]), plant.measured_point])
    return [(1 + plant.residual_margin) * (run - origin) for run in plant.residuals]


class Model:
    """The state `s = (x, e, d, last u)`, the signals over `z = (s, u)`, and the corners of `(e, d)`."""

    def __init__(self, plant):
        (nx, nu), ns, nd = plant.B.shape, plant.L.shape[1], plant.Bd.shape[1]
        self.sensed = [i for i, name in enumerate(plant.outputs) if name not in plant.unmeasured]
        x, e, d, last, u = np.split(np.eye(nx + ns + nd + 2 * nu), np.cumsum([nx, ns, nd, nu]))
        motion = np.vstack([plant.A @ x + plant.B @ u + plant.Bd @ d + plant.L @ e, 0 * e, 0 * d, u])
        self.A, self.B, self.Bw = motion[:, :-nu], motion[:, -nu:], np.vstack([e, d])[:, :-nu].T
        self.y, self.u, self.move = plant.C @ x + np.eye(len(plant.C))[:, self.sensed] @ e, u, u - last
        limited, errors, innovations = self.y, np.zeros((2, len(plant.C))), corners(plant.noise, ns)
        if plant.process_noise is not None or plant.sensor_noise is not None:
            w, v = corners(plant.process_noise, nx), corners(plant.sensor_noise, ns)
            views = powers(plant.C, plant.A - plant.L @ plant.C[self.sensed])
            errors = np.array(
                [
                    sign * (reach(sign * views, w) + reach(-sign * views @ plant.L, v)).sum(0)
                    for sign in (-1, 1)
                ]
            )
            box = errors[:, self.sensed] + [v.min(axis=0), v.max(axis=0)]
            limited, innovations = plant.C @ x, np.array(list(itertools.product(*box.T)))
        loads = corners(plant.measured_set, nd) - plant.measured_point
        self.corners = np.array([[*a, *b] for a in innovations for b in loads])
        # The upper limits of outputs, inputs and moves, and then the lower ones.
        self.rows = np.vstack([sign * np.vstack([limited, u, self.move]) for sign in (1, -1)])
        self.insets = np.concatenate([errors[1], np.zeros(2 * nu), -errors[0], np.zeros(2 * nu)])

    def back_offs(self, K):
        """`d_0`, `d_1` and so on, until they no longer grow."""
        views = powers(self.rows @ np.vstack([np.eye(len(self.A)), -K]), self.A - self.B @ K)
        return np.cumsum([0 * self.insets, *reach(views @ self.Bw, self.corners)], axis=0)

    def replayed(self, K, runs, steps):
        """A replay tube's `d_0` to `d_steps`, by running the error from each row of each run."""
        rows, table = self.rows @ np.vstack([np.eye(len(self.A)), -K]), np.zeros((steps + 1, len(self.rows)))
        for run in runs:
            errors = np.zeros((len(run), len(self.A)))
            for k in range(min(steps, len(run))):
                errors = errors[: len(run) - k] @ (self.A - self.B @ K).T + run[k:] @ self.Bw.T
                table[k + 1] = np.maximum(table[k + 1], (errors @ rows.T).max(axis=0))
        return np.maximum.accumulate(table)

    def steady(self, K, correction, disturbance):
        """The stage at which `u = correction - K s` rests."""
        drive = self.B @ correction + self.Bw @ disturbance
        s = np.linalg.solve(np.eye(len(self.A)) - self.A + self.B @ K, drive)
        return np.concatenate([s, correction - K @ s])


def regulator_cost(A, B, H):
    """By doubling. A trace of weight on the inputs picks the solution that is stabilising."""
    n = len(A)
    Q, S, R = H[:n, :n], H[:n, n:], H[n:, n:] * (1 + 1e-13 * np.eye(B.shape[1]))
    F, G, P = A - B @ np.linalg.solve(R, S.T), B @ np.linalg.solve(R, B.T), Q - S @ np.linalg.solve(R, S.T)
    for _ in range(18):
        inverse = np.linalg.inv(np.eye(n) + G @ P)
        F, G, P = F @ inverse @ F, G + F @ inverse @ G @ F.T, P + F.T @ P @ inverse @ F
    return (P + P.T) / 2


class DenseLoop:
    """The plan is a linear function of the first state and of the corrections `v_k = u_k + K s_k`."""

    def __init__(self, loop, K):
        self.loop, self.plant, self.K = loop, loop.plant, K
        self.model = model = Model(loop.plant)
        (n, nu), N = model.B.shape, loop.horizon
        H = sum(
            rows.T * weights @ rows
            for rows, weights in zip(
                (model.y, model.move, model.u),
                (loop.output_weights, loop.move_weights, loop.input_weights),
                strict=True,
            )
        )
        self.weights = [
            *[H] * N,
            scipy.linalg.block_diag(regulator_cost(model.A, model.B, H), 0 * np.eye(nu)),
        ]
        back_offs = model.back_offs(K)
        if loop.tube == "replay":
            back_offs = model.replayed(K, widened_residuals(loop.plant), N + len(back_offs))
        s, corrections = np.split(np.eye(n + N * nu), [n])
        self.stages = []
        for k in range(N + len(back_offs)):
            self.stages.append(np.vstack([s, corrections[min(k, N - 1) * nu :][:nu] - K @ s]))
            s = np.hstack([model.A, model.B]) @ self.stages[-1]
        self._lay_out_rows(back_offs)

    def _lay_out_rows(self, back_offs):
        loop, model, (u0, y0) = self.loop, self.model, self.plant.operating_point
        lower, upper = np.hstack(
            [loop.output_limits - y0, loop.input_limits - u0, [[-1], [1]] * loop.move_limits]
        )
        room = np.concatenate([upper, -lower]) - model.insets
        margins = STEADY_SHARE * np.minimum(np.abs(room), room + np.roll(room, len(upper)))
        margins *= (model.rows @ np.vstack([np.eye(len(model.A)), -self.K])).any(axis=1)
        bounds = np.array([room - back_offs[min(k, len(back_offs) - 1)] for k in range(len(self.stages))])
        bounds[0, ~model.rows[:, len(model.A) :].any(axis=1)] = np.inf
        bounds[-1] -= np.where(np.isfinite(room), margins, 0.0)  # by then the plan is at its steady state
        kept = np.isfinite(bounds)
        self.rows, self.bounds = (model.rows @ np.array(self.stages))[kept], bounds[kept]

    def start(self, y, u, measured):
        plant, sensed = self.plant, self.model.sensed
        y, self.last = y - plant.operating_point[1][sensed], u - plant.operating_point[0]
        drive = plant.B @ self.last + plant.Bd @ (measured - plant.measured_point) + plant.L @ y
        self.x = np.linalg.solve(np.eye(len(plant.A)) - plant.A + plant.L @ plant.C[sensed], drive)
        self.bias = y - plant.C[sensed] @ self.x

    def step(self, y, setpoints, measured, applied):
        """This step's input, or None if no plan keeps every row. The loop goes on with `applied`."""
        plant, model, (u0, y0) = self.plant, self.model, self.plant.operating_point
        e = y - y0[model.sensed] - plant.C[model.sensed] @ self.x
        loads = np.atleast_2d(measured) - plant.measured_point
        self.bias = self.bias + self.loop.bias_rate * (e - self.bias)
        s = self._state = np.concatenate([self.x, e, loads[0], self.last])
        wanted = self._solve(s, self._references(np.atleast_2d(setpoints) - y0, loads))
        self.last = applied - u0
        self.x = plant.A @ self.x + plant.B @ self.last + plant.Bd @ loads[0] + plant.L @ e
        return None if wanted is None else wanted + u0

    def keeps_every_row(self, plan):
        """Whether another solver's plan does, at the last step. It may leave out transients below 1e-8."""
        point = np.concatenate([self._state, np.ravel(plan.actions + plan.states[:-1] @ self.K.T)])
        return (self.rows @ point - self.bounds <= 1e-7 * np.abs(self.rows) @ np.abs(point)).all()

    def target(self, setpoint, expected):
        """The steady stage whose output is nearest, and of those the one whose input is least."""
        model, (n, nu), roots = self.model, self.model.B.shape, np.sqrt(self.loop.output_weights)
        z = model.steady(self.K, np.zeros(nu), expected)
        free = model.steady(self.K, np.eye(nu), np.zeros((len(expected), nu)))
        free = free / np.sqrt(
            np.diag(free.T @ self.weights[0] @ free) + self.loop.move_weights @ free[n:] ** 2
        )
        effects = roots[:, None] * model.y @ free
        z = z + free @ np.linalg.lstsq(effects, roots * (setpoint - model.y @ z), rcond=1e-9)[0]
        spare = free @ scipy.linalg.null_space(effects, rcond=1e-9)
        roots = np.sqrt(self.loop.input_weights)  # without them, no choice changes the cost
        return z - spare @ np.linalg.lstsq(roots[:, None] * spare[n:], roots * z[n:], rcond=None)[0]

    def _references(self, setpoints, loads):
        model, drift, references = self.model, np.zeros(len(self.model.A)), []
        for k in range(self.loop.horizon + 1):
            expected = np.concatenate([self.bias, loads[min(k, len(loads) - 1)]])
            if k > 0:
                drift = (model.A - model.B @ self.K) @ drift + model.Bw @ expected
            if k < max(len(setpoints), len(loads)):
                target = self.target(setpoints[min(k, len(setpoints) - 1)], expected)
            references.append(target - np.concatenate([drift, -self.K @ drift]))
        return references

    def _solve(self, s, references):
        n, hessian, gradient = len(s), 0.0, 0.0
        for stage, weight, reference in zip(self.stages, self.weights, references, strict=False):
            hessian = hessian + stage[:, n:].T @ weight @ stage[:, n:]
            gradient = gradient + stage[:, n:].T @ weight @ (stage[:, :n] @ s - reference)
        # In these variables the cost is a squared distance, whatever the user's units.
        basis = np.linalg.inv(np.linalg.cholesky(hessian)).T
        rows, bounds = self.rows[:, n:] @ basis, self.bounds - self.rows[:, :n] @ s
        lengths = np.linalg.norm(rows, axis=1)
        moved = lengths > 1e-8 * np.abs(bounds)
        point = -basis.T @ gradient
        if moved.any():
            rows, bounds = rows[moved] / lengths[moved, None], bounds[moved] / lengths[moved]
            point, _, flag, _ = daqp.solve(np.eye(len(basis)), -point, rows, bounds, primal_tol=1e-9)
            if flag < 1:
                return None
        return (self.stages[0] @ np.concatenate([s, basis @ point]))[n:]
