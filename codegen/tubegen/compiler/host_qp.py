"""The QP in NumPy: the constant tables of a control-only build, and the expected actions of the self-test."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from tubegen.arrays import Array
from tubegen.problem.problem import Problem
from tubegen.tube.tightening import Tightening

# A state that takes more is passed over, since the work grows with the cube of the rows.
_MAX_ROUNDS = 10
_ROWS_PER_ROUND = 20


@dataclass(frozen=True)
class Stage:
    """`u = feedforward - gain x + root v`, as in the C."""

    gain: Array
    root: Array
    offset_slope: Array
    discount: float


def riccati_stages(problem: Problem) -> list[Stage]:
    model, (nx, nu) = np.hstack([problem.A, problem.B]), problem.B.shape
    discounts = problem.discount ** np.arange(problem.horizon + 1)
    hessian = 2 * discounts[-1] * problem.P
    stages = [Stage(np.zeros((nu, nx)), np.zeros((nu, nu)), np.zeros(nx), discounts[-1])]
    for discount in discounts[-2::-1]:
        joint = 2 * discount * problem.H + model.T @ hessian @ model
        root = np.triu(np.linalg.inv(np.linalg.cholesky(joint[nx:, nx:])).T)
        stages.append(Stage(root @ (root.T @ joint[nx:, :nx]), root, hessian @ problem.b, discount))
        hessian = joint[:nx, :nx] - joint[:nx, nx:] @ stages[-1].gain
        hessian = (hessian + hessian.T) / 2
    return stages[::-1]


def path_lengths(problem: Problem, stages: list[Stage]) -> tuple[Array, list[Array]]:
    """The length of each constraint's gradient in `v` by stage, and the Gramians of the states in `v`."""
    rows, gramians = problem.constraints.rows, [np.zeros_like(problem.A)]
    lengths = []
    for stage in stages[:-1]:
        lengths.append(_lengths(rows, stage, gramians[-1]))
        closed, drive = problem.A - problem.B @ stage.gain, problem.B @ stage.root
        gramians.append(closed @ gramians[-1] @ closed.T + drive @ drive.T)
    return np.array(lengths), gramians


def _lengths(rows: Array, stage: Stage, gramian: Array) -> Array:
    on_state, on_action = np.hsplit(rows, [len(gramian)])
    closed = on_state - on_action @ stage.gain
    squares = (closed @ gramian * closed).sum(axis=1) + np.square(on_action @ stage.root).sum(axis=1)
    return np.asarray(np.sqrt(np.maximum(squares, 0)))


class HostQP:
    """Its rows are each stage's constraints, and then the terminal rows."""

    def __init__(self, problem: Problem, tightening: Tightening) -> None:
        self._problem = problem
        self._model = np.hstack([problem.A, problem.B])
        self._rows = problem.constraints.rows
        self.stages = riccati_stages(problem)
        self.limits = np.concatenate([tightening.path_limits.ravel(), tightening.terminal_bounds])
        # Terminal rows over the whole of their stage.
        self._last = problem.horizon - (problem.terminal_set == "tracking")
        self._terminal = np.pad(
            tightening.terminal_rows, [(0, 0), (0, self._model.shape[1] - tightening.terminal_rows.shape[1])]
        )
        on_path, gramians = path_lengths(problem, self.stages)
        self.lengths = np.append(
            on_path, _lengths(self._terminal, self.stages[self._last], gramians[self._last])
        )

    def first_action(self, state: Array, reference: Array) -> Array | None:
        """The policy's action, or `None` unless a plan without slack is clearly optimal."""
        feedforward = self._feedforward(reference)
        v = np.zeros(self._problem.B.shape[1] * self._problem.horizon)
        action, values = self._roll_out(state, feedforward, v)
        room, gradients = self.limits - values, []
        chosen: list[int] = []
        tolerance = 1e-9 * (np.abs(self.limits) + np.abs(values))
        for _ in range(_MAX_ROUNDS):
            misses = values - self.limits - tolerance
            violated = np.flatnonzero(misses > 0)
            if len(violated) == 0:
                return action
            if not self.lengths[violated].all() or np.isin(violated, chosen).any():
                return None
            for row in violated[np.argsort(-misses[violated] / self.lengths[violated])][:_ROWS_PER_ROUND]:
                chosen.append(row)
                gradients.append(self._gradient(row))
            shortest = _shortest_vector(np.array(gradients), room[chosen])
            if shortest is None or shortest[1].max() > self._problem.penalty / 10:
                return None
            action, values = self._roll_out(state, feedforward, shortest[0])
        return None

    def _feedforward(self, reference: Array) -> list[Array]:
        problem, nx, terms = self._problem, len(self._problem.A), []
        references = np.broadcast_to(reference, (problem.horizon + 1, len(problem.H)))
        costate = self.stages[-1].discount * (problem.p - 2 * problem.P @ references[-1, :nx])
        for stage, in_cost in zip(
            self.stages[-2::-1], problem.h - 2 * references[-2::-1] @ problem.H, strict=True
        ):
            slope = (costate + stage.offset_slope) @ self._model + stage.discount * in_cost
            terms.append(-stage.root @ (slope[nx:] @ stage.root))
            costate = slope[:nx] - slope[nx:] @ stage.gain
        return list(reversed(terms))

    def _roll_out(self, state: Array, feedforward: list[Array], v: Array) -> tuple[Array, Array]:
        """The first action, and the value of every row."""
        plan = []
        for stage, term, part in zip(self.stages, feedforward, v.reshape(len(feedforward), -1), strict=False):
            plan.append(np.concatenate([state, term - stage.gain @ state + stage.root @ part]))
            state = self._model @ plan[-1] + self._problem.b
        values = np.array(plan) @ self._rows.T
        plan.append(np.pad(state, (0, self._problem.B.shape[1])))
        return plan[0][len(state) :], np.append(values, self._terminal @ plan[self._last])

    def _gradient(self, row: int) -> Array:
        horizon, (nx, nu) = self._problem.horizon, self._problem.B.shape
        last, constraint = divmod(row, len(self._rows))
        slope, gradient = self._rows[constraint], np.zeros((horizon, nu))
        if last >= horizon:
            last, slope = horizon - 1, self._terminal[row - horizon * len(self._rows)]
            slope = slope[:nx] @ self._model if self._last == horizon else slope
        for k in range(last, -1, -1):
            gradient[k] = slope[nx:] @ self.stages[k].root
            slope = (slope[:nx] - slope[nx:] @ self.stages[k].gain) @ self._model
        return gradient.ravel()


def _shortest_vector(rows: Array, bounds: Array) -> tuple[Array, Array] | None:
    """The shortest `v` with `rows v <= bounds`, and its multipliers, by NNLS (Lawson and Hanson)."""
    lengths = np.linalg.norm(rows, axis=1)
    unit = np.abs(bounds / lengths).max()
    system = np.vstack([rows.T, bounds / unit]) / lengths
    target = np.append(np.zeros(len(system) - 1), -1.0)
    try:
        weights, _ = nnls(system, target)
    except RuntimeError:
        return None
    residual = system @ weights - target
    if residual[-1] < 1e-6:
        return None
    return -unit * residual[:-1] / residual[-1], unit * weights / lengths / residual[-1]
