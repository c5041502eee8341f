"""The same QP for DAQP, in the form that suits it: condensed, with hard two-sided rows."""

import daqp
import numpy as np
import scipy.linalg

import tubegen
from tubegen.arrays import Array


def _two_sided(rows: Array, upper: Array) -> tuple[list[int], Array]:
    """The rows to keep when opposite ones are merged, and their lower bounds."""
    kept, lower, position = [], [], {}
    for index, row in enumerate(rows + 0.0):
        if (opposite := position.get((0.0 - row).tobytes())) is not None:
            lower[opposite] = -upper[index]
        else:
            position[row.tobytes()] = len(kept)
            kept.append(index)
            lower.append(-1e30)
    return kept, np.array(lower)


class DaqpPeer:
    """One model that is updated, and so warm-started. For problems with bounds and no offsets."""

    def __init__(self, mpc: tubegen.Controller) -> None:
        problem = mpc.problem
        (nx, nu), horizon = problem.B.shape, problem.horizon
        unstable = np.abs(np.linalg.eigvals(problem.A)).max() > 1 + 1e-9
        gain = problem.K if unstable else np.zeros_like(problem.K)

        # Each stage's (x, u) as a linear map of the state and then the decisions.
        stages, state = [], np.eye(nx, nx + horizon * nu)
        for k in range(horizon):
            action = np.eye(nu, nx + horizon * nu, nx + k * nu) - gain @ state
            stages.append(np.vstack([state, action]))
            state = problem.A @ state + problem.B @ action
        plan = np.vstack([*stages, state])
        weights = 2 * problem.discount ** np.arange(horizon + 1)
        cost = scipy.linalg.block_diag(*(w * problem.H for w in weights[:-1]), weights[-1] * problem.P)
        repeat = np.vstack([*[np.eye(nx + nu)] * horizon, np.eye(nx, nx + nu)])
        weighted = plan[:, nx:].T @ cost
        self._hessian = weighted @ plan[:, nx:]
        self._slope = np.hstack([weighted @ plan[:, :nx], -weighted @ repeat])
        self._first_action = stages[0][nx:]

        on_stage = np.hstack([problem.constraints.C, problem.constraints.D])
        on_action = np.tile(problem.constraints.D.any(axis=1), horizon)
        rows = np.vstack([on_stage @ stage for stage in stages])
        upper = (-problem.constraints.c - mpc.tightening[:-1]).ravel()
        on_state = ~on_action & (np.arange(len(rows)) >= len(on_stage))
        terminal = mpc.terminal_set
        terminal_kept, terminal_lower = _two_sided(terminal.M, terminal.m)
        rows, upper = (
            np.vstack([rows[on_action], rows[on_state]]),
            np.hstack([upper[on_action], upper[on_state]]),
        )
        kept, lower = _two_sided(rows, upper)
        rows = np.vstack([rows[kept], terminal.M[terminal_kept] @ state])
        self._upper = np.hstack([upper[kept], terminal.m[terminal_kept]])
        self._lower = np.hstack([lower, terminal_lower])
        self._shift = rows[:, :nx]
        # DAQP takes leading bounds without a row as bounds on the variables.
        self._rows = np.ascontiguousarray(rows[0 if unstable else horizon * nu :, nx:])
        self.restart()

    def restart(self) -> None:
        self._model = daqp.Model()
        self._model.setup(self._hessian, np.zeros(len(self._hessian)), self._rows, self._upper, self._lower)

    def solve(self, state: Array, reference: Array) -> tuple[Array | None, float]:
        """The action, or `None` if the hard rows cannot be met, and DAQP's own solve time in seconds."""
        shift = self._shift @ state
        self._model.update(
            f=self._slope @ np.concatenate([state, reference]),
            bupper=self._upper - shift,
            blower=self._lower - shift,
        )
        decisions, _, flag, info = self._model.solve()
        action = self._first_action @ np.concatenate([state, decisions]) if flag == 1 else None
        return action, info["solve_time"]
