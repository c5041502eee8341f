"""A transfer function's roots, and its realisation as a chain of small sections."""

import numpy as np

from tubegen.arrays import Array
from tubegen.loops.sparsity import ROUNDING, Numbers

_MOST_REPEATS = 6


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
