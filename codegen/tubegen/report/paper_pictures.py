"""The state space and the noise space, in the paper's colours."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_array, as_pair, as_reference
from tubegen.errors import ArgumentError
from tubegen.report.projections import (
    around_centre,
    extent,
    kept_by_terminal_law,
    shadow,
    shadow_in_window,
    state_limits,
    tube_sections,
)
from tubegen.runtime.controller import Controller
from tubegen.sets.hull import extreme_points
from tubegen.sets.polytope import Polytope

_DASHES = ("--", ":", "-.")


def state_space(
    controllers: Mapping[str, Controller],
    state: ArrayLike,
    reference: ArrayLike | None = None,
    labels: tuple[str, str] = ("state[0]", "state[1]"),
) -> Figure:
    """The last controller's sets, plan and tube from `state`, and the others' terminal sets in outline."""
    *earlier, (name, mpc) = _planar(controllers)
    problem, plan = mpc.current_problem(), mpc.solve(state, reference).states
    setpoint = problem.reference if reference is None else as_reference(reference, *problem.B.shape)
    sections = tube_sections(problem, mpc.disturbance, np.eye(2), problem.horizon)
    tube = [x + section for x, section in zip(plan, sections, strict=True)]
    limits = state_limits(problem)
    points = np.vstack([*tube, setpoint[:2], problem.terminal_center[0]])
    window = extent(*limits.bounding_box, points)

    def seen(polytope: Polytope) -> Array:
        return shadow_in_window(polytope, np.eye(2), *window)

    figure, axes = _canvas(labels)
    _fill(axes, seen(limits), "state constraints", "#d5e8f7")
    if problem.terminal_set is True:
        _fill(axes, seen(kept_by_terminal_law(problem, 1)), "constraints under K", "#a8d8a0")
        _fill(axes, seen(kept_by_terminal_law(problem)), "robust invariant set", "#ee9a8f")
        _fill(axes, seen(mpc.terminal_set), f"terminal set, {name}", "#7fe3e8")
        for index, (other_name, other) in enumerate(earlier):
            _outline(axes, seen(other.terminal_set), f"terminal set, {other_name}", _DASHES[index % 3])
    for step, section in enumerate(tube):
        _fill(axes, section, None if step else "tube", "#ffe14d", alpha=0.35)
    axes.plot(*plan.T, "k.-", markersize=3, linewidth=1, label="plan")
    axes.plot(*plan[0], "o", color="red", label="state")
    axes.plot(*setpoint[:2], "ko", fillstyle="none", markersize=9, label="reference")
    return _with_legend(figure, axes)


def noise_space(
    controllers: Mapping[str, Controller],
    samples: ArrayLike,
    true_set: Polytope | None = None,
    labels: tuple[str, str] = ("w[0]", "w[1]"),
) -> Figure:
    """The samples and their hull in the last controller's disturbance set, and the others' in outline."""
    *earlier, (name, mpc) = _planar(controllers)
    if any(controller.disturbance.dimension != 2 for controller in controllers.values()):
        raise ArgumentError("only a disturbance set of two dimensions can be drawn; Bw must have two columns")
    points = as_array("samples", samples, (None, 2), "one w in each row")

    figure, axes = _canvas(labels)
    _fill(axes, _corners(mpc.disturbance), f"W, {name}", "#7fe3e8")
    for index, (other_name, other) in enumerate(earlier):
        _outline(axes, _corners(other.disturbance), f"W, {other_name}", _DASHES[index % 3])
    if true_set is not None:
        _outline(axes, _corners(true_set), "true noise set", "-")
    axes.plot(*points.T, "k.", markersize=3 if len(points) < 1000 else 1, label="samples")
    vertices = around_centre(extreme_points(points))
    axes.plot(*np.vstack([vertices, vertices[:1]]).T, "r.-", linewidth=0.8, markersize=8, label="their hull")
    return _with_legend(figure, axes)


def _planar(controllers: Mapping[str, Controller]) -> list[tuple[str, Controller]]:
    named = list(controllers.items()) if isinstance(controllers, Mapping) else []
    if not named or not all(isinstance(mpc, Controller) for _, mpc in named):
        raise ArgumentError('controllers must map names to controllers, as in {"learned": mpc}')
    if any(len(mpc.problem.A) != 2 for _, mpc in named):
        raise ArgumentError("controllers must have two states to be drawn")
    return named


def _corners(bounded: Polytope) -> Array:
    return shadow(bounded.farthest_point_function(), np.eye(2))


def _canvas(labels: tuple[str, str]) -> tuple[Figure, Axes]:
    horizontal, vertical = as_pair("labels", labels, "(horizontal, vertical)")
    figure = Figure(figsize=(8, 5), dpi=130, layout="constrained")
    axes = figure.add_subplot()
    axes.set_xlabel(horizontal, parse_math=False)
    axes.set_ylabel(vertical, parse_math=False)
    return figure, axes


def _fill(axes: Axes, polygon: Array, label: str | None, colour: str, **style: Any) -> None:
    axes.fill(*polygon.T, facecolor=colour, edgecolor="#555555", linewidth=0.5, label=label, **style)


def _outline(axes: Axes, polygon: Array, label: str, dashes: str) -> None:
    axes.fill(*polygon.T, fill=False, edgecolor="black", linestyle=dashes, label=label)


def _with_legend(figure: Figure, axes: Axes) -> Figure:
    for text in axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False).get_texts():
        text.set_parse_math(False)
    return figure
