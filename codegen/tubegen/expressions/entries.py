"""Arrays as users give them: of numbers, or with expressions among them.

CasADi is slow to import and most problems have no expression, so this module imports it only on finding one.
"""

import sys
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, Shape, as_array, as_floats, frozen
from tubegen.expressions.values import Entries, Parameter, Step


def holds_casadi(value: Any) -> bool:
    if "casadi" not in sys.modules:
        return False
    if isinstance(value, list | tuple):
        return any(map(holds_casadi, value))
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(holds_casadi, value.flat))
    return type(value).__module__.startswith("casadi")


def as_scalars(name: str, value: Any) -> Entries:
    if not holds_casadi(value):
        return as_floats(name, value)
    from tubegen.expressions.symbols import scalar_entries

    return scalar_entries(name, value)


def as_entries(
    name: str, value: Any, shape: Shape, meaning: str = "", infinite: bool = False
) -> tuple[Array, Entries]:
    """A block's checked value with its parameters at their defaults, and its entries as given."""
    if not holds_casadi(value):
        numbers = frozen(as_array(name, value, shape, meaning, infinite))
        return numbers, numbers
    from tubegen.expressions.symbols import evaluate

    entries = as_scalars(name, value)
    numbers = frozen(as_array(name, evaluate(name, entries), shape, meaning, infinite))
    return numbers, entries.reshape(numbers.shape)


def count_rows(name: str, matrix: Any, vector_name: str, vector: Any) -> int | None:
    """A flat `matrix` is one row or one column. The `vector`, with an entry for each row, tells which."""
    entries = as_scalars(name, matrix)
    count = as_scalars(vector_name, vector).size if entries.ndim == 1 else 0
    return count if count and count in (1, entries.size) else None


def symbolic_only(**blocks: Entries) -> dict[str, Entries]:
    return {name: entries for name, entries in blocks.items() if holds_casadi(entries)}


def parameters_of(name: str, blocks: Collection[Entries]) -> dict[str, Parameter]:
    """The parameters that the blocks depend on, in the order of their names."""
    if not blocks:
        return {}
    from tubegen.expressions.symbols import parameters_in

    return parameters_in(name, blocks)


def declared(name: str, value: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Parameter:
    from tubegen.expressions.symbols import declare

    return declare(name, value, lower, upper)


def recorded(blocks: Mapping[str, Entries], parameters: Mapping[str, Parameter]) -> dict[str, list[Step]]:
    if not blocks:
        return {}
    from tubegen.expressions.tape import record

    return {name: record(entries, parameters) for name, entries in blocks.items()}


def replayed(steps: list[Step], parameters: Mapping[str, Parameter], shape: tuple[int, ...]) -> Entries:
    from tubegen.expressions.tape import replay

    return replay(steps, parameters, shape)
