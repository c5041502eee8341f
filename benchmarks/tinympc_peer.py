"""TinyMPC on as much of a controller's QP as it can state. For problems with bounds alone, and no offsets."""

import heapq
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from time import perf_counter
from typing import Any

import numpy as np
import scipy.linalg
from tinympc import ext_tinympc as extension

import tubegen
from report import require
from tubegen.arrays import Array
from tubegen.bench import qp
from tubegen.bench.queries import Queries

_SCALINGS = ("cost", "bounds", "none")
_RHOS = (0.03, 0.1, 0.3, 1, 3, 10, 30, 100)
_TOLERANCES = 10 ** -np.arange(0, 8.5, 0.5)
_MOST_ITERATIONS, _FAR = 5000, 1e17


@dataclass(frozen=True, order=True)
class Tuning:
    """`scaling` names what becomes one in TinyMPC's units. `rho` is a multiple of the mean weight."""

    scaling: str
    rho: float
    tolerance: float

    def __str__(self) -> str:
        return f"{self.scaling}, {self.rho:g}, {self.tolerance:.0e}"


class TinyProblem:
    def __init__(self, mpc: tubegen.Controller) -> None:
        problem, staged = mpc.problem, qp.staged(mpc)
        nx, nu = problem.B.shape
        is_plain = not (problem.H[:nx, nx:].any() or problem.h.any() or problem.p.any() or problem.b.any())
        require(is_plain and not any(staged.row_counts), f"{problem.name} is beyond TinyMPC")
        self.problem = problem
        # The lower and the upper bound of each stage's (x, u). The first state is given.
        self.bounds = np.pad(staged.limits[:, : staged.size], ((0, 0), (0, nu))).reshape(2, -1, nx + nu)
        self.bounds[:, 0, :nx] = [[-np.inf], [np.inf]]

    def units(self, scaling: str) -> Array:
        weights, widths = self.problem.H.diagonal(), self.bounds[1, 1] - self.bounds[0, 1]
        return {"cost": weights**-0.5, "bounds": widths / 2, "none": np.ones_like(weights)}[scaling]


class Tiny:
    """One solver that stays warm. Scaling stage `k` by `discount^(k/2)` states the discount exactly."""

    def __init__(self, stated: TinyProblem, tuning: Tuning) -> None:
        problem, units = stated.problem, stated.units(tuning.scaling)
        (nx, _), root = problem.B.shape, np.sqrt(problem.discount)
        A, B = np.hsplit(root * np.hstack([problem.A, problem.B]) * units / units[:nx, None], [nx])
        H = problem.H * np.outer(units, units)
        H /= np.exp(np.log(H.diagonal()).mean())
        self._nx, self._units, self._reference = nx, units, np.empty(0)
        self._scales = root ** np.arange(problem.horizon + 1)[:, None] / units
        self._settings, self.iterations = _settings(tuning.tolerance), 0
        self._solver = _solver(A, B, H, problem.horizon + 1, tuning.rho, self._settings)
        lower, upper = (stated.bounds * self._scales).clip(-_FAR, _FAR)
        sides = lower[:, :nx], upper[:, :nx], lower[:-1, nx:], upper[:-1, nx:]
        self._solver.set_bound_constraints(*(side.copy().T for side in sides))

        # Its own set-up adds rho to the weights twice, which changes the cost. These terms add it once.
        proximal = H + tuning.rho * np.eye(len(H))
        P = scipy.linalg.solve_discrete_are(A, B, proximal[:nx, :nx], proximal[nx:, nx:])
        inverse = np.linalg.inv(proximal[nx:, nx:] + B.T @ P @ B)
        K = inverse @ B.T @ P @ A
        self._solver.set_cache_terms(*map(np.asfortranarray, (K, P, inverse, (A - B @ K).T)))
        # It multiplies a reference by weights that hold rho too.
        self._on_stage = H / proximal.diagonal()
        self._on_last = np.eye(nx) - tuning.rho * np.linalg.inv(P)

    def solve(self, state: Array, reference: Array) -> tuple[Array, float]:
        """An action that did not converge counts too, as it would in firmware."""
        solver, nx, seconds, self.iterations = self._solver, self._nx, 0.0, 0
        solver.set_x0(state / self._units[:nx])
        if not np.array_equal(reference, self._reference):
            self._reference, scaled = reference, self._scales * reference
            targets = scaled @ self._on_stage
            targets[-1, :nx] = scaled[-1, :nx] @ self._on_last
            solver.set_x_ref(targets[:, :nx].copy().T)
            solver.set_u_ref(targets[:-1, nx:].copy().T)
            # Its first iteration has not seen the new reference, and could pass for converged.
            self._settings.max_iter, self._settings.check_termination = 1, 2
            seconds, self.iterations = _timed(solver) - overhead(), 1
            self._settings.max_iter, self._settings.check_termination = _MOST_ITERATIONS, 1
        seconds += _timed(solver) - overhead()
        self.iterations += solver.solution.iter
        return solver.solution.u[:, 0] * self._units[nx:], seconds


def tuned(
    stated: TinyProblem, loop: Queries, exact: Array, gap: float, most: int
) -> tuple[Tuning, int] | None:
    """The tuning that keeps each action within `gap` in the fewest iterations, and those, if under `most`.

    The run that has spent least goes on, and one that misses starts again at the next tolerance.
    """
    allowed, scalings = gap * np.abs(exact).max(), {}
    for scaling in _SCALINGS:  # those that differ by a factor are the same
        units = stated.units(scaling)
        scalings.setdefault((units / units[0]).round(9).tobytes(), scaling)
    tunings = [Tuning(scaling, rho, _TOLERANCES[0]) for scaling, rho in product(scalings.values(), _RHOS)]
    runs = sorted((0, tuning, 0, Tiny(stated, tuning)) for tuning in tunings)
    while runs and runs[0][0] < most:
        spent, tuning, step, peer = heapq.heappop(runs)
        if step == len(loop):
            return tuning, spent
        action, _ = peer.solve(loop.states[step], loop.references[step])
        tighter = _TOLERANCES[tuning.tolerance > _TOLERANCES]
        if np.abs(action - exact[step]).max() <= allowed:
            heapq.heappush(runs, (spent + peer.iterations, tuning, step + 1, peer))
        elif len(tighter) and peer.iterations < _MOST_ITERATIONS:
            tuning = replace(tuning, tolerance=tighter[0])
            heapq.heappush(runs, (0, tuning, 0, Tiny(stated, tuning)))
    return None


@cache
def overhead() -> float:
    """The seconds of a solve with next to nothing to do: Python's call, and the line that it prints."""
    settings = _settings(1.0)
    solver = _solver(np.eye(1), np.eye(1), np.eye(2), 2, 1.0, settings)
    solver.set_bound_constraints(*(np.zeros((1, stages)) for stages in (2, 2, 1, 1)))
    return min(_timed(solver) for _ in range(5000))


@contextmanager
def silenced() -> Iterator[None]:
    """TinyMPC prints at every solve, from C++."""
    sys.stdout.flush()
    kept, null = os.dup(1), os.open(os.devnull, os.O_WRONLY)
    os.dup2(null, 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)
        os.close(null)


def _solver(A: Array, B: Array, H: Array, stages: int, rho: float, settings: Any) -> Any:
    """The compiled class, without the copies of its Python wrapper. It does not keep `settings` alive."""
    Q, R = H[: len(A), : len(A)], H[len(A) :, len(A) :]
    matrices = (np.array(matrix, order="F") for matrix in (A, B, np.zeros((len(A), 1)), Q, R))
    return extension.TinySolver(*matrices, rho, *B.shape, stages, settings, False)


def _settings(tolerance: float) -> Any:
    settings = extension.TinySettings()
    extension.tiny_set_default_settings(settings)
    settings.abs_pri_tol = settings.abs_dua_tol = tolerance
    settings.max_iter, settings.check_termination = _MOST_ITERATIONS, 1
    settings.en_state_bound = settings.en_input_bound = 1
    for kind in ("state_soc", "input_soc", "state_linear", "input_linear"):
        setattr(settings, f"en_{kind}", 0)
    return settings


def _timed(solver: Any) -> float:
    solve = solver.solve
    start = perf_counter()
    solve()
    return perf_counter() - start
