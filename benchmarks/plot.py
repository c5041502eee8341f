"""The picture of the solve times."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from tubegen.bench.tables import figure

_COLOURS = {"tubegen": "#1f5fa8", "tubegen, portable": "#8fb8e0", "DAQP": "#d9822b"}


def solve_times(panels: Mapping[str, Mapping[str, Mapping[str, float]]]) -> Figure:
    """`panels[title][solver][problem]` is a time in microseconds."""
    picture = Figure(figsize=(10, 4), layout="constrained")
    all_axes = picture.subplots(1, len(panels), sharex=True, sharey=True)
    for axes, (title, solvers) in zip(all_axes, panels.items(), strict=True):
        for index, (solver, times) in enumerate(solvers.items()):
            places = np.arange(len(times)) + 0.27 * (index - (len(solvers) - 1) / 2)
            bars = axes.barh(
                places, list(times.values()), 0.25, label=solver, color=_COLOURS[solver], log=True
            )
            axes.bar_label(bars, fmt=figure, padding=2, fontsize=7)
            axes.set_yticks(range(len(times)), list(times))
        axes.set(title=title, xlabel="µs a solve")
        axes.margins(x=0.15)
        axes.spines[["top", "right"]].set_visible(False)
    all_axes[0].invert_yaxis()
    picture.legend(
        *all_axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return picture
