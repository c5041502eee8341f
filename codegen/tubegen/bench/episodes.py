"""Episodes: runs of solves, or of a loop's steps, from a cold start. Each call is a row of numbers."""

import copy
from abc import ABC, abstractmethod
from contextlib import suppress
from functools import cache
from typing import Any

import cffi
import numpy as np

from tubegen.arrays import Array
from tubegen.bench.queries import jumping_loop, recorded_steps
from tubegen.errors import SolveError
from tubegen.loops.room import setpoint_ranges
from tubegen.native.calls import open_sources, own_sources, pointer
from tubegen.runtime.controller import Controller
from tubegen.runtime.loop_controller import LoopController, step_query
from tubegen.runtime.solution import RecordLayout
from tubegen.sets.linear_program import LinearProgram
from tubegen.simulation.loop_plant import LoopPlant
from tubegen.simulation.noise import some_vertices

# A loop's episode has the time to cross its range and turn.
_HORIZONS, _LEAST_STEPS = 2, 30


@cache
def _library() -> tuple[cffi.FFI, Any]:
    ffi, sources = cffi.FFI(), own_sources("tubegen.bench")
    ffi.cdef(
        sources["episodes.h"].decode() + "double play(player *, int, int, int, int, double *, double *);"
    )
    return ffi, open_sources(sources, "episodes.c", ffi)


class Episodes(ABC):
    """A search varies `length` points in `box`, which may be unbounded. `rows` makes calls of them.

    `center` is a point at rest. `usual` has the rows of the usual closed loop.
    """

    length: int
    box: Array
    center: Array
    usual: Array

    def __init__(self, mpc: Controller) -> None:
        self._mpc, (ffi, self._c) = copy.copy(mpc), _library()
        self._player, self._held = ffi.new("player *"), list[Array]()
        nx, nu = self._player.nx, self._player.nu = mpc.engine.states, mpc.engine.actions
        self._bind("reset", "act", "solve_many")
        self._share(record=np.zeros(RecordLayout(nx, nu, mpc.problem.horizon).size), input=np.zeros(nu))

    def rows(self, points: Array) -> Array:
        return points

    def seeds(self) -> Array:
        """Episodes of points that are known to be feasible."""
        return np.tile(self.center, (1, self.length, 1))

    def iterations(self, rows: Array) -> tuple[Array, float]:
        """Of each call, or -1 from an episode's first that is not optimal; and all that were spent."""
        return self._play(rows.copy(), False)

    def seconds(self, rows: Array) -> Array:
        return self._play(rows.copy(), True)[0]

    @abstractmethod
    def calls(self, rows: Array) -> list[dict[str, Any]]:
        """One episode as the controller's methods, each with its arguments."""

    def _play(self, rows: Array, is_timed: bool) -> tuple[Array, float]:
        results = np.zeros(rows.shape[:2])
        return results, self._c.play(self._player, *rows.shape, is_timed, pointer(rows), pointer(results))

    def _bind(self, *names: str) -> None:
        self._player.workspace, *functions = self._mpc.engine.for_c(*names)
        for name, function in zip(names, functions, strict=True):
            setattr(self._player, name, function)

    def _share(self, **arrays: Array) -> None:
        self._held += arrays.values()
        for name, array in arrays.items():
            setattr(self._player, name, pointer(array))


class Solves(Episodes):
    """A cold solve, and one that starts from its active set. A point is a state and a reference."""

    length = 2

    def __init__(self, mpc: Controller, steps: int, seed: int) -> None:
        super().__init__(mpc)
        problem, self._nx = mpc.current_problem(), mpc.engine.states
        loop = jumping_loop(self._mpc, steps, seed).without_slack(self._mpc)
        self.usual = np.hstack([loop.states, loop.references])
        center = np.concatenate(problem.terminal_center)
        limits = _extent(problem.constraints.rows, -problem.constraints.c)
        references = [np.minimum(limits[0], problem.reference), np.maximum(limits[1], problem.reference)]
        self.box = np.hstack([limits[:, : self._nx], references])
        self.center = np.concatenate([center[: self._nx], center]).clip(*self.box)

    def seeds(self) -> Array:
        return np.concatenate([super().seeds(), np.stack([self.usual[:-1], self.usual[1:]], axis=1)])

    def calls(self, rows: Array) -> list[dict[str, Any]]:
        solves = [{"call": "solve", "s": row[: self._nx], "reference": row[self._nx :]} for row in rows]
        return [{"call": "reset"}, *solves]


class LoopSteps(Episodes):
    """The loop's own model from rest. A point is a direction of noise, setpoints, and whether to reset."""

    def __init__(self, control: LoopController, steps: int, seed: int) -> None:
        super().__init__(control)
        assert control.engine.manifest.loop is not None
        problem, simulated = control.current_problem(), LoopPlant(control)
        plant, (readings, info) = simulated.plant, simulated.reset()
        self._rest = {"y": readings, "u": info["input"], "measured": info.get("measured", np.empty(0))}
        self._corners = np.unique(some_vertices(problem.blocks.W), axis=0)
        self._noise_point = np.append(np.zeros(len(readings)), plant.measured_point)
        self.length = max(_HORIZONS * problem.horizon, _LEAST_STEPS)

        # Setpoints beyond what can be held press on the limits.
        held, noises = setpoint_ranges(simulated.loop, problem), len(self._noise_point)
        spans = np.nan_to_num(held[1] - held[0], posinf=0.0)
        self.box = np.hstack([np.tile([[-1], [1]], noises), held + np.array([-spans, spans]), [[-1], [1]]])
        self.center = np.concatenate([np.zeros(noises), info["outputs"], [0]]).clip(*self.box)

        loop, n, (u0, y0) = (
            recorded_steps(control, simulated, steps, seed),
            len(plant.A),
            plant.operating_point,
        )
        noise = loop.states[:, n : n + noises] + self._noise_point
        self.usual = np.column_stack([noise, simulated.setpoints(steps), np.zeros(steps)])

        ahead = (
            plant.C[plant.sensed] @ np.column_stack([problem.A, problem.B, problem.b - problem.B @ u0])[:n]
        )
        ahead[:, -1] += y0[plant.sensed]
        query, rows = step_query(control.engine.manifest.loop, problem.horizon), problem.horizon + 1
        query.counts[:2] = 1, bool(plant.measured)
        player = self._player
        player.sensors, player.measured, player.outputs = len(readings), len(plant.measured), len(y0)
        self._bind("start", "step", "last_query")
        self._share(rest=np.concatenate([*self._rest.values()]), prediction=np.ascontiguousarray(ahead))
        self._share(state=np.zeros(len(problem.A)), references=np.zeros((rows, len(problem.H))))
        self._share(query=query.whole, readings=query.readings, input=query.result)
        self._share(loads=query.loads, setpoints=query.setpoints, iterations=query.iterations)

    def rows(self, points: Array) -> Array:
        """The noise goes toward the vertex that lies in its direction, so it stays inside any set."""
        rows, middle = points.copy(), self._corners.mean(axis=0)
        noise, spokes = rows[..., : len(middle)], self._corners - middle
        sizes = np.abs(spokes).max(axis=0)
        chosen = (noise @ (spokes / np.where(sizes > 0, sizes, 1)).T).argmax(axis=-1)
        noise[...] = self._noise_point + middle + np.abs(noise).max(axis=-1, keepdims=True) * spokes[chosen]
        # Only a stretch's first step is reset, since the others would cost as much and show no more.
        rows[:, 1:, -1] *= points[:, :-1, -1] <= 0
        return rows

    def calls(self, rows: Array) -> list[dict[str, Any]]:
        self._play(played := rows[None].copy(), False)
        calls: list[dict[str, Any]] = [{"call": "start", **self._rest}]
        for row in played[0]:
            y, measured, setpoint = np.split(row[:-1], [len(self._rest["y"]), len(self._noise_point)])
            calls += [{"call": "reset"}] * bool(row[-1] > 0)
            calls.append({"call": "step", "y": y, "setpoint": setpoint, "measured": measured})
        return [{name: value for name, value in call.items() if len(value)} for call in calls]


def episodes_of(mpc: Controller, steps: int, seed: int) -> Episodes:
    return LoopSteps(mpc, steps, seed) if isinstance(mpc, LoopController) else Solves(mpc, steps, seed)


def _extent(rows: Array, upper: Array) -> Array:
    """The box around `rows z <= upper`, with infinite sides where it has none."""
    ends = np.full((2, rows.shape[1]), np.inf)
    if len(rows):
        program = LinearProgram(rows, upper)
        for (side, axis), _ in np.ndenumerate(ends):
            with suppress(SolveError):
                ends[side, axis] = program.maximise((2 * side - 1) * np.eye(rows.shape[1])[axis])
    return np.asarray(ends * [[-1], [1]])
