"""Sets over named signals."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.problem.signals import Signals, as_sizes
from tubegen.sets.polytope import Polytope


def as_noise_set(
    argument: str, value: Polytope | Signals | None, names: Sequence[str], middle: Array | float = 0.0
) -> Polytope | None:
    """A bounded set, or the half-widths of a box around `middle`. One interval stands for each signal."""
    if value is None:
        return None
    if not names:
        raise ArgumentError(
            f"{argument} is given, but the plant has no such signal; leave it out, "
            "or add a measured disturbance"
        )
    if not isinstance(value, Polytope):
        try:
            half_widths = as_sizes(argument, value, names)
        except ArgumentError as error:
            raise ArgumentError(
                f"{error}. Numbers are half-widths; a range is Polytope.box(lower, upper) or, "
                "in a file, a table with lower and upper"
            ) from None
        return Polytope.box(middle - half_widths, middle + half_widths)
    if value.dimension not in (1, len(names)):
        raise ArgumentError(
            f"{argument} has {value.dimension} dimensions; give it one for each of: {', '.join(names)}"
        )
    lower, upper = (np.broadcast_to(corner, len(names)) for corner in value.bounding_box)
    if (lower > upper).any():
        raise ArgumentError(f"{argument} is empty; raise m, or check the signs in M")
    for axis in np.flatnonzero(np.isinf(upper - lower)).tolist():
        raise ArgumentError(f"{argument} does not bound {names[axis]}; add a row to M that does")
    return Polytope.box(lower, upper) if value.dimension == 1 else value


def box_around(samples: Array) -> Polytope:
    """It holds zero too."""
    return Polytope.box(samples.min(axis=0, initial=0.0), samples.max(axis=0, initial=0.0))


def half_widths(bounded: Polytope) -> Array:
    lower, upper = bounded.bounding_box
    return (upper - lower) / 2


def side_by_side(first: Polytope, second: Polytope) -> Polytope:
    """The pairs of a point of each. Two boxes give a box."""
    if first.is_box and second.is_box:
        return Polytope.box(*np.hstack([first.bounding_box, second.bounding_box]))
    return Polytope(scipy.linalg.block_diag(first.M, second.M), np.concatenate([first.m, second.m]))


def shifted(bounded: Polytope, shift: Array) -> Polytope:
    return Polytope(bounded.M, bounded.m + bounded.M @ shift)


def inner_point(bounded: Polytope) -> Array:
    farthest, axes = bounded.farthest_point_function(), np.eye(bounded.dimension)
    points = bounded.bounding_box if bounded.is_box else [farthest(axis) for axis in (*axes, *-axes)]
    return np.asarray(np.mean(points, axis=0))
