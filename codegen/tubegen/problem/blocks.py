"""The names of a problem's blocks, and their values as numbers or as expressions."""

import sys
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from tubegen.arrays import Array, Shape, as_array, frozen

COST_BLOCKS = ("initial_hessian", "initial_gradient", "initial_offset", "h", "p", "H", "P")
DISTURBANCE_BLOCKS = ("M", "m", "vertices")
BLOCKS = (*COST_BLOCKS, "A", "B", "b", "K", "c", *DISTURBANCE_BLOCKS)
SYMMETRIC_BLOCKS = ("H", "P", "initial_hessian")

# Each entry is a float or a scalar CasADi expression.
Entries: TypeAlias = NDArray[Any]


def holds_casadi(value: Any) -> bool:
    if "casadi" not in sys.modules:
        return False
    if isinstance(value, list | tuple):
        return any(map(holds_casadi, value))
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(holds_casadi, value.flat))
    return type(value).__module__.startswith("casadi")


def as_entries(
    name: str, value: Any, shape: Shape, meaning: str = "", infinite: bool = False
) -> tuple[Array, Entries]:
    """A block's checked value with its parameters at their defaults, and its entries as given."""
    if not holds_casadi(value):
        numbers = frozen(as_array(name, value, shape, meaning, infinite))
        return numbers, numbers
    from tubegen.problem import parameters

    entries = parameters.scalar_entries(name, value)
    if entries.ndim > len(shape) and entries.size == max(entries.shape):  # CasADi's vectors are columns
        entries = entries.reshape(-1 if shape or entries.size > 1 else ())
    numbers = frozen(as_array(name, parameters.evaluate(name, entries), shape, meaning, infinite))
    return numbers, entries.reshape(numbers.shape)


def symbolic_only(**blocks: Entries) -> dict[str, Entries]:
    return {name: entries for name, entries in blocks.items() if holds_casadi(entries)}
