"""The same QP through cvxpygen and OSQP. It writes into the working folder."""

import contextlib
import io
import os
import sysconfig
from time import perf_counter

import cvxpy
import numpy as np
from cvxpygen import cpg

from tubegen.arrays import Array
from tubegen.bench.qp import StagedQP


def build_and_solve(qp: StagedQP, state: Array, reference: Array) -> tuple[float, Array]:
    """The seconds to generate, build and load a solver, and then its action."""
    # Its build looks for the cmake that was installed with it.
    os.environ["PATH"] = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    nx, v = qp.states, cvxpy.Variable(qp.size, name="v")
    x, r = cvxpy.Parameter(nx, name="x"), cvxpy.Parameter(nx + qp.actions, name="r")
    lower, upper = qp.limits[:, nx:]
    values, equal = cvxpy.hstack([v[nx:], qp.rows @ v]), lower == upper
    above, below = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    slope = qp.slope_map[:, nx:-1] @ r + qp.slope_map[:, -1]
    problem = cvxpy.Problem(
        cvxpy.Minimize(cvxpy.quad_form(v, qp.hessian, assume_PSD=True) / 2 + slope @ v),
        [
            v[:nx] == x,
            values[equal] == lower[equal],
            values[above] >= lower[above],
            values[below] <= upper[below],
        ],
    )
    x.value, r.value = state, reference
    start = perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        cpg.generate_code(problem, code_dir="peer", solver="OSQP")
    seconds = perf_counter() - start
    problem.solve(method="CPG", eps_abs=1e-8, eps_rel=1e-8, max_iter=100_000)
    return seconds, qp.action(state, v.value)
