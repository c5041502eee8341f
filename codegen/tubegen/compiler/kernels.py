"""The problem's own arithmetic as CasADi functions: zeros drop out and constants fold in."""

from collections.abc import Mapping
from functools import partial

import casadi as ca

from tubegen.compiler.c_printer import Kernel, print_kernel
from tubegen.compiler.layout import Layout
from tubegen.compiler.precision import Precision


def _print(
    precision: Precision, name: str, summary: str, inputs: Mapping[str, ca.SX], outputs: Mapping[str, ca.SX]
) -> Kernel:
    dense = [ca.densify(output) for output in outputs.values()]
    function = ca.Function(name, list(inputs.values()), dense, list(inputs), list(outputs))
    return print_kernel(function, summary, precision)


def parameter_kernels(layout: Layout, precision: Precision) -> list[Kernel]:
    """The map from the parameters to the data, and its adjoint."""
    kernel = partial(_print, precision)
    inputs = {"parameters": layout.parameters, "enlargement": layout.enlargement}
    data, slopes = layout.expanded(), ca.SX.sym("slopes", layout.data_size)
    gradient = (
        ca.gradient(ca.dot(slopes, data), layout.parameters) if layout.parameters.numel() else ca.SX(0, 1)
    )
    return [
        kernel("expand_data", "The blocks that can change", inputs, {"data": data}),
        kernel(
            "pull_back_data",
            "From slopes in those blocks to slopes in the parameters",
            inputs | {"slopes": slopes},
            {"gradient": gradient},
        ),
    ]


def stage_kernels(layout: Layout, precision: Precision) -> list[Kernel]:
    """The model, the constraint rows and the costs of one stage, with their derivatives."""
    kernel = partial(_print, precision)
    model, data = layout.matrix("model"), {"data": layout.data}
    nx, nz = model.shape
    z, reference = ca.SX.sym("z", nz), ca.SX.sym("reference", nz)
    costate, affine = ca.SX.sym("costate", nx), ca.SX.sym("affine")
    parts = {"x": z[:nx], "u": z[nx:]}

    kernels = [
        kernel("constraint_rows", "C x + D u", {"z": z}, {"rows": ca.sparsify(ca.DM(layout.rows)) @ z})
    ]
    if not layout.is_dense:
        step, pulled = layout.matrix("b") + model @ z, model.T @ costate
        kernels += [
            kernel("sparse_step", "A x + B u + b", data | parts, {"next": step}),
            kernel("sparse_adjoint", "[A B]' costate", data | {"costate": costate}, {"pulled": pulled}),
        ]
    costs = {
        "stage": ("H", "h", nz),
        "terminal": ("P", "p", nx),
        "initial": ("initial_hessian", "initial_gradient", nx),
    }
    for kind, (hessian, gradient, size) in costs.items():
        quadratic, linear, error = layout.matrix(hessian), layout.matrix(gradient), (z - reference)[:size]
        cost = ca.dot(error, quadratic @ error + linear)
        if kind == "initial":
            cost += layout.matrix("initial_offset")
        slope = (2 * quadratic) @ z[:size] + affine * linear
        at_stage, at_error = (
            data | {"z": z, "reference": reference},
            data | {"error": z[:size], "affine": affine},
        )
        summary = "Its gradient at an error from the reference; with affine = 0, that of its quadratic part"
        kernels.append(kernel(f"{kind}_cost", f"The {kind} cost, undiscounted", at_stage, {"cost": cost}))
        kernels.append(kernel(f"{kind}_slope", summary, at_error, {"slope": slope}))
    return kernels
