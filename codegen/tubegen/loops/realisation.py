"""Sparse discrete state-space models of parts that tap one shared delay line for each input."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.sparse import csgraph

from tubegen.arrays import Array
from tubegen.problem.models import zero_order_hold

Numbers: TypeAlias = NDArray[Any]  # real or complex
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

ROUNDING = 1e-12
# A mode that is reached or seen this faintly is out of reach of single precision too.
_FAINT = 1e-7
_CANCELLED = 1e-10
_SAME_POLE = 1e-8
_LASTING = 1 - 1e-9
_MOST_REPEATS = 6
# Smaller numbers, and their products, are subnormal in single precision.
_UNDERFLOW = 1e-30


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
    balanced, units = _balance(A)
    drive = B / units[:, None]
    sizes = np.where(drive.any(axis=0), np.abs(drive).max(axis=0) * time, 1.0)
    held = zero_order_hold(balanced, drive / sizes, None, time)
    # The exponential leaves rounding where no path leads, and on the poles of first-order lags.
    reach = paths(A)
    transition = held["A"] * reach
    alone = np.flatnonzero((reach & reach.T).sum(axis=0) == 1)
    transition[alone, alone] = np.exp(time * A[alone, alone])
    transition[np.abs(transition) < _UNDERFLOW] = 0.0
    return units[:, None] * transition / units, units[:, None] * held["B"] * sizes * (reach @ (B != 0))


def _balance(A: Array) -> tuple[Array, Array]:
    """`A` in better units for its states, and those units, which are powers of two."""
    units = np.ones(len(A))
    # Only loops have a balance. Along a chain, the units would run away.
    for states in _components(A, "strong"):
        loop = A[np.ix_(states, states)] * (1 - np.eye(len(states)))
        _, (units[states], _) = scipy.linalg.matrix_balance(loop, permute=False, separate=True)
    return A * units / units[:, None], units


def paths(A: Array) -> Mask:
    """Whether state `j` can ever affect state `i`, by the pattern of zeros alone."""
    return np.asarray(np.isfinite(csgraph.shortest_path(A != 0, unweighted=True)))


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
    return _last_taps(np.hstack([part.B, part.D]))


def _last_taps(taps: Array) -> Indices:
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


def without_unseen(part: Part) -> Part:
    """`part` without the modes that do not decay and that no output shows."""
    hidden, pivots = _hidden_modes(part.A, part.C[None])
    kept = np.setdiff1d(np.arange(len(part.A)), pivots)
    shares = hidden[:, kept].T
    return Part(
        _difference(part.A[np.ix_(kept, kept)], shares, part.A[np.ix_(pivots, kept)]),
        _difference(part.B[:, kept], shares, part.B[:, pivots]),
        part.C[:, kept],
        part.D,
    )


def without_unreached(part: Part, dead_steps: Indices) -> Part:
    """`part` without the modes that do not decay and that no input moves.

    Some states become sums of others. So that this does not leak rounding into a pair's `dead_steps`, all of
    them are first made to wait for the longest of these.
    """
    hidden, pivots = _hidden_modes(part.A.T, part.B.transpose(0, 2, 1))
    if not len(hidden):
        return part
    tied = hidden != 0
    for states in _components((part.A != 0) | (tied.T @ tied)):
        if tied[:, states].any():
            waits = dead_steps[part.C[:, states].any(axis=1)].max(axis=0, initial=0)
            part = _defer(part, states, np.maximum(waits, _last_taps(part.B[:, states])))
    kept = np.setdiff1d(np.arange(len(part.A)), pivots)
    shares = hidden[:, kept]
    return Part(
        _difference(part.A[np.ix_(kept, kept)], part.A[np.ix_(kept, pivots)], shares),
        part.B[:, kept],
        _difference(part.C[:, kept], part.C[:, pivots], shares),
        part.D,
    )


def _defer(part: Part, states: Indices, taps: Indices) -> Part:
    """The same response, with `states` driven by one late tap of each input. `D` takes over until then."""
    longer = [(0, max(0, taps.max() + 1 - len(part.B))), (0, 0), (0, 0)]
    A, B, C, D = part.A[np.ix_(states, states)], np.pad(part.B, longer), part.C, np.pad(part.D, longer)
    for j, last in enumerate(taps):
        for tap in range(last):
            drive = B[tap, states, j]
            D[tap + 1, :, j] += C[:, states] @ drive
            B[tap + 1, states, j] += _clean(A @ drive, _UNDERFLOW * np.abs(drive).max())
            B[tap, states, j] = 0.0
    return replace(part, B=B, D=D)


def _difference(base: Array, left: Array, right: Array) -> Array:
    """`base - left @ right`, with exact zeros where the terms cancel."""
    return _clean(base - left @ right, ROUNDING * np.abs(base))


def _clean(values: Numbers, noise: Array | float) -> Numbers:
    return np.where(np.abs(values) <= noise, 0, values)


def _components(links: Numbers, connection: str = "weak") -> list[Indices]:
    count, labels = csgraph.connected_components(links != 0, connection=connection)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _hidden_modes(A: Array, taps: Array) -> tuple[Array, Indices]:
    """Rows that span the lasting modes of `A` which `sum_t taps[t] x[k - t]` misses, and a pivot of each."""
    computed, poles = _poles(A)
    lasting = np.abs(poles) > _LASTING
    candidates = np.flatnonzero(lasting & (poles.imag >= 0))
    hidden = [np.zeros((0, len(A)))]
    for group in _components(np.abs(poles[candidates, None] - poles[candidates]) < _SAME_POLE):
        chosen = np.isin(np.arange(len(A)), candidates[group])
        pole = poles[chosen].mean()
        basis, chain = _eigenspace(A, computed, chosen, is_real=not pole.imag)
        found = _null_space(_sightings(taps, basis, chain, pole if pole.imag else pole.real)) @ basis.T
        hidden += [found.real, found.imag] if pole.imag else [found]
    # Removing a state of the mode's own loop, rather than a lag before or after it, keeps `A` sparse.
    owners = [states for states in _components(A, "strong") if lasting[states].any()]
    return _echelon(np.vstack(hidden), ROUNDING, np.concatenate([np.zeros(0, np.intp), *owners]))


def _poles(A: Array) -> tuple[Numbers, Numbers]:
    """The eigenvalues as computed, and with repeated ones rejoined, each at a state of its own loop."""
    computed, poles = np.zeros((2, len(A)), complex)
    for states in _components(A, "strong"):
        loop, _ = _balance(A[np.ix_(states, states)])
        computed[states] = np.linalg.eigvals(loop)
        poles[states] = rejoin(computed[states], float(np.abs(loop - np.eye(len(loop))).max()))
    return computed, poles


def rejoin(roots: Numbers, coupling: float | None = None) -> Numbers:
    """`roots`, with the ring into which rounding splits a repeated root replaced by its accurate centre."""
    joined = roots.astype(complex)
    left = np.arange(len(roots))
    while len(left):
        left = left[np.argsort(np.abs(roots[left] - roots[left[0]]), kind="stable")]
        for count in range(min(len(left), _MOST_REPEATS), 0, -1):
            ring = roots[left[:count]]
            centre = ring.mean()
            size = abs(centre) if coupling is None else coupling
            noise = ROUNDING * max(size, abs(centre)) * size ** np.arange(count)
            if (np.abs(np.poly(ring - centre)[1:]) <= noise).all():
                break
        joined[left[:count]] = centre.real if abs(centre.imag) <= noise[0] else centre
        left = left[count:]
    return joined if (joined.imag > 0).sum() == (joined.imag < 0).sum() else roots.astype(complex)


def _eigenspace(A: Array, computed: Numbers, chosen: Mask, is_real: bool) -> tuple[Numbers, Numbers]:
    """A basis for the modes of one pole, and the strictly triangular `chain` that `A - pole` is on it."""
    bases, chains = [], []
    for states in _components(A):
        if chosen[states].any():
            block, units = _balance(A[np.ix_(states, states)])
            vectors, chain = _block_eigenspace(block, computed[states], chosen[states], is_real)
            basis = np.zeros((len(A), len(chain)), vectors.dtype)
            basis[states] = units[:, None] * vectors
            bases.append(basis)
            chains.append(chain)
    return np.hstack(bases), scipy.linalg.block_diag(*chains)


def _block_eigenspace(A: Array, computed: Numbers, chosen: Mask, is_real: bool) -> tuple[Numbers, Numbers]:
    def is_chosen(real: complex, imaginary: float = 0.0) -> bool:
        return bool(chosen[np.abs(computed - real - 1j * imaginary).argmin()])

    form, vectors, count = scipy.linalg.schur(A, "real" if is_real else "complex", sort=is_chosen)
    basis, chain = vectors[:, :count], form[:count, :count]
    chain = chain - np.diag(chain).mean() * np.eye(count)
    # Schur vectors of a repeated pole have half the digits. Null vectors have them all.
    for first in range(count - 1):
        if chain[first:, first].any():
            turn = np.eye(count, dtype=chain.dtype)
            turn[first:, first:] = np.linalg.svd(chain[first:, first:])[2][::-1].conj().T
            basis, chain = basis @ turn, turn.conj().T @ chain @ turn
    # Without loops, small entries are products rather than what is left of a cancellation.
    noise = 0.0 if len(_components(A, "strong")) == len(A) else ROUNDING
    return _clean(basis, noise), _clean(np.triu(chain, 1), noise)


def _sightings(taps: Array, basis: Numbers, chain: Numbers, pole: complex) -> Numbers:
    """The observability matrix of the modes in `basis`, with exact zeros where its terms cancel."""
    back = np.linalg.inv(chain + pole * np.eye(len(chain)))
    seen, size = taps[-1] @ basis, np.abs(taps[-1]) @ np.abs(basis)
    for tap in taps[-2::-1]:
        seen, size = seen @ back + tap @ basis, size @ np.abs(back) + np.abs(tap) @ np.abs(basis)
    rows = [seen[:0]]
    while size.any():
        rows.append(_clean(seen, _CANCELLED * size))
        seen, size = seen @ chain, size @ np.abs(chain)
    return np.vstack(rows)


def _null_space(matrix: Numbers) -> Numbers:
    columns = np.arange(matrix.shape[1])
    rows, pivots = _echelon(matrix, _FAINT, columns)
    free = np.setdiff1d(columns, pivots)
    null = np.eye(len(columns), dtype=rows.dtype)[free]
    null[:, pivots] = -rows[:, free].T
    return null


def _echelon(matrix: Numbers, tolerance: float, allowed: Indices) -> tuple[Numbers, Indices]:
    """Rows of the same span that are the identity in some of the `allowed` columns, and those columns.

    Unlike the SVD, elimination keeps zeros and judges each entry against its own terms, in any units.
    """
    rows, sizes = matrix.copy(), np.abs(matrix)
    used: list[int] = []
    pivots: list[int] = []
    while True:
        # Among entries of a like size, prefer the one that has lost the fewest digits.
        merit = np.abs(rows[:, allowed])
        merit *= merit / np.where(merit > 0, sizes[:, allowed], 1.0)
        merit[used] = 0.0
        if not merit.any():
            return rows[used], np.array(pivots, np.intp)
        row, place = divmod(int(merit.argmax()), len(allowed))
        column = int(allowed[place])
        pivot = rows[row, column]
        rows[row], sizes[row] = rows[row] / pivot, sizes[row] / abs(pivot)
        change = np.outer(rows[:, column], rows[row])
        change[row] = 0
        sizes = np.maximum(sizes, np.abs(change))
        rows = _clean(rows - change, tolerance * sizes * (change != 0))
        used.append(row)
        pivots.append(column)


def cascade(numerator: Array, poles: Numbers, rest: float, step: float) -> tuple[Array, Array, Array, Array]:
    """`A`, `B`, `C` and the polynomial part of `numerator / prod(s - pole)`, as a chain of small sections.

    `rest` is an integrator's pole, 0 or 1. Sections have unit gain there, and the states have the output's
    unit. The slowest come last, which makes the divisions that give `C` stable.
    """
    sections = sorted(poles[poles.imag >= 0], key=lambda pole: -abs(pole - rest))
    A, C = rest * np.eye(len(poles)), np.zeros((1, len(poles)))
    B = np.zeros((len(poles), 1))
    layout, first, source, gain = [], 0, None, 1.0
    for pole in sections:
        rate = abs(pole - rest) or 1 / step
        last = first + (pole.imag > 0)
        if source is None:
            B[last] = rate
        else:
            A[last, source] = rate
        if last == first:
            A[first, first] = pole.real
        else:
            A[first, last], A[last, first], A[last, last] = rate, -rate, 2 * pole.real - rest
        gain *= rate ** (last - first + 1)
        layout.append((pole, first, rate, gain))
        source, first = first, last + 1
    for pole, first, rate, gain in reversed(layout):
        numerator, remainder = divide(numerator, pole)
        C[0, first] = np.polyval(remainder, rest) / gain
        if pole.imag:
            C[0, first + 1] = remainder[0] * rate / gain
    size = np.abs(C).max(initial=0.0) or 1.0
    return A, B * size, C / size, numerator


def divide(polynomial: Array, root: complex) -> tuple[Array, Array]:
    """The quotient and remainder by a real root's factor, or by that of a complex root and its conjugate."""
    factor = np.poly([root, root.conjugate()] if root.imag else [root]).real
    order = len(factor) - 1
    # NumPy's polydiv drops remainders below 1e-8, whatever the units.
    padded = np.pad(polynomial, (max(0, order + 1 - len(polynomial)), 0))
    for i in range(len(padded) - order):
        padded[i + 1 : i + 1 + order] -= padded[i] * factor[1:]
    return padded[:-order], padded[-order:]
