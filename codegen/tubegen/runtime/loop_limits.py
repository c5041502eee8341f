"""A loop's limits as the C lists them: outputs' lower and upper, inputs' lower and upper, and moves."""

import numpy as np

from tubegen.arrays import Array


def split_limits(listed: Array, outputs: int) -> dict[str, Array]:
    """By the arguments of `set_limits`."""
    output, rest = np.split(listed, [2 * outputs])
    by_input = rest.reshape(3, -1)
    return {"output": output.reshape(2, -1), "input": by_input[:2], "move": by_input[2]}


def inside_limits(listed: Array, outputs: int, is_single: bool) -> Array:
    """The nearest limits of the precision that are no wider, unless none lies between two."""
    if not is_single:
        return listed
    parts = split_limits(listed, outputs)
    pairs = [_inward(parts[kind]) for kind in ("output", "input")]
    return np.concatenate([*pairs[0], *pairs[1], _inward(np.array([-parts["move"], parts["move"]]))[1]])


def _inward(pair: Array) -> Array:
    largest, inward = np.finfo(np.float32).max, np.array([[1], [-1]], np.float32)
    near = np.clip(pair, -largest, largest).astype(np.float32)
    inside = np.where(inward * near < inward * pair, np.nextafter(near, inward * largest), near)
    return np.where(np.isinf(pair), pair, np.where(inside[0] <= inside[1], inside, near))
