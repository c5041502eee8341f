"""The values that expressions are made of. They need no CasADi to be named."""

from dataclasses import dataclass
from typing import Any, TypeAlias

from numpy.typing import NDArray

from tubegen.arrays import Array

# Each entry is a float or a scalar CasADi expression.
Entries: TypeAlias = NDArray[Any]
# An expression that is stored. See `tape.steps_of`.
Step: TypeAlias = list[Any]


@dataclass(frozen=True, eq=False)
class Parameter:
    name: str
    value: Array
    lower: Array
    upper: Array
    symbols: Any  # a CasADi column, with the entries row after row

    @property
    def shaped(self) -> Any:
        """The symbols in the shape of the value."""
        return self.symbols[:] if self.value.ndim < 2 else self.symbols.reshape(self.value.shape[::-1]).T
