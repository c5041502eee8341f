"""The pictures of a loop's run, in the user's signals."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from tubegen.loops.stored import loop_of
from tubegen.report.canvas import BLUE, GREY, RED, add_legend, panels, plot_steps
from tubegen.report.run import Run
from tubegen.runtime.loop_controller import LoopController
from tubegen.simulation.history import LoopHistory


def signals(run: Run) -> Figure:
    """Outputs with their setpoints, inputs, moves that have a limit, and measured disturbances."""
    assert isinstance(run.mpc, LoopController) and isinstance(run.history, LoopHistory)
    loop, history = loop_of(run.mpc), run.history
    plant, shown = loop.plant, np.vstack([history.states, history.next_states[-1:]]).T
    moves = zip(plant.inputs, history.moves.T, loop.move_limits, strict=True)
    series = [
        *zip(plant.outputs, shown, loop.output_limits.T, strict=False),
        *zip(plant.inputs, history.actions.T, loop.input_limits.T, strict=True),
        *((f"move of {name}", values, (-limit, limit)) for name, values, limit in moves if limit < np.inf),
        *(
            (name, values, ())
            for name, values in zip(plant.measured, shown[len(plant.outputs) :], strict=True)
        ),
    ]
    figure, grid = panels(len(series), 2.0)
    for axes, (name, values, limits) in zip(grid, series, strict=True):
        plot_steps(axes, values, color=BLUE, label="run")
        _mark(axes, limits, "limit", color=RED)
        axes.set_title(name, loc="left")
    for axes, setpoints in zip(grid, history.references.T, strict=False):
        plot_steps(axes, setpoints, color=GREY, linestyle=":", label="setpoint")
    return add_legend(figure)


def innovations(run: Run) -> Figure:
    assert isinstance(run.mpc, LoopController) and isinstance(run.history, LoopHistory)
    sensors = loop_of(run.mpc).plant.sensors
    figure, grid = panels(len(sensors), 2.2)
    for index, (axes, name) in enumerate(zip(grid, sensors, strict=True)):
        plot_steps(axes, run.history.innovations[:, index], color=BLUE, label="innovation")
        _mark(axes, np.array(run.mpc.disturbance.bounding_box)[:, index], "noise set", color=RED)
        if run.initial is not None:
            before = np.array(run.initial.disturbance.bounding_box)[:, index]
            _mark(axes, before, "noise set at first", color=GREY, linestyle="--")
        axes.set_title(name, loc="left")
    return add_legend(figure)


def _mark(axes: Axes, levels: ArrayLike, label: str, **style: Any) -> None:
    for level in np.asarray(levels)[np.isfinite(levels)]:
        axes.axhline(level, linewidth=0.9, label=label, **style)
