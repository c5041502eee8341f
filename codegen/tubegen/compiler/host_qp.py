"""The QP in NumPy: the constant tables of a control-only build, and the expected actions of the self-test."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from tubegen.arrays import Array
from tubegen.compiler.host_tube import HostTube
from tubegen.problem.problem import Problem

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


class HostQP:
    """Its rows are each stage's constraints, and then the terminal rows."""

    def __init__(self, problem: Problem, tube: HostTube) -> None:
        self._problem, self._tube = problem, tube
        self._model = np.hstack([problem.A, problem.B])
        self._rows = np.hstack([problem.constraints.C, problem.constraints.D])
        self.stages = self._factor()
        self.limits = np.concatenate([tube.path_limits.ravel(), tube.terminal_bounds])
        self.lengths = self._gradient_lengths()

    def first_action(self, state: Array, reference: Array) -> Array | None:
        """The policy's action, or `None` unless a plan without slack is clearly optimal."""
        feedforward, v = (
            self._feedforward(reference),
            np.zeros(self._problem.B.shape[1] * self._problem.horizon),
        )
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

    def _factor(self) -> list[Stage]:
        problem, (nx, nu) = self._problem, self._problem.B.shape
        discounts = problem.discount ** np.arange(problem.horizon + 1)
        hessian = 2 * discounts[-1] * problem.P
        stages = [Stage(np.zeros((nu, nx)), np.zeros((nu, nu)), np.zeros(nx), discounts[-1])]
        for discount in discounts[-2::-1]:
            joint = 2 * discount * problem.H + self._model.T @ hessian @ self._model
            root = np.triu(np.linalg.inv(np.linalg.cholesky(joint[nx:, nx:])).T)
            stages.append(Stage(root @ (root.T @ joint[nx:, :nx]), root, hessian @ problem.b, discount))
            hessian = joint[:nx, :nx] - joint[:nx, nx:] @ stages[-1].gain
            hessian = (hessian + hessian.T) / 2
        return stages[::-1]

    def _gradient_lengths(self) -> Array:
        problem, squares = self._problem, []
        C, D, G = problem.constraints.C, problem.constraints.D, self._tube.terminal_rows
        gramian = np.zeros_like(problem.A)
        for stage in self.stages[:-1]:
            rows, closed, drive = (
                C - D @ stage.gain,
                problem.A - problem.B @ stage.gain,
                problem.B @ stage.root,
            )
            squares.append((rows @ gramian * rows).sum(axis=1) + np.square(D @ stage.root).sum(axis=1))
            gramian = closed @ gramian @ closed.T + drive @ drive.T
        squares.append((G @ gramian * G).sum(axis=1))
        return np.asarray(np.sqrt(np.maximum(np.concatenate(squares), 0)))

    def _feedforward(self, reference: Array) -> list[Array]:
        problem, nx, terms = self._problem, len(self._problem.A), []
        in_cost = problem.h - 2 * problem.H @ reference
        costate = self.stages[-1].discount * (problem.p - 2 * problem.P @ reference[:nx])
        for stage in self.stages[-2::-1]:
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
        return plan[0][len(state) :], np.concatenate([values.ravel(), self._tube.terminal_rows @ state])

    def _gradient(self, row: int) -> Array:
        horizon, (nx, nu) = self._problem.horizon, self._problem.B.shape
        last, constraint = divmod(row, len(self._rows))
        slope, gradient = self._rows[constraint], np.zeros((horizon, nu))
        if last >= horizon:
            last, slope = horizon - 1, self._tube.terminal_rows[row - horizon * len(self._rows)] @ self._model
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
