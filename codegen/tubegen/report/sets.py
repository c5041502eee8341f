"""The pictures of a controller's sets, projected on pairs of states."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tubegen.arrays import Array
from tubegen.problem.disturbances import disturbance_names, disturbances_of
from tubegen.report import projections
from tubegen.report.canvas import BLUE, CYAN, GREY, RED, YELLOW, add_legend, panels
from tubegen.report.projections import extent, state_limits
from tubegen.report.run import Run
from tubegen.sets.polytope import Polytope

MOST_STATES = 12
_MOST_SECTIONS = 40


def tube(run: Run) -> Figure:
    """The plan from the first state of the run, inside its tube."""
    mpc, problem, history = run.mpc, run.problem, run.history
    plan = copy.copy(mpc).solve(history.states[0], history.references[0]).states
    limits = state_limits(mpc.problem)
    figure, views = _views(problem.state_names)
    for axes, plane in views:
        visited, centres = history.next_states @ plane.T, plan[np.isfinite(plan).all(axis=1)] @ plane.T
        sections = projections.tube_sections(
            problem, mpc.disturbance, plane, min(problem.horizon, _MOST_SECTIONS)
        )
        sections = [centre + section for centre, section in zip(centres, sections, strict=False)]
        window = _window(limits, plane, np.vstack([visited, centres, *sections]))
        if problem.terminal_set is True:
            _draw(axes, projections.shadow_in_window(mpc.terminal_set, plane, *window), "terminal set", CYAN)
        if run.initial is not None and problem.terminal_set is True:
            before = projections.shadow_in_window(run.initial.terminal_set, plane, *window)
            _draw(axes, before, "terminal set at first", "none", linestyle="--")
        if len(limits.m):
            _draw(axes, projections.shadow_in_window(limits, plane, *window), "limits", "none", edgecolor=RED)
        for section in sections:
            _draw(axes, section, "tube", YELLOW, alpha=0.3)
        axes.plot(*visited.T, ".", color=BLUE, markersize=2, label="run", rasterized=True)
        axes.plot(*centres.T, "k.-", markersize=3, linewidth=0.8, label="plan")
        axes.set_xlim(window[0][0], window[1][0])
        if plane[1].any():
            axes.set_ylim(window[0][1], window[1][1])
    return add_legend(figure)


def disturbances(run: Run) -> Figure:
    figure, views = _views(disturbance_names(run.problem.Bw, run.problem.state_names))
    for axes, plane in views:
        _draw(axes, projections.shadow(run.mpc.disturbance.farthest_point_function(), plane), "W", CYAN)
        if run.initial is not None:
            before = projections.shadow(run.initial.disturbance.farthest_point_function(), plane)
            _draw(axes, before, "W at first", "none", linestyle="--")
        for steps, label, colour in (
            (run.earlier, "earlier samples", "black"),
            (run.history.transitions, "run", BLUE),
        ):
            if steps is not None:
                points = disturbances_of(run.problem, steps) @ plane.T
                axes.plot(*points.T, ".", color=colour, markersize=2.5, label=label, rasterized=True)
    return add_legend(figure)


def _views(names: Sequence[str]) -> tuple[Figure, Iterator[tuple[Axes, Array]]]:
    """A panel and a plane for each pair of names. A single one lies along a line."""
    identity = np.eye(len(names))
    if len(names) == 1:
        figure, (line,) = panels(1, 1.6)
        line.set(xlabel=names[0], yticks=[])
        return figure, iter([(line, np.array([[1.0], [0.0]]))])
    firsts = [min(first, len(names) - 2) for first in range(0, min(len(names), MOST_STATES), 2)]
    figure, grid = panels(len(firsts), 4.5 if len(firsts) == 1 else 3.4)
    for axes, first in zip(grid, firsts, strict=True):
        axes.set(xlabel=names[first], ylabel=names[first + 1])
    return figure, zip(grid, (identity[first : first + 2] for first in firsts), strict=True)


def _window(limits: Polytope, plane: Array, points: Array) -> tuple[Array, Array]:
    below, above = np.split(limits.support_function()(np.vstack([-plane, plane])), 2)
    lower, upper = extent(-below, above, points)
    return lower - (upper - lower) / 25, upper + (upper - lower) / 25


def _draw(axes: Axes, polygon: Array, label: str, colour: str, **style: Any) -> None:
    style.update(facecolor=colour, edgecolor=style.get("edgecolor", GREY), linewidth=0.9, label=label)
    if len(polygon) and len(axes.get_yticks()) == 0:
        axes.axvspan(polygon[:, 0].min(), polygon[:, 0].max(), 0.1, 0.9, **style)
    elif len(polygon):
        axes.fill(*polygon.T, **style)
