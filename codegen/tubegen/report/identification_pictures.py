"""The pictures of an identified plant, along its log."""

import numpy as np
from matplotlib.figure import Figure

from tubegen.arrays import Array
from tubegen.identification.findings import LOOK_AHEADS
from tubegen.identification.responses import step_responses
from tubegen.identification.result import Identification
from tubegen.report.canvas import BLUE, GREY, RED, add_legend, panels, plot_steps

_AHEAD = 10
_MOST_POINTS = 500


def predictions(found: Identification) -> Figure:
    """Each output with its held-out prediction, and then the inputs and the measured disturbances."""
    logged, errors = found.trace.logged, found.trace.held_out[LOOK_AHEADS.index(_AHEAD)]
    figure, grid = panels(logged.signals.shape[1], 2.2)
    for axes, name, values in zip(grid, found.roles.as_fitted, logged.signals.T, strict=True):
        plot_steps(axes, values, color=GREY, label="log")
        axes.set_title(name, loc="left")
    for axes, values in zip(grid, (logged.readings - errors).T, strict=False):
        plot_steps(axes, values, color=BLUE, label=f"predicted {_AHEAD} steps before")
    return add_legend(figure)


def responses(found: Identification) -> Figure:
    plant, paths = found.plant, step_responses(found.plant, len(found.trace.logged))
    steps = np.arange(0, len(paths), -(-len(paths) // _MOST_POINTS))
    titles = [f"{driver} to {name}" for name in plant.outputs for driver in plant.inputs + plant.measured]
    figure, grid = panels(len(titles), 2.0)
    for axes, title, path in zip(grid, titles, paths[steps].reshape(len(steps), -1).T, strict=True):
        axes.plot(plant.sampling_time * steps, path, color=BLUE, linewidth=0.9)
        axes.set_title(title, loc="left")
        axes.set_xlabel("time")
    return figure


def residuals(found: Identification) -> Figure:
    """For each output, its one-step errors along the log, and their histogram."""
    figure, grid = panels(2 * len(found.fits), 2.2)
    for index, (name, fit) in enumerate(found.fits.items()):
        along, spread = grid[2 * index : 2 * index + 2]
        errors: Array = found.trace.held_out[0, :, index]
        plot_steps(along, errors, color=BLUE, label="held-out error")
        spread.hist(errors[~np.isnan(errors)], bins=50, range=fit.noise, color=BLUE)
        for side, sample in zip(fit.noise, fit.deciding, strict=True):
            along.axhline(side, color=RED, linewidth=0.9, label="noise set")
            spread.axvline(side, color=RED, linewidth=0.9)
            row = np.argmax(found.trace.lines == sample.line)
            along.plot(row, sample.error, "o", color=RED, fillstyle="none", label="decides the set")
        along.set_title(name, loc="left")
        spread.set_xlabel("one-step error")
    return add_legend(figure)
