"""Removes the lasting modes that realising each pair on its own has left unseen or unreached."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from tubegen.arrays import Array
from tubegen.loops.polynomials import rejoin
from tubegen.loops.realisation import Part, last_taps
from tubegen.loops.sparsity import ROUNDING, UNDERFLOW, Indices, Mask, Numbers, balance, clean, components

# A mode that is reached or seen this faintly is out of reach of single precision too.
_FAINT = 1e-7
_CANCELLED = 1e-10
_SAME_POLE = 1e-8
_LASTING = 1 - 1e-9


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
    for states in components((part.A != 0) | (tied.T @ tied)):
        if tied[:, states].any():
            waits = dead_steps[part.C[:, states].any(axis=1)].max(axis=0, initial=0)
            part = _defer(part, states, np.maximum(waits, last_taps(part.B[:, states])))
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
            B[tap + 1, states, j] += clean(A @ drive, UNDERFLOW * np.abs(drive).max())
            B[tap, states, j] = 0.0
    return replace(part, B=B, D=D)


def _difference(base: Array, left: Array, right: Array) -> Array:
    """`base - left @ right`, with exact zeros where the terms cancel."""
    return clean(base - left @ right, ROUNDING * np.abs(base))


def _hidden_modes(A: Array, taps: Array) -> tuple[Array, Indices]:
    """Rows that span the lasting modes of `A` which `sum_t taps[t] x[k - t]` misses, and a pivot of each."""
    computed, poles = _poles(A)
    lasting = np.abs(poles) > _LASTING
    candidates = np.flatnonzero(lasting & (poles.imag >= 0))
    hidden = [np.zeros((0, len(A)))]
    for group in components(np.abs(poles[candidates, None] - poles[candidates]) < _SAME_POLE):
        chosen = np.isin(np.arange(len(A)), candidates[group])
        pole = poles[chosen].mean()
        basis, chain = _eigenspace(A, computed, chosen, is_real=not pole.imag)
        found = _null_space(_sightings(taps, basis, chain, pole if pole.imag else pole.real)) @ basis.T
        hidden += [found.real, found.imag] if pole.imag else [found]
    # Removing a state of the mode's own loop, rather than a lag before or after it, keeps `A` sparse.
    owners = [states for states in components(A, "strong") if lasting[states].any()]
    return _echelon(np.vstack(hidden), ROUNDING, np.concatenate([np.zeros(0, np.intp), *owners]))


def _poles(A: Array) -> tuple[Numbers, Numbers]:
    """The eigenvalues as computed, and with repeated ones rejoined, each at a state of its own loop."""
    computed, poles = np.zeros((2, len(A)), complex)
    for states in components(A, "strong"):
        loop, _ = balance(A[np.ix_(states, states)])
        computed[states] = np.linalg.eigvals(loop)
        poles[states] = rejoin(computed[states], float(np.abs(loop - np.eye(len(loop))).max()))
    return computed, poles


def _eigenspace(A: Array, computed: Numbers, chosen: Mask, is_real: bool) -> tuple[Numbers, Numbers]:
    """A basis for the modes of one pole, and the strictly triangular `chain` that `A - pole` is on it."""
    bases, chains = [], []
    for states in components(A):
        if chosen[states].any():
            block, units = balance(A[np.ix_(states, states)])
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
    noise = 0.0 if len(components(A, "strong")) == len(A) else ROUNDING
    return clean(basis, noise), clean(np.triu(chain, 1), noise)


def _sightings(taps: Array, basis: Numbers, chain: Numbers, pole: complex) -> Numbers:
    """The observability matrix of the modes in `basis`, with exact zeros where its terms cancel."""
    back = np.linalg.inv(chain + pole * np.eye(len(chain)))
    seen, size = taps[-1] @ basis, np.abs(taps[-1]) @ np.abs(basis)
    for tap in taps[-2::-1]:
        seen, size = seen @ back + tap @ basis, size @ np.abs(back) + np.abs(tap) @ np.abs(basis)
    rows = [seen[:0]]
    while size.any():
        rows.append(clean(seen, _CANCELLED * size))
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
        rows = clean(rows - change, tolerance * sizes * (change != 0))
        used.append(row)
        pivots.append(column)
