"""What a controller takes for granted about an environment, as far as that can be seen from outside."""

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.problem.constraints import bounds_one_action
from tubegen.problem.disturbances import left_inverse
from tubegen.problem.problem import Problem
from tubegen.sets.polytope import Polytope
from tubegen.simulation.spaces import Range

# Of a state's terms: well above what the solver and the plant's own arithmetic leave.
_ROUNDING = 1e-9
_MOST_AXES_FOR_FACETS = 4


class Premises:
    """Of `problem`, for an environment whose observations lie in `seen`."""

    def __init__(self, problem: Problem, seen: Range) -> None:
        self._problem, self._seen, self.offsets = problem, seen, problem.constraints.c
        self._Bw, size = problem.Bw, problem.Bw.shape[1]
        self._W = problem.disturbance or Polytope.box(np.zeros(size), np.zeros(size))
        if (vertices := self._W.vertices) is not None and size > _MOST_AXES_FOR_FACETS:
            ones = np.ones(len(vertices))  # the disturbance becomes the vertices' weights
            self._W = Polytope(np.vstack([-np.diag(ones), ones, -ones]), [*0 * ones, 1, -1])
            self._Bw = self._Bw @ vertices.T
        self._inverse = left_inverse(self._Bw)
        alone = bounds_one_action(problem.constraints)
        D, c = problem.constraints.D[alone], self.offsets[alone, None]
        ends = -c / np.where(D == 0, 1.0, D)
        self.action_bounds = (
            ends.max(0, where=D < 0, initial=-np.inf),
            ends.min(0, where=D > 0, initial=np.inf),
        )

    def require_room(self, actions: Range) -> None:
        """Refuses an action space that lacks an action which the constraints allow."""
        problem = self._problem
        for i, name in enumerate(problem.action_names):
            for side, end in ((-1, actions.low[i]), (1, actions.high[i])):
                if self._allows_beyond(len(problem.A) + i, side, end, actions):
                    raise ArgumentError(
                        f"env takes {name} only from {actions.low[i]:g} to {actions.high[i]:g}, but the "
                        "controller plans with more, and a clipped action is not safe. Give the problem "
                        "those bounds on its action, or widen the action space"
                    )

    def clipped_state(self, state: Array) -> str | None:
        """The name of a state that shows the end of its space, although the constraints let it go on."""
        for side, ends in ((-1, self._seen.low), (1, self._seen.high)):
            for i in np.flatnonzero(np.abs(state - ends) <= self._seen.rounding * np.abs(state)).tolist():
                if self._allows_beyond(i, side, ends[i], self._seen):
                    return self._problem.state_names[i]
        return None

    def explain(self, state: Array, action: Array, after: Array, rounding: float) -> bool:
        """Whether the model and a disturbance in W lead to `after`, but for this share of `rounding`."""
        problem, inverse, M = self._problem, self._inverse, self._W.M
        A, B, Bw = problem.A, problem.B, self._Bw
        residual = after - A @ state - B @ action - problem.b
        terms = np.abs(after) + np.abs(A) @ np.abs(state) + np.abs(B) @ np.abs(action) + np.abs(problem.b)
        doubt = max(_ROUNDING, 4 * rounding) * terms
        w, doubt_in_w = inverse @ residual, np.abs(inverse) @ doubt
        if (np.abs(residual - Bw @ w) > doubt + np.abs(Bw) @ doubt_in_w).any():
            return False
        if (M @ w <= self._W.m + np.abs(M) @ doubt_in_w).all():
            return True
        # Where several disturbances have one effect, another of them may lie in W.
        rows = Polytope(
            np.vstack([M, Bw, -Bw]), np.concatenate([self._W.m, residual + doubt, doubt - residual])
        )
        return bool(rows.support_function()(np.zeros((1, len(w))))[0] > -np.inf)

    def _allows_beyond(self, index: int, side: int, end: float, space: Range) -> bool:
        """Whether entry `index` of a stage can pass `end`, with that stage and the next state allowed."""
        if np.isinf(end):
            return False
        problem, constraints = self._problem, self._problem.constraints
        on_state = ~constraints.D.any(axis=1)
        C = constraints.C[on_state]
        rows = np.vstack([constraints.rows, C @ np.hstack([problem.A, problem.B])])
        if not len(rows):
            return True
        allowed = Polytope(rows, -np.concatenate([constraints.c, constraints.c[on_state] + C @ problem.b]))
        reach = allowed.support_function()(side * np.eye(1, rows.shape[1], index))[0]
        return bool(reach - side * end > space.rounding * abs(end))
