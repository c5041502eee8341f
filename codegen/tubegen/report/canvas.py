"""Grids of panels, and their way into a page."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tubegen.arrays import Array

BLUE, RED, GREY, YELLOW, CYAN = "#1f5fa8", "#c0392b", "#666666", "#f2c500", "#bfe9ec"
_MOST_POINTS = 2000


@contextmanager
def drawing() -> Iterator[None]:
    """Names stay text, which the browser sets in a font that has their letters."""
    style: Any = {"text.parse_math": False, "text.usetex": False, "svg.fonttype": "none", "font.size": 9}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def panels(count: int, height: float) -> tuple[Figure, list[Axes]]:
    columns = 2 if count > 1 else 1
    rows = -(-count // columns)
    figure = Figure(figsize=(10, rows * height + 0.3), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def plot_steps(axes: Axes, values: Array, **style: Any) -> None:
    """A long series keeps the least and the greatest of each stretch, so that no peak is lost."""
    steps = np.arange(len(values))
    if len(values) > _MOST_POINTS:
        starts = np.linspace(0, len(values), _MOST_POINTS // 2, endpoint=False).astype(int)
        extremes = np.column_stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)])
        steps, values = np.repeat(starts, 2), extremes.ravel()
    axes.plot(steps, values, linewidth=0.9, marker="." if len(steps) == 1 else "", **style)
    axes.set_xlabel("step")


def add_legend(figure: Figure) -> Figure:
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(list(entries.values()), list(entries), loc="outside upper center", ncols=6, frameon=False)
    return figure


def as_data_address(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", dpi=150, metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"
