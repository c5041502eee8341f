"""What every kind of log becomes: a header, and the cells below it in batches of rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias
from warnings import warn

import numpy as np
from numpy.typing import NDArray

from tubegen.files.log_header import Header

# The first batch has this many rows, or all. They decide what each column is for.
PREVIEW_ROWS = 1000

Mask: TypeAlias = NDArray[np.bool_]
# Text, or an array of numbers or of NumPy's times.
Cells: TypeAlias = Sequence[str] | NDArray[Any]


class Batch(NamedTuple):
    lines: NDArray[np.int64]
    cells: Callable[[int], Cells]  # of a column
    # For each row, the line of the last header above it, and of the last blank row or comment.
    last_header: NDArray[np.int32]
    last_blank: NDArray[np.int32]


@dataclass
class Remarks:
    """What the user is told: how the log was read, and what may have changed its numbers."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        """To follow a line on what was read."""
        warned = (f". Warning: {text}" for text in self.warnings)
        return "".join([*(f"; {text}" for text in self.notes), *warned])

    def warn(self) -> None:
        """From a public function, to its caller."""
        for text in self.warnings:
            warn(f"log: {text}", stacklevel=3)


@dataclass
class Sheet:
    header: Header
    columns: list[int]  # of each signal or, in long form, of all their values
    tag_column: int | None  # in long form, it says which signal a row holds
    batches: Iterator[Batch] = field(default_factory=lambda: iter(()))
    units: dict[int, str] = field(default_factory=dict)  # by column, from a row of their own
    arrival_column: int | None = None  # when a serial monitor received each line
    unused_tags: list[str] = field(default_factory=list)
    remarks: Remarks = field(default_factory=Remarks)

    @property
    def unused(self) -> list[str]:
        return self.header.unused + self.unused_tags
