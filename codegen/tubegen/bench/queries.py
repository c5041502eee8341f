"""A closed loop, recorded so that every solver is given the same QPs in the same order."""

import copy
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from tubegen.arrays import Array
from tubegen.problem.problem import Problem
from tubegen.runtime.controller import Controller
from tubegen.runtime.loop_controller import LoopController
from tubegen.runtime.solution import WITHOUT_SLACK
from tubegen.simulation.history import History
from tubegen.simulation.loop_plant import LoopPlant
from tubegen.simulation.model_plant import ModelPlant
from tubegen.simulation.noise import some_vertices
from tubegen.simulation.runner import ClosedLoop, simulate

_STEPS_BETWEEN_JUMPS = 20
_SETTLING_STEPS = 100
_SHORTENINGS = 60


@dataclass(frozen=True, eq=False)
class Steps:
    """A loop's steps after a start, and the arguments of each. Those at `kept` are the queries."""

    started: LoopController
    arguments: list[tuple[Array, Array, Array | None]]
    kept: NDArray[np.intp]
    input_point: Array


@dataclass(frozen=True, eq=False)
class Queries:
    """A reference is one vector, or a row for each stage."""

    states: Array
    references: Array
    steps: Steps | None = None

    def __len__(self) -> int:
        return len(self.states)

    def first(self, steps: int) -> "Queries":
        return self._only(slice(steps))

    def without_slack(self, mpc: Controller) -> "Queries":
        """The steps at which soft and hard constraints give the same QP."""
        kept = np.isin(mpc.solve_batch(self.states, self.references).status, WITHOUT_SLACK)
        return self._only(kept)

    def _only(self, chosen: slice | NDArray[np.bool_]) -> "Queries":
        steps = self.steps and replace(self.steps, kept=self.steps.kept[chosen])
        return Queries(self.states[chosen], self.references[chosen], steps)


class _Recorder:
    """Stands in for a learner, to keep what each of a loop's steps was given and what it solved."""

    def __init__(self, control: LoopController) -> None:
        self._control = self.started = control
        self.steps = 0  # it learns from none
        self.arguments: list[tuple[Array, Array, Array | None]] = []
        self.solved: list[tuple[Array, Array]] = []

    def act(self, s: Array, reference: Array, *, measured: Array | None = None) -> Array:
        self.started = self.started if self.arguments else copy.copy(self._control)
        self.arguments.append((s, reference[0], None if measured is None else measured[0]))
        u = self._control.step(*self.arguments[-1])
        self.solved.append(self._control.last_query())
        return u

    def observe(self, *transition: object, **options: object) -> float:
        return np.nan


def recorded_steps(control: LoopController, plant: LoopPlant, steps: int, seed: int) -> Queries:
    control = copy.copy(control)
    ClosedLoop(control, run := _Recorder(control), plant, steps, seed).start().finish()
    states, references = map(np.array, zip(*run.solved, strict=True))
    return Queries(
        states,
        references,
        Steps(run.started, run.arguments, np.arange(steps), plant.loop.plant.operating_point[0]),
    )


def jumping_loop(mpc: Controller, steps: int, seed: int) -> Queries:
    """A loop for any problem: noise in its disturbance set, and a jump of the state now and then."""
    problem, rng = mpc.problem, np.random.default_rng(seed)
    corners = some_vertices(problem.blocks.W)

    def run(start: Array, noise: Array) -> History:
        draws = iter(noise)
        return simulate(
            mpc, ModelPlant(problem, lambda _: next(draws), problem, start, problem.reference), len(noise)
        )

    noise = rng.dirichlet(np.full(len(corners), 1 / len(corners)), steps) @ corners
    rest = run(problem.terminal_center[0], np.tile(corners.mean(axis=0), (_SETTLING_STEPS, 1))).next_states[
        -1
    ]
    reach = _reach(problem, rest)
    parts = np.split(noise, range(_STEPS_BETWEEN_JUMPS, steps, _STEPS_BETWEEN_JUMPS))
    states = [run(_jump(mpc, rest, 2 * rng.uniform(-reach, reach)), part).states for part in parts]
    return Queries(np.vstack(states), np.tile(problem.reference, (steps, 1)))


def usual_queries(mpc: Controller, steps: int, seed: int) -> Queries:
    if isinstance(mpc, LoopController):
        return recorded_steps(mpc, LoopPlant(mpc), steps, seed)
    return jumping_loop(mpc, steps, seed)


def _reach(problem: Problem, rest: Array) -> Array:
    """Along each axis, the distance to the farthest state constraint; without one, the state's own size."""
    on_state = ~problem.constraints.D.any(axis=1)
    rows = problem.constraints.C[on_state]
    room = np.abs(rows @ rest + problem.constraints.c[on_state])
    distances = np.divide(room[:, None], np.abs(rows), out=np.zeros_like(rows), where=rows != 0)
    farthest = distances.max(axis=0, initial=0.0)
    return np.where(farthest > 0, farthest, np.maximum(np.abs(rest), 1.0))


def _jump(mpc: Controller, rest: Array, move: Array) -> Array:
    """Shortened until the plan needs no slack, which leaves constraints active."""
    for _ in range(_SHORTENINGS):
        if mpc.solve(rest + move).status in WITHOUT_SLACK:
            break
        move = 0.7 * move
    return rest + move
