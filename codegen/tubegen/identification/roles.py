"""Which signals are inputs, outputs and measured disturbances."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.files.log_header import is_column_number


@dataclass(frozen=True)
class Roles:
    inputs: list[str]
    outputs: list[str]
    measured: list[str]

    def __post_init__(self) -> None:
        for argument, names in (("inputs", self.inputs), ("outputs", self.outputs)):
            if not names:
                raise ArgumentError(f"{argument} is empty; give at least one column, by header or by number")

    @property
    def as_read(self) -> list[str]:
        return self.inputs + self.outputs + self.measured

    @property
    def as_fitted(self) -> list[str]:
        return self.outputs + self.inputs + self.measured

    def named_after(self, names: Sequence[str]) -> "Roles":
        """With the names that the log gave. A column that has only a number is named by its role."""
        remaining = iter(names)

        def take(letter: str, count: int) -> list[str]:
            found = [next(remaining) for _ in range(count)]
            return [f"{letter}{i}" if is_column_number(name) else name for i, name in enumerate(found, 1)]

        roles = Roles(
            take("u", len(self.inputs)), take("y", len(self.outputs)), take("d", len(self.measured))
        )
        for name in roles.as_read:
            if roles.as_read.count(name) > 1:
                raise ArgumentError(f"{name!r} would name two signals; give one another name with columns")
        return roles

    def split(self, values: Array) -> list[Array]:
        """The outputs', the inputs' and the measured disturbances' parts of values in the fitted order."""
        return np.split(values, np.cumsum([len(self.outputs), len(self.inputs)]), axis=-1)
