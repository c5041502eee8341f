"""The problem's own arithmetic as CasADi functions: zeros drop out and constants fold in."""

from collections.abc import Mapping

import casadi as ca
import numpy as np

from tubegen.arrays import Array
from tubegen.compiler.c_printer import Kernel, print_kernel
from tubegen.problem.problem import Problem


def _constant(array: Array) -> ca.SX:
    return ca.SX(ca.sparsify(ca.DM(array)))


def _kernel(name: str, summary: str, inputs: Mapping[str, ca.SX], outputs: Mapping[str, ca.SX]) -> Kernel:
    dense = [ca.densify(output) for output in outputs.values()]
    return print_kernel(ca.Function(name, list(inputs.values()), dense, list(inputs), list(outputs)), summary)


def stage_kernels(problem: Problem, rows: Array, dense_model: bool) -> list[Kernel]:
    """The model, the constraint `rows` and the costs of one stage, with their derivatives."""
    nx, nu = problem.B.shape
    z, reference = ca.SX.sym("z", nx + nu), ca.SX.sym("reference", nx + nu)
    costate = ca.SX.sym("costate", nx)
    error = z - reference

    def quadratic(hessian: Array, gradient: Array, e: ca.SX) -> ca.SX:
        return ca.dot(e, _constant(hessian) @ e + _constant(gradient))

    model = _constant(np.hstack([problem.A, problem.B]))
    stage = quadratic(problem.H, problem.h, error)
    terminal = quadratic(problem.P, problem.p, error[:nx])
    initial = (
        quadratic(problem.initial_hessian, problem.initial_gradient, error[:nx]) + problem.initial_offset
    )
    slopes = {
        "in_stage": ca.substitute(ca.gradient(stage, z), z, ca.SX.zeros(z.shape)),
        "in_terminal": ca.substitute(ca.gradient(terminal, z)[:nx], z, ca.SX.zeros(z.shape)),
    }
    point = {"z": z, "reference": reference}
    parts = {"x": z[:nx], "u": z[nx:]}
    sparse_model = (
        []
        if dense_model
        else [
            _kernel("model_step", "A x + B u + b", parts, {"next": _constant(problem.b) + model @ z}),
            _kernel("model_adjoint", "[A B]' costate", {"costate": costate}, {"pulled": model.T @ costate}),
        ]
    )
    return [
        *sparse_model,
        _kernel("constraint_rows", "C x + D u", parts, {"rows": _constant(rows) @ z}),
        _kernel("stage_cost", "The cost of one stage, undiscounted", point, {"cost": stage}),
        _kernel("terminal_cost", "The cost of the last state, undiscounted", point, {"cost": terminal}),
        _kernel("initial_cost", "The initial cost", point, {"cost": initial}),
        _kernel("cost_slopes", "Gradients of the two costs at z = 0", {"reference": reference}, slopes),
    ]
