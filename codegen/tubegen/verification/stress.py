"""The controller in closed loop with its own model, under the worst vertices of `W`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from tubegen.arrays import Array
from tubegen.runtime.controller import Controller
from tubegen.runtime.solution import Solution, Status
from tubegen.verification.exact_tube import ExactTube, Rows
from tubegen.verification.plans import Plans, imposed_rows, model_miss, path_misses
from tubegen.verification.report import Check

# References this many spans along a constraint press the plans against it.
_PULLS = (1.5, 6.0, 100.0)
# On the very edge of the feasible states the multipliers are unbounded, and no penalty is exact.
_INSIDE = 0.98
_LEAST_STEPS = 12
_PRESSED = 1e-4


@dataclass(frozen=True, eq=False)
class _Episode:
    start: Array
    reference: Array | None
    disturbances: Array


class StressTest:
    """Holds every optimal plan against the exact rows, to test the back-offs that the solver applies."""

    def __init__(
        self, mpc: Controller, tube: ExactTube, back_offs: Array, exact_ends: Rows | None, tolerance: float
    ) -> None:
        self._shown, self._named, terminal_set = tube.words.state, tube.words.constraint, mpc.terminal_set
        self._mpc, self._tube, self._tolerance = mpc, tube, tolerance
        self._claimed = Plans(tube, np.nan_to_num(back_offs), terminal_set.M, terminal_set.m)
        self._terminal = exact_ends
        final = terminal_set.M, terminal_set.m
        if self._terminal is not None:
            final = self._terminal.rows, self._terminal.bounds
        self._exact = Plans(tube, tube.tightening, *final)
        self._reachable = imposed_rows(tube)
        self._pressed = np.zeros_like(self._reachable)
        self._failures: list[str] = []
        self._dead_ends: list[Array] = []
        self._needless_slack: list[Array] = []
        self._solves = self._own_solves = 0

    def run(self, advance: Callable[[int], object]) -> tuple[Check, Check]:
        """The checks of the closed loop and of the penalty. `advance` hears of each constraint done."""
        constraints, units = self._tube.problem.constraints, self._tube.state_units
        rng, edges = np.random.default_rng(0), []
        # A bound on an action is nearest where the feedback asks for most.
        for normal in constraints.C - constraints.D @ self._tube.problem.K:
            directions = (normal, -normal, *rng.normal(size=(2, len(units))) / units)
            found = [self._claimed.edge_state(direction) for direction in directions]
            edges.append([edge for edge in found if edge is not None])
            advance(len(edges))
        if not any(edges):
            self._failures.append("no state has a plan without slack")
            return self._closed_loop_check(), self._penalty_check()
        middle = np.mean([edge for group in edges for edge in group], axis=0)
        for row, group in enumerate(edges):
            for episode in self._episodes(
                row, [middle + _INSIDE * (edge - middle) for edge in [*group, middle]]
            ):
                self._play(episode)
            self._press_the_rest(row, middle)
            advance(len(edges) + row + 1)
        return self._closed_loop_check(), self._penalty_check()

    def _episodes(self, row: int, starts: list[Array]) -> Iterator[_Episode]:
        tube, problem = self._tube, self._tube.problem
        rng = np.random.default_rng(row)
        steps = np.arange(max(problem.horizon, _LEAST_STEPS))
        vertices = tube.worst.reshape(-1, problem.Bw.shape[1])
        steady_push = tube.worst[np.zeros_like(steps), row]
        build_up = tube.worst[steps[::-1] % problem.horizon, row]

        references = [None, *self._references(row)]
        for start in starts:
            for reference in references:
                yield _Episode(start, reference, steady_push)
                yield _Episode(start, reference, build_up)
            yield _Episode(start, None, rng.choice(vertices, len(steps)))

    def _press_the_rest(self, row: int, middle: Array) -> None:
        """Starts from which a plan can touch this constraint at the steps where none has yet."""
        for step in np.flatnonzero(self._reachable[:, row])[::-1]:
            if self._pressed[step, row]:
                continue
            start = self._claimed.pressing_state(int(step), row)
            if start is None:
                self._reachable[step, row] = False
                continue
            for inside, reference in product((1.0, _INSIDE, 0.8), self._references(row)):
                self._play(_Episode(middle + inside * (start - middle), reference, self._tube.worst[:1, row]))

    def _references(self, row: int) -> list[Array]:
        """References under which the cost slopes along this constraint alone."""
        tube, problem = self._tube, self._tube.problem
        units = np.concatenate([tube.state_units, tube.action_units])
        normal = np.concatenate([problem.constraints.C[row], problem.constraints.D[row]]) * units
        hessian = problem.H * units * units[:, None]
        away = np.linalg.solve(hessian + 1e-6 * (hessian.max() or 1.0) * np.eye(len(units)), normal)
        away *= units * tube.spans[row] / (normal @ away or 1.0)
        return [np.concatenate([tube.rest, tube.rest_action]) + pull * away for pull in _PULLS]

    def _play(self, episode: _Episode) -> None:
        problem, states = self._tube.problem, [episode.start]
        solutions: list[Solution] = []
        for w in episode.disturbances:
            solution = self._mpc.solve(states[-1], episode.reference)
            self._own_solves += episode.reference is None
            if solution.status is not Status.OPTIMAL:
                self._explain(solution.status, states[-1], episode, after_optimal=bool(solutions))
                break
            solutions.append(solution)
            states.append(problem.A @ states[-1] + problem.B @ solution.action + problem.b + problem.Bw @ w)
        if solutions:
            self._solves += len(solutions)
            self._examine(np.array(states), solutions)

    def _explain(self, status: Status, state: Array, episode: _Episode, after_optimal: bool) -> None:
        """The far references are not the user's, so slack under them says nothing about the penalty."""
        if episode.reference is not None and (self._dead_ends or not after_optimal):
            return
        if self._claimed.least_miss(state) <= 1e-9:
            if episode.reference is None and status is Status.RELAXED:
                self._needless_slack.append(state)
            elif episode.reference is None:
                self._failures.append(f"the solve at {self._shown(state)} ends with status {status.value}")
        elif after_optimal and not self._dead_ends:
            rounding = self._tolerance * (100 + np.abs(state / self._tube.state_units).max())
            if self._exact.least_miss(state) > rounding:
                self._dead_ends.append(state)

    def _examine(self, states: Array, solutions: list[Solution]) -> None:
        tube, constraints = self._tube, self._tube.problem.constraints
        C, D, c = constraints.C, constraints.D, constraints.c
        actions = np.array([solution.action for solution in solutions])
        values = np.where(D.any(axis=1), states[:-1] @ C.T + actions @ D.T, states[1:] @ C.T) + c
        sizes = np.abs(states).max(axis=0) @ np.abs(C.T) + np.abs(actions) @ np.abs(D.T) + tube.spans
        for step, row in np.argwhere(values > self._tolerance * sizes)[:1]:
            self._failures.append(
                f"the step from {self._shown(states[step])} breaks {self._named(row)} "
                f"by {values[step, row]:.4g}"
            )
        misses = path_misses(tube, solutions)
        self._pressed |= (misses > -_PRESSED).any(axis=0)
        for plan, step, row in np.argwhere(misses > self._tolerance)[:1]:
            self._failures.append(
                f"the plan from {self._shown(states[plan])} backs off too little from {self._named(row)} "
                f"at step {step}"
            )
        if self._terminal is not None:
            ends = np.array(
                [
                    np.append(one.states[-2], one.actions[-1]) if tube.is_tracking else one.states[-1]
                    for one in solutions
                ]
            )
            for plan, _ in np.argwhere(self._terminal.all_misses(ends) > self._tolerance)[:1]:
                self._failures.append(
                    f"the plan from {self._shown(states[plan])} ends outside the safe states"
                )
        if model_miss(tube, states[:-1], solutions) > 100 * self._tolerance:
            self._failures.append(f"the plans from {self._shown(states[0])} on do not follow the model")

    def _closed_loop_check(self) -> Check:
        if self._failures:
            return Check("closed_loop", "failed", self._failures[0])
        if self._dead_ends:
            detail = f"an optimal step led to {self._shown(self._dead_ends[0])}, where every plan needs slack"
            return Check("closed_loop", "failed" if self._tube.problem.terminal_set else "warning", detail)
        if not self._solves:
            return Check("closed_loop", "warning", "no solve was optimal, so no step could be tried")
        return Check(
            "closed_loop",
            "passed",
            f"no violation in {self._solves} steps; the plans pressed on {self._pressed.sum()} of "
            f"the {(self._reachable | self._pressed).sum()} tightened rows within reach",
        )

    def _penalty_check(self) -> Check:
        if not self._own_solves:
            return Check("penalty", "skipped", "no state was tried")
        if not self._needless_slack:
            return Check("penalty", "passed", f"exact at all {self._own_solves} states tried")
        found = (
            f"at {len(self._needless_slack)} of {self._own_solves} states, such as "
            f"{self._shown(self._needless_slack[0])}, the solver takes slack that it could do without"
        )
        if (penalty := self._tube.problem.penalty) == np.inf:
            return Check(
                "penalty",
                "warning",
                f"{found}. That is rounding in the solver, which double precision has less of",
            )
        return Check("penalty", "warning", f"{penalty:g} is too small: {found}. Raise penalty")
