"""A controller's QP as other solvers like it: hard two-sided rows, and simple bounds as bounds."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from tubegen.arrays import Array
from tubegen.errors import SolveError
from tubegen.problem.problem import Problem
from tubegen.runtime.controller import Controller
from tubegen.sets.linear_program import LinearProgram


@dataclass(frozen=True, eq=False)
class QP:
    """Minimise `v' hessian v / 2 + slope' v` with `lower <= (v, rows v) <= upper`.

    `slope_map` acts on `(state, reference, 1)`, and `action_map` on `(state, 1)` and the start of `v`.
    `limits` holds `lower` and `upper` at the state zero, and `shift` says how the state lowers both.
    """

    hessian: Any
    rows: Any
    slope_map: Array
    limits: Array
    shift: Array
    action_map: Array

    @property
    def size(self) -> int:
        return len(self.slope_map)

    def slope(self, state: Array, reference: Array) -> Array:
        return np.dot(self.slope_map, np.concatenate((state, reference, _ONE)))  # type: ignore[no-any-return]

    def action(self, state: Array, v: Array) -> Array:
        head = v[: self.action_map.shape[1] - len(state) - 1]
        return np.dot(self.action_map, np.concatenate((state, _ONE, head)))  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class StagedQP(QP):
    """`v` is `(x_0, u_0, .., x_N)`. Each stage's rows are its dynamics and then `row_counts` constraints."""

    row_counts: list[int]
    states: int
    actions: int


@dataclass(frozen=True, eq=False)
class _Stage:
    """The constraints on one stage's `(x, u)`, or on the last state."""

    bounds: Array
    rows: Array
    limits: Array


_ONE = np.ones(1)


def condensed(mpc: Controller, has_preview: bool = False) -> QP:
    """Dense, in the actions alone. An unstable plant is closed by the tube feedback first."""
    problem, stages = mpc.current_problem(), _stages(mpc)
    (nx, nu), horizon = problem.B.shape, problem.horizon
    unstable = np.abs(np.linalg.eigvals(problem.A)).max() > 1 + 1e-9
    gain = problem.K if unstable else np.zeros_like(problem.K)

    # Each stage's (x, u) as a linear map of the state, the number one, and the decisions.
    given, size = nx + 1, horizon * nu
    maps, state = [], np.eye(nx, given + size)
    for k in range(horizon):
        action = np.eye(nu, given + size, given + k * nu) - gain @ state
        maps.append(np.vstack([state, action]))
        state = problem.A @ state + problem.B @ action
        state[:, nx] += problem.b
    plan = np.vstack([*maps, state])
    hessian, slope_map = _cost(problem, has_preview)
    in_plan = np.hstack([hessian @ plan[:, :nx], slope_map[:, nx:]])
    in_plan[:, -1] += hessian @ plan[:, nx]

    bounds, rows, limits = _free(size), [], []
    for k, (stage, stage_map) in enumerate(zip(stages, [*maps, state], strict=True)):
        bounded = np.isfinite(stage.bounds[0]) | np.isfinite(stage.bounds[1])
        if k < horizon and not unstable:
            bounds[:, k * nu : (k + 1) * nu], bounded[nx:] = stage.bounds[:, nx:], False
        rows += [stage_map[bounded], stage.rows @ stage_map]
        limits += [stage.bounds[:, bounded], stage.limits]
    all_rows = np.vstack(rows)
    # A row that no decision reaches holds already, at a step that needs no slack.
    reached = all_rows[:, given:].any(axis=1)
    all_rows = all_rows[reached]
    dense = plan[:, given:].T @ (hessian @ plan[:, given:])
    return QP(
        hessian=(dense + dense.T) / 2,
        rows=np.ascontiguousarray(all_rows[:, given:]),
        slope_map=plan[:, given:].T @ in_plan,
        limits=np.hstack([bounds, np.hstack(limits)[:, reached] - all_rows[:, nx]]),
        shift=np.vstack([np.zeros((size, nx)), all_rows[:, :nx]]),
        action_map=maps[0][nx:, : given + nu].copy(),
    )


def staged(mpc: Controller, has_preview: bool = False) -> StagedQP:
    """Sparse, in the states and the actions. Its bounds pin the first state."""
    problem, stages = mpc.current_problem(), _stages(mpc)
    nx, nu = problem.B.shape
    hessian, slope_map = _cost(problem, has_preview)
    size, dynamics = len(slope_map), np.hstack([problem.A, problem.B, -np.eye(nx)])
    rows, limits = [], [stage.bounds for stage in stages]
    for k, stage in enumerate(stages):
        if k < problem.horizon:
            rows.append(_placed(dynamics, k * (nx + nu), size))
            limits.append(np.tile(-problem.b, (2, 1)))
        rows.append(_placed(stage.rows, k * (nx + nu), size))
        limits.append(stage.limits)
    all_limits = np.hstack(limits)
    all_limits[:, :nx] = 0.0
    return StagedQP(
        hessian=hessian,
        rows=sparse.csc_matrix(sparse.vstack(rows)),
        slope_map=slope_map,
        limits=all_limits,
        shift=-np.eye(all_limits.shape[1], nx),
        action_map=np.eye(nu, 2 * nx + 1 + nu, 2 * nx + 1),
        row_counts=[len(stage.rows) for stage in stages],
        states=nx,
        actions=nu,
    )


def _cost(problem: Problem, has_preview: bool) -> tuple[Any, Array]:
    """The Hessian in `(x_0, u_0, .., x_N)`, and the slope as a map of `(state, reference, 1)`.

    With a preview, a reference is those of all stages, one after the other.
    """
    nx, nu = problem.B.shape
    *weights, last = problem.discount ** np.arange(problem.horizon + 1)
    blocks = [*(2 * weight * problem.H for weight in weights), 2 * last * problem.P]
    hessian = sparse.csc_matrix(sparse.block_diag(blocks))
    hessian.eliminate_zeros()
    repeat = np.vstack([*[np.eye(nx + nu)] * problem.horizon, np.eye(nx, nx + nu)])
    if has_preview:
        repeat = np.eye(len(repeat), len(repeat) + nu)
    linear = np.concatenate([*(weight * problem.h for weight in weights), last * problem.p])
    return hessian, np.column_stack([np.zeros((len(linear), nx)), -(hessian @ repeat), linear])


def _stages(mpc: Controller) -> list[_Stage]:
    constraints, terminal = mpc.current_problem().constraints, mpc.terminal_set
    rows, upper = constraints.rows, -constraints.c - mpc.tightening[:-1]
    on_action = constraints.D.any(axis=1)
    parts = [(rows[on_action], upper[0, on_action]), *((rows, later) for later in upper[1:])]
    if mpc.problem.terminal_set != "tracking":
        return [_merged(*part) for part in (*parts, (terminal.M, terminal.m))]
    # Its rows are on the last stage that has an action.
    last_rows, last_upper = np.vstack([parts[-1][0], terminal.M]), np.append(parts[-1][1], terminal.m)
    kept = _needed(last_rows, last_upper, len(parts[-1][1]))
    parts[-1:] = [(last_rows[kept], last_upper[kept]), (np.empty((0, constraints.C.shape[1])), np.empty(0))]
    return [_merged(*part) for part in parts]


def _needed(rows: Array, upper: Array, given: int) -> NDArray[np.bool_]:
    """The first rows, and the others that are not implied. A peer is spared those that are."""
    program, kept = LinearProgram(rows, upper), np.ones(len(rows), dtype=bool)
    for row in reversed(range(given, len(rows))):
        size = abs(upper[row]) or 1.0
        program.set_bound(row, upper[row] + size)
        with suppress(SolveError):
            kept[row] = not -np.inf < program.maximise(rows[row]) <= upper[row] + 1e-9 * size
        if kept[row]:
            program.set_bound(row, upper[row])
    return kept


def _merged(rows: Array, upper: Array) -> _Stage:
    """`rows z <= upper`, with parallel rows made one and the rows on a single entry made bounds."""
    bounds = _free(rows.shape[1])
    general: dict[bytes, tuple[Array, Array]] = {}
    for row, limit in zip(rows, upper, strict=True):
        if not row.any():
            continue
        pivot = np.abs(row).argmax()
        unit = row / row[pivot] + 0.0  # no negative zeros in the key
        if np.count_nonzero(row) == 1:
            interval = bounds[:, pivot]
        else:
            interval = general.setdefault(unit.tobytes(), (unit, _free(1)[:, 0]))[1]
        if row[pivot] > 0:
            interval[1] = min(interval[1], limit / row[pivot])
        else:
            interval[0] = max(interval[0], limit / row[pivot])
    units = np.array([unit for unit, _ in general.values()]).reshape(-1, rows.shape[1])
    return _Stage(bounds, units, np.array([interval for _, interval in general.values()]).reshape(-1, 2).T)


def _free(size: int) -> Array:
    return np.array([np.full(size, -np.inf), np.full(size, np.inf)])


def _placed(block: Array, column: int, width: int) -> Any:
    i, j = np.nonzero(block)
    return sparse.coo_matrix((block[i, j], (i, j + column)), shape=(len(block), width))
