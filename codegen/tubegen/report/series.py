"""The pictures of a run against time."""

import numpy as np
from matplotlib.figure import Figure

from tubegen.arrays import Array
from tubegen.names import shown
from tubegen.report.canvas import BLUE, GREY, RED, add_legend, panels, plot_steps
from tubegen.report.run import Run

_MOST_MIXED_ROWS = 8
_MOST_BLOCKS, _MOST_ENTRIES = 8, 12


def trajectories(run: Run) -> Figure:
    """Each state and action between its bounds, and then the other constraints that came closest."""
    problem, history = run.mpc.problem, run.history
    constraints, names = problem.constraints, problem.state_names + problem.action_names
    rows = constraints.rows
    values = constraints.excesses(history.states, history.actions, history.next_states)
    terms = np.count_nonzero(rows, axis=1)
    mixed = sorted(np.flatnonzero(terms > 1), key=lambda i: -values[:, i].max() / np.abs(rows[i]).max())
    mixed = mixed[:_MOST_MIXED_ROWS]
    series = [*np.vstack([history.states, history.next_states[-1:]]).T, *history.actions.T]

    figure, grid = panels(len(names) + len(mixed), 2.0)
    for index, (axes, name) in enumerate(zip(grid, names, strict=False)):
        plot_steps(axes, series[index], color=BLUE, label="run")
        plot_steps(axes, history.references[:, index], color=GREY, linestyle=":", label="reference")
        for row in np.flatnonzero((terms == 1) & (rows[:, index] != 0)):
            axes.axhline(-constraints.c[row] / rows[row, index], color=RED, linewidth=0.9, label="limit")
        axes.set_title(name, loc="left")
    for axes, row in zip(grid[len(names) :], mixed, strict=True):
        plot_steps(axes, values[:, row] - constraints.c[row], color=BLUE)
        axes.axhline(-constraints.c[row], color=RED, linewidth=0.9, label="limit")
        axes.set_title(shown(constraints.names[row]), loc="left")
    return add_legend(figure)


def learning_curves(run: Run) -> Figure:
    history = run.history
    curves = {"cost": history.costs}
    if np.isfinite(history.td_errors).any():
        curves["size of the temporal-difference error"] = np.abs(history.td_errors)
    blocks = {name: values.reshape(len(values), -1) for name, values in history.parameters.items()}
    moved = [(name, values) for name, values in blocks.items() if np.ptp(values, axis=0).any()][:_MOST_BLOCKS]

    figure, grid = panels(bool(run.tuning_costs) + len(curves) + len(moved), 2.2)
    remaining = iter(grid)
    if run.tuning_costs:
        axes = next(remaining)
        axes.plot(list(run.tuning_costs), list(run.tuning_costs.values()), ".-", color=BLUE)
        axes.set_xlabel("iteration")
        axes.set_title("mean cost on the model, while tuning", loc="left")
    for (title, values), axes in zip(curves.items(), remaining, strict=False):
        plot_steps(axes, values, color="#b9cde5", label="each step")
        plot_steps(axes, _moving_mean(values), color=BLUE, label="moving mean")
        # A start far from the reference would flatten the rest.
        if np.nanmin(values) >= 0 and np.nanmax(values) > 30 * np.nanmedian(values) > 0:
            axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.nanmedian(values))))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.set_ylim(bottom=0)
        axes.set_title(title, loc="left")
    for (name, values), axes in zip(moved, remaining, strict=True):
        for entry in np.argsort(-np.ptp(values, axis=0))[:_MOST_ENTRIES]:
            plot_steps(axes, values[:, entry])
        which = (
            "entries" if values.shape[1] <= _MOST_ENTRIES else f"the {_MOST_ENTRIES} entries that moved most"
        )
        axes.set_title(f"{name}: {which}", loc="left")
    return add_legend(figure)


def timing(run: Run) -> Figure:
    microseconds = np.maximum(1e6 * run.history.seconds, 0.01)
    figure, (by_step, spread) = panels(2, 2.2)
    plot_steps(by_step, microseconds, color=BLUE)
    by_step.set(yscale="log", ylabel="microseconds")
    edges = np.geomspace(microseconds.min() / 1.1, microseconds.max() * 1.1, 50)
    spread.hist(microseconds, edges.tolist(), color=BLUE)
    spread.set(xscale="log", xlabel="microseconds", ylabel="steps")
    for axis in (by_step.yaxis, spread.xaxis):  # the default labels of a log scale are mathematics
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("{x:g}" if np.ptp(np.log10(edges)) < 1 else "")
    return figure


def _moving_mean(values: Array) -> Array:
    """Over the last twentieth of the run, and without the steps that have no value."""
    width, known = max(len(values) // 20, 1), np.isfinite(values)
    sums, counts = (
        np.cumsum(np.concatenate([np.zeros(width), part])) for part in (np.where(known, values, 0), known)
    )
    count = counts[width:] - counts[:-width]
    return np.where(count > 0, (sums[width:] - sums[:-width]) / np.maximum(count, 1), np.nan)
