"""Other QP solvers, each in the forms that may suit it best."""

import contextlib
import io
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any, Protocol

import casadi
import numpy as np
import scipy.sparse as sparse

from tubegen.arrays import Array
from tubegen.bench.qp import QP, StagedQP

NAMES = ("DAQP", "OSQP", "PIQP", "HPIPM", "qpOASES")
_THROUGH_CASADI = ("HPIPM", "qpOASES")
# What DAQP and OSQP take for no limit.
_FAR = 1e30


class Peer(Protocol):
    def solve(self, state: Array, reference: Array) -> tuple[Array | None, float]:
        """The action, or `None` if the solver gave up, and the seconds on the solver's own clock."""


# Makes a solver that has no warm start yet.
Form = Callable[[], Peer]


def is_installed(name: str) -> bool:
    if name not in _THROUGH_CASADI:
        return find_spec(name.lower()) is not None
    with _quiet():
        return bool(casadi.has_conic(name.lower()))


def forms(name: str, dense: QP, staged: StagedQP, size: float = 1.0) -> dict[str, Form]:
    """`size` is that of the largest state or reference."""
    both = {"condensed": dense, "sparse": staged}
    if name == "DAQP":
        return {"condensed": partial(Daqp, dense)}
    if name == "OSQP":
        return {
            f"{form}, {tolerance:.0e}": partial(Osqp, qp, tolerance)
            for form, qp in both.items()
            for tolerance in (1e-4, 1e-6, 1e-9)
        }
    if name == "PIQP":
        return {
            "condensed": partial(Piqp, dense, "dense_cholesky", 1e-8),
            "sparse": partial(Piqp, staged, "sparse_ldlt", 1e-8),
            "multistage": partial(Piqp, staged, "sparse_multistage", 1e-8),
            "sparse, 1e-12": partial(Piqp, staged, "sparse_ldlt", 1e-12),
        }
    if name == "HPIPM":
        return {
            f"{mode}, {tolerance:.0e}": partial(_hpipm, staged, size, mode, tolerance)
            for mode in ("speed", "robust")
            for tolerance in (1e-8, 1e-12)
        }
    return {"condensed": partial(_qpoases, dense)}


class Daqp:
    """One model that is updated, and so warm-started. A cold one keeps its factors but no active set."""

    def __init__(self, qp: QP, cold: bool = False) -> None:
        import daqp  # optional

        # DAQP takes the limits that outnumber the rows as bounds on the first variables.
        start = 0 if np.isfinite(qp.limits[:, : qp.size]).any() or not len(qp.rows) else qp.size
        nx, width = qp.shift.shape[1], qp.slope_map.shape[1]
        # One product with (state, reference, 1) gives all that changes, which keeps Python's share small.
        parts = [
            qp.slope_map,
            *(_widened(-qp.shift[start:], side[start:].clip(-_FAR, _FAR), width) for side in qp.limits),
            _widened(qp.action_map[:, :nx], qp.action_map[:, nx], width),
        ]
        self._map, self._point = np.asfortranarray(np.vstack(parts)), np.eye(width)[-1]
        self._state, self._reference = self._point[:nx], self._point[nx:-1]
        self._data = self._map @ self._point
        ends = np.cumsum([len(part) for part in parts[:-1]])
        self._slope, self._lower, self._upper, self._feedback = np.split(self._data, ends)
        self._sense = np.zeros(len(self._lower), dtype=np.intc) if cold else None
        self._model = daqp.Model()
        self._model.setup(qp.hessian, self._slope, qp.rows, self._upper, self._lower)

    def solve(self, state: Array, reference: Array) -> tuple[Array | None, float]:
        self._state[...], self._reference[...] = state, reference
        self._map.dot(self._point, self._data)
        self._model.update(f=self._slope, bupper=self._upper, blower=self._lower, sense=self._sense)
        v, _, flag, info = self._model.solve()
        return self._feedback + v[: len(self._feedback)] if flag == 1 else None, info["solve_time"]


class Osqp:
    def __init__(self, qp: QP, tolerance: float) -> None:
        import osqp  # optional

        kept = np.isfinite(qp.limits[0]) | np.isfinite(qp.limits[1])
        kept[0] |= not kept.any()  # OSQP cannot update an empty set of rows
        rows = sparse.vstack([sparse.identity(qp.size), sparse.csr_matrix(qp.rows)], format="csr")[kept]
        self._qp, self._shift, self._limits = qp, qp.shift[kept], qp.limits[:, kept].clip(-_FAR, _FAR).copy()
        self._solver = osqp.OSQP()
        self._solver.setup(
            sparse.csc_matrix(sparse.triu(qp.hessian)),
            np.zeros(qp.size),
            sparse.csc_matrix(rows),
            *self._limits,
            eps_abs=tolerance,
            eps_rel=tolerance,
            max_iter=20_000,
            verbose=False,
        )

    def solve(self, state: Array, reference: Array) -> tuple[Array | None, float]:
        lower, upper = self._limits - self._shift.dot(state)
        self._solver.update(q=self._qp.slope(state, reference), l=lower, u=upper)
        result = self._solver.solve(raise_error=False)
        solved = result.info.status == "solved"
        return self._qp.action(state, result.x) if solved else None, result.info.solve_time


class Piqp:
    def __init__(self, qp: QP, method: str, gap: float) -> None:
        import piqp  # optional

        dense = method == "dense_cholesky"
        matrix: Any = np.asfortranarray if dense else sparse.csc_matrix
        rows = sparse.vstack([sparse.identity(qp.size), sparse.csr_matrix(qp.rows)], format="csr")
        rows = rows.toarray() if dense else rows
        equal, is_bound = qp.limits[0] == qp.limits[1], np.arange(qp.limits.shape[1]) < qp.size
        self._qp, self._equal, self._general = qp, np.flatnonzero(equal), np.flatnonzero(~equal & ~is_bound)
        self._solver, self._solved = piqp.DenseSolver() if dense else piqp.SparseSolver(), piqp.PIQP_SOLVED
        self._solver.settings.kkt_solver = getattr(piqp.KKTSolver, method)
        self._solver.settings.compute_timings = True
        self._solver.settings.eps_duality_gap_abs, self._solver.settings.eps_duality_gap_rel = gap, gap / 10
        bounds = np.where(equal, [[-np.inf], [np.inf]], qp.limits)[:, is_bound]
        self._solver.setup(
            matrix(qp.hessian),
            np.zeros(qp.size),
            matrix(rows[self._equal]),
            qp.limits[0, self._equal],
            matrix(rows[self._general]),
            *qp.limits[:, self._general],
            *bounds,
        )

    def solve(self, state: Array, reference: Array) -> tuple[Array | None, float]:
        lower, upper = self._qp.limits - self._qp.shift.dot(state)
        slope = self._qp.slope(state, reference)
        self._solver.update(c=slope, b=lower[self._equal], h_l=lower[self._general], h_u=upper[self._general])
        solved, result = self._solver.solve() == self._solved, self._solver.result
        return self._qp.action(state, result.x) if solved else None, result.info.solve_time


class _Conic:
    """A solver of CasADi's, called through buffers so that no matrix is converted at each step."""

    def __init__(self, qp: QP, plugin: str, options: dict[str, Any]) -> None:
        hessian, rows = (casadi.DM(sparse.csc_matrix(matrix)) for matrix in (qp.hessian, qp.rows))
        shapes = {"h": hessian.sparsity(), "a": rows.sparsity()}
        with _quiet():
            options = options | {"error_on_fail": False, "record_time": True, "print_time": False}
            self._solver = casadi.conic("peer", plugin, shapes, options)
            self._buffer, self._run = self._solver.buffer()
        self._qp, self._limits, self._clock = qp, qp.limits.copy(), 0.0
        solver = self._solver
        # HPIPM's plugin crashes on a buffer that is left out.
        self._inputs = {name: np.zeros(solver.nnz_in(name)) for name in solver.name_in()} | {
            "h": np.array(hessian.nonzeros()),
            "a": np.array(rows.nonzeros()),
            **dict(zip(("lbx", "ubx"), self._limits[:, : qp.size], strict=True)),
            **dict(zip(("lba", "uba"), self._limits[:, qp.size :], strict=True)),
        }
        outputs = {name: np.zeros(solver.nnz_out(name)) for name in solver.name_out()}
        for name, array in self._inputs.items():
            self._buffer.set_arg(solver.index_in(name), array.data)
        self._outputs = [array.data for array in outputs.values()]
        self._slope, self._v = self._inputs["g"], outputs["x"]

    def solve(self, state: Array, reference: Array) -> tuple[Array | None, float]:
        self._slope[...] = self._qp.slope(state, reference)
        np.subtract(self._qp.limits, self._qp.shift.dot(state), out=self._limits)
        self._v[...] = np.nan
        for index, view in enumerate(self._outputs):  # HPIPM's plugin overwrites these pointers
            self._buffer.set_res(index, view)
        self._run()
        stats, before = self._buffer.stats(), self._clock
        self._clock = stats["t_wall_solver"]  # a buffer's clock runs on from call to call
        return self._qp.action(state, self._v) if stats["success"] else None, self._clock - before


def _hpipm(qp: StagedQP, size: float, mode: str, tolerance: float) -> Peer:
    horizon = len(qp.row_counts) - 1
    sizes = {"nx": [qp.states] * (horizon + 1), "nu": [qp.actions] * horizon + [0], "ng": qp.row_counts}
    # The plugin has no infinity, and its own stand-in is so large that HPIPM stalls on rounding.
    far = 1e3 * np.abs(qp.limits[np.isfinite(qp.limits)]).max(initial=size)
    finite = replace(qp, limits=np.nan_to_num(qp.limits, posinf=far, neginf=-far))
    settings = {"mode": mode, "iter_max": 100, "res_m_max": tolerance}
    return _Conic(finite, "hpipm", {"N": horizon, **sizes, "inf": far, "hpipm": settings})


def _qpoases(qp: QP) -> Peer:
    """With the settings that qpOASES has for MPC. Each solve after the first is a hot start."""
    options = {
        "printLevel": "none",
        "hessian_type": "posdef",
        "enableRamping": False,
        "enableFlippingBounds": False,
        "enableNZCTests": False,
        "enableDriftCorrection": 0,
        "numRefinementSteps": 1,
        "initialStatusBounds": "inactive",
    }
    return _Conic(qp, "qpoases", options)


def _widened(on_state: Array, constant: Array, width: int) -> Array:
    """An affine map of the state, as a linear map of `(state, reference, 1)`."""
    return np.column_stack([on_state, np.zeros((len(constant), width - on_state.shape[1] - 1)), constant])


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """CasADi's plugins greet on Python's streams, where `--json` must be alone."""
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        yield
