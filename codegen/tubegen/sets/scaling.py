"""Units in which the entries of a matrix are of like size."""

import numpy as np

from tubegen.arrays import Array


def equilibrated(matrix: Array) -> tuple[Array, Array]:
    """Factors for the rows and for the columns, by Ruiz's method, which rounding noise cannot mislead."""
    table, divisors = np.abs(matrix), [np.ones(count) for count in matrix.shape]
    for axis in (1, 0) * 12:
        largest = table.max(axis=axis, initial=0.0)
        divisor = np.sqrt(np.where(largest > 0, largest, 1.0))
        table, divisors[1 - axis] = table / np.expand_dims(divisor, axis), divisors[1 - axis] * divisor
    return 1 / divisors[0], 1 / divisors[1]
