"""What `tubegen demo` runs and draws."""

from typing import Any, NamedTuple

from matplotlib.figure import Figure


class Demo(NamedTuple):
    data: dict[str, Any]
    text: str
    figures: dict[str, Figure]
