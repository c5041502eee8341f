"""The user's own parameters, and CasADi expressions of them."""

import re
from collections.abc import Iterable
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_array, as_floats, as_range, frozen
from tubegen.errors import ArgumentError
from tubegen.expressions.values import Entries, Parameter

# A CasADi symbol cannot carry attributes. An entry keeps its symbol alive, so no key is ever reused.
_BY_SYMBOL: dict[int, Parameter] = {}


def weighted_squares(rows: Array, weights: ca.SX) -> ca.SX:
    """The matrix of `sum(weights * (rows z)^2)`."""
    sparse = ca.sparsify(ca.DM(rows))
    return sparse.T @ ca.diag(weights) @ sparse


def declare(name: str, value: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Parameter:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,63}", name):
        raise ArgumentError(f"parameter name {name!r:.80} must be a letter, then letters, digits or _")
    numbers = as_floats(name, value)
    if numbers.ndim > 2 or numbers.size == 0:
        raise ArgumentError(f"{name} has shape {numbers.shape}; give a number, a vector or a matrix")
    as_array(name, numbers, numbers.shape)
    low, high = as_range(name, (lower, upper), numbers)
    declared = Parameter(name, frozen(numbers), frozen(low), frozen(high), ca.SX.sym(name, numbers.size))
    _BY_SYMBOL.update({symbol.element_hash(): declared for symbol in declared.symbols.elements()})
    return declared


def scalar_entries(name: str, value: Any) -> Entries:
    """A CasADi matrix, or nested lists of numbers and expressions, as an array of scalars."""
    if isinstance(value, ca.MX):
        raise ArgumentError(f"{name} is an MX expression; write it with symbols from tubegen.parameter")
    if isinstance(value, ca.SX | ca.DM):
        return from_column(ca.vec(ca.SX(value).T), () if value.is_scalar() else value.shape)
    if isinstance(value, np.ndarray):  # the rows of a numpy.matrix are matrices again
        return scalar_entries(name, value.tolist())
    if not isinstance(value, list | tuple):
        return as_floats(name, value).astype(object)
    rows = [scalar_entries(name, row) for row in value]
    if any(row.ndim == 0 for row in rows):  # plain numbers may stand beside arrays of one number
        rows = [row.reshape(()) if row.size == 1 else row for row in rows]
    if len({row.shape for row in rows}) != 1:
        raise ArgumentError(f"{name} must have rows of equal length")
    return np.stack(rows)


def from_column(column: ca.SX, shape: tuple[int, ...]) -> Entries:
    entries = np.empty(column.numel(), dtype=object)
    for index, entry in enumerate(ca.densify(column).elements()):
        entries[index] = float(entry) if entry.is_constant() else entry
    return entries.reshape(shape)


def as_column(entries: Entries) -> ca.SX:
    """The entries, row after row."""
    if entries.dtype != object:
        return ca.SX(ca.DM(entries.ravel()))
    return ca.SX(ca.vertcat(*entries.flat))


def stacked_symbols(parameters: Iterable[Parameter]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *(declared.symbols for declared in parameters))


def parameters_in(name: str, blocks: Iterable[Entries]) -> dict[str, Parameter]:
    found: dict[str, Parameter] = {}
    for symbol in ca.symvar(ca.vertcat(ca.SX(0, 1), *map(as_column, blocks))):
        declared = _BY_SYMBOL.get(symbol.element_hash())
        if declared is None:
            raise ArgumentError(f"{name} depends on the symbol {symbol}; make it with tubegen.parameter")
        if found.setdefault(declared.name, declared) is not declared:
            raise ArgumentError(f"two parameters are named {declared.name!r}; make it once, or rename one")
    return dict(sorted(found.items()))


def at_defaults(column: ca.SX, parameters: Iterable[Parameter]) -> ca.SX:
    for declared in parameters:
        column = ca.substitute(column, declared.symbols, as_column(declared.value))
    return column


def evaluate(name: str, entries: Entries) -> Array:
    constant = at_defaults(as_column(entries), parameters_in(name, [entries]).values())
    return np.asarray(ca.evalf(constant).full().reshape(entries.shape))
