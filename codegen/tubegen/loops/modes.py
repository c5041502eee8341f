"""The test that a plant can be controlled from its sensors at all."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.problem import control


def require_modes_in_hand(
    A: Array, B: Array, C: Array, inputs: Sequence[str], outputs: Sequence[str], sensed: list[int]
) -> None:
    """Every mode that does not decay must be seen by a sensor and moved by an input."""
    if unseen := control.unreached_mode(A.T, C[sensed].T):
        mode, shape = unseen
        moved = _showing(C, shape, outputs)
        cure = f"put a sensor on {' or '.join(moved)}" if moved else "take it out of the model"
        raise ArgumentError(
            f"the plant is not detectable: its mode at {mode} does not decay, and does not show in "
            f"{', '.join(outputs[i] for i in sensed)}; {cure}"
        )
    if unreached := control.unreached_mode(A, B):
        mode, combination = unreached
        moved = _showing(C, combination.conj(), outputs) or list(outputs)
        raise ArgumentError(
            f"the plant cannot be stabilised: its mode at {mode} does not decay and moves "
            f"{', '.join(moved)}, but is not reachable from {', '.join(inputs)}; add an input that "
            "drives it, or take it out of the model and state it as a measured disturbance"
        )


def _showing(rows: Array, shape: Any, names: Sequence[str]) -> list[str]:
    sizes = np.abs(rows) @ np.abs(shape) + 1e-3 * np.abs(rows).max(axis=1) * np.abs(shape).max()
    return [
        name for name, shown, size in zip(names, rows @ shape, sizes, strict=True) if abs(shown) > 1e-6 * size
    ]
