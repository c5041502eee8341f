"""The set of plans that need no slack, as a linear program and as a test."""

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from tubegen.arrays import Array
from tubegen.runtime.solution import Solution
from tubegen.verification.exact_tube import REACHES, ExactTube, Rows
from tubegen.verification.scipy_lp import lengths, minimise


class Plans:
    """The variables are `x_0, u_0, ..., x_N` in units and from rest, and then one miss for all rows."""

    def __init__(
        self, tube: ExactTube, tightening: Array, terminal_rows: Array, terminal_bounds: Array
    ) -> None:
        self._tube, problem = tube, tube.problem
        N, (nx, nu) = problem.horizon, problem.B.shape
        units = np.concatenate([tube.state_units, tube.action_units])
        rows = problem.constraints.rows * units
        final = terminal_rows * tube.end_units
        path = scipy.sparse.block_diag([rows / lengths(rows)[:, None]] * N, format="csr")
        skipped = scipy.sparse.csr_matrix((len(final), (N - tube.is_tracking) * (nx + nu)))
        ends = scipy.sparse.hstack(
            [skipped, scipy.sparse.csr_matrix(final / lengths(final)[:, None])], format="csr"
        )
        for matrix in (path, ends):
            matrix.resize(matrix.shape[0], N * (nx + nu) + nx)
        all_rows = scipy.sparse.vstack([path, ends])
        self._rows = scipy.sparse.hstack([all_rows, -np.ones((all_rows.shape[0], 1))], format="csr")
        path_bounds = (tube.room - tightening[:N]) / lengths(rows)
        self._bounds = np.append(
            path_bounds, (terminal_bounds - terminal_rows @ tube.end_rest) / lengths(final)
        )
        self._imposed = np.append(imposed_rows(tube), np.ones(len(final), dtype=bool))

        width = self._rows.shape[1]
        model = np.hstack([problem.A, problem.B]) * units / tube.state_units[:, None]
        steps, arrivals = (
            scipy.sparse.kron(scipy.sparse.eye(N), block, format="csr")
            for block in (model, np.eye(nx, nx + nu))
        )
        arrivals = scipy.sparse.hstack([scipy.sparse.csr_matrix((N * nx, nx + nu)), arrivals], format="csr")
        for matrix in (steps, arrivals):
            matrix.resize(N * nx, width)
        drift = problem.A @ tube.rest + problem.B @ tube.rest_action + problem.b - tube.rest
        self._model = {"A_eq": arrivals - steps, "b_eq": np.tile(drift / tube.state_units, N)}

    def edge_state(self, direction: Array) -> Array | None:
        """The state that is farthest along `direction`, among those that are safe and have a plan."""
        slope, scaled = np.zeros(self._rows.shape[1]), direction * self._tube.state_units
        slope[: len(scaled)] = scaled / lengths(scaled[None])
        plan = self._farthest_plan(slope)
        return None if plan is None else self._first_state(plan)

    def pressing_state(self, step: int, row: int) -> Array | None:
        """A state with a plan that touches this row; `None` if the other rows keep every plan off it."""
        index = step * len(self._tube.room) + row
        slope = self._rows[[index]].toarray()[0]
        plan = self._farthest_plan(slope)
        if plan is None or slope @ plan < self._bounds[index] - 1e-6:
            return None
        return self._first_state(plan)

    def _first_state(self, plan: Array) -> Array:
        return self._tube.rest + plan[: len(self._tube.rest)] * self._tube.state_units

    def _farthest_plan(self, slope: Array) -> Array | None:
        limits = np.tile([-np.inf, np.inf], (len(slope), 1))
        for reach in reversed(REACHES):  # near rest, where the constraints leave the choice
            limits[: len(self._tube.rest)], limits[-1] = (-reach, reach), 0.0
            plan = minimise(-slope, A_ub=self._rows, b_ub=self._bounds, bounds=limits, **self._model)
            if plan is not None:
                return plan
        return None

    def least_miss(self, state: Array) -> float:
        """By how many units the best plan from `state` misses its worst row."""
        cost, limits = np.zeros(self._rows.shape[1]), np.tile([-np.inf, np.inf], (self._rows.shape[1], 1))
        cost[-1], limits[-1, 0] = 1.0, 0.0
        limits[: len(state)] = ((state - self._tube.rest) / self._tube.state_units)[:, None]
        rows, bounds = self._rows[self._imposed], self._bounds[self._imposed]
        plan = minimise(cost, A_ub=rows, b_ub=bounds, bounds=limits, **self._model)
        return np.inf if plan is None else float(plan[-1])


def imposed_rows(tube: ExactTube) -> NDArray[np.bool_]:
    """Which constraints a plan must meet at each step. The first state is given, so its own rows are not."""
    imposed = np.ones((tube.problem.horizon, len(tube.room)), dtype=bool)
    imposed[0] = tube.problem.constraints.D.any(axis=1)
    return imposed


def path_misses(tube: ExactTube, solutions: list[Solution]) -> Array:
    """For each plan, step and constraint, the relative miss of the row with its exact back-off."""
    C, D, c = tube.problem.constraints.C, tube.problem.constraints.D, tube.problem.constraints.c
    stages = np.array([np.hstack([solution.states[:-1], solution.actions]) for solution in solutions])
    rows = np.hstack([C, D])
    tightened = Rows(rows, -c - tube.tightening[:-1], np.abs(rows), np.abs(c) + tube.spans)
    return np.where(imposed_rows(tube), tightened.all_misses(stages), -np.inf)


def model_miss(tube: ExactTube, states: Array, solutions: list[Solution]) -> float:
    """The largest relative gap between the plans and the model, from these states on."""
    x, u = np.array([one.states for one in solutions]), np.array([one.actions for one in solutions])
    A, B, b = tube.problem.A, tube.problem.B, tube.problem.b
    expected = np.concatenate([states[:, None], x[:, :-1] @ A.T + u @ B.T + b], axis=1)
    sizes = np.abs(x).max(axis=1) @ np.abs(A.T) + np.abs(u).max(axis=1) @ np.abs(B.T) + np.abs(b)
    return float((np.abs(x - expected) / (sizes + tube.state_units)[:, None]).max())
