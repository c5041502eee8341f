"""Sparse discrete state-space models of parts that tap one shared delay line for each input."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from tubegen.arrays import Array
from tubegen.loops.sparsity import UNDERFLOW, Indices, balance, paths
from tubegen.problem.models import zero_order_hold


@dataclass(frozen=True, eq=False)
class Part:
    """`x+ = A x + sum_t B[t] u[k - t]` and `y = C x + sum_t D[t] u[k - t]`."""

    A: Array
    B: Array
    C: Array
    D: Array


def sample(A: Array, B: Array, C: Array, D: Array, step: float, delays: Array) -> Part:
    """A continuous model's exact samples, with each held input late by its number of steps in `delays`."""
    taps = math.ceil(delays.max()) + 1
    drive, direct = np.zeros((taps, *B.shape)), np.zeros((taps, *D.shape))
    transition, whole_step = _hold(A, B, step)
    for j, delay in enumerate(delays):
        tap = math.floor(delay)
        direct[math.ceil(delay), :, j] = D[:, j]
        if delay == tap:
            drive[tap, :, j] = whole_step[:, j]
        else:
            # The older input acts for the first part of the step, and the newer for the rest.
            rest, newer = _hold(A, B[:, [j]], (tap + 1 - delay) * step)
            _, older = _hold(A, B[:, [j]], (delay - tap) * step)
            drive[tap, :, j], drive[tap + 1, :, j] = newer[:, 0], rest @ older[:, 0]
    return Part(transition, drive, C, direct)


def _hold(A: Array, B: Array, time: float) -> tuple[Array, Array]:
    if not len(A):
        return A, B
    balanced, units = balance(A)
    drive = B / units[:, None]
    sizes = np.where(drive.any(axis=0), np.abs(drive).max(axis=0) * time, 1.0)
    held = zero_order_hold(balanced, drive / sizes, None, time)
    # The exponential leaves rounding where no path leads, and on the poles of first-order lags.
    reach = paths(A)
    transition = held["A"] * reach
    alone = np.flatnonzero((reach & reach.T).sum(axis=0) == 1)
    transition[alone, alone] = np.exp(time * A[alone, alone])
    transition[np.abs(transition) < UNDERFLOW] = 0.0
    return units[:, None] * transition / units, units[:, None] * held["B"] * sizes * (reach @ (B != 0))


def delay(part: Part, delays: Array) -> Part:
    """`part` with each input late by its number of steps, interpolating between samples."""

    def late(taps: Array) -> Array:
        moved = np.zeros((len(taps) + math.ceil(delays.max()), *taps.shape[1:]))
        for j, steps in enumerate(delays):
            fraction = steps % 1
            for first, share in ((math.floor(steps), 1 - fraction), (math.ceil(steps), fraction)):
                moved[first : first + len(taps), :, j] += share * taps[:, :, j]
        return moved

    return replace(part, B=late(part.B), D=late(part.D))


def place(part: Part, outputs: Sequence[int], inputs: Sequence[int], shape: tuple[int, int]) -> Part:
    """`part` among the outputs and inputs of a larger model."""
    rows, columns = np.eye(shape[0])[:, outputs], np.eye(shape[1])[list(inputs)]
    return Part(part.A, part.B @ columns, rows @ part.C, rows @ part.D @ columns)


def add(parts: Sequence[Part]) -> Part:
    taps = max(len(part.B) for part in parts)

    def padded(array: Array) -> Array:
        return np.pad(array, [(0, taps - len(array)), (0, 0), (0, 0)])

    return Part(
        scipy.linalg.block_diag(*(part.A for part in parts)),
        np.concatenate([padded(part.B) for part in parts], axis=1),
        np.hstack([part.C for part in parts]),
        sum((padded(part.D) for part in parts[1:]), padded(parts[0].D)),
    )


def line_lengths(part: Part) -> Indices:
    """The last tap of each input that is in use."""
    return last_taps(np.hstack([part.B, part.D]))


def last_taps(taps: Array) -> Indices:
    return np.asarray((taps.any(axis=1) * np.arange(len(taps))[:, None]).max(axis=0))


def with_lines(part: Part) -> tuple[Array, Array, Array]:
    """`A`, `B` and `C` over the part's states and then each input's past values, newest first."""
    lengths, own = line_lengths(part), len(part.A)
    added = int(lengths.sum())
    A = np.pad(part.A, (0, added))
    B = np.pad(part.B[0], [(0, added), (0, 0)])
    C = np.pad(part.C, [(0, 0), (0, added)])
    start = own
    for j, length in enumerate(lengths):
        if length:
            line = slice(start, start + length)
            B[start, j] = 1.0
            A[line, line] = np.eye(length, k=-1)
            A[:own, line] = part.B[1 : length + 1, :, j].T
            C[:, line] = part.D[1 : length + 1, :, j].T
            start += length
    return A, B, C
