"""Checks of the model and the cost, and the default LQR design."""

import warnings
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from tubegen.arrays import Array
from tubegen.errors import ArgumentError

# Nearer to one than this, rounding decides on which side an eigenvalue falls.
_STABLE_RADIUS = 1 - 1e-7


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def is_stable(matrix: Array) -> bool:
    return spectral_radius(matrix) < _STABLE_RADIUS


def _least_scaled_eigenvalue(matrix: Array) -> float:
    """The least eigenvalue with the diagonal scaled to one, so that units do not matter."""
    diagonal = np.abs(np.diag(matrix))
    units = np.sqrt(np.maximum(diagonal, 1e-24 * diagonal.max()) + np.finfo(float).tiny)
    return float(np.linalg.eigvalsh(matrix / units / units[:, None]).min())


def require_semidefinite(name: str, matrix: Array) -> None:
    least = np.linalg.eigvalsh(matrix).min()
    if least < -1e-14 * np.abs(matrix).max() and _least_scaled_eigenvalue(matrix) < -1e-9:
        raise ArgumentError(f"{name} has the eigenvalue {least:.4g}; give a positive semidefinite matrix")


def unstable_feedback(A: Array, B: Array, K: Array) -> ArgumentError:
    return _unreachable(A, B) or ArgumentError(
        f"K does not stabilise the plant: A - B K has spectral radius {spectral_radius(A - B @ K):.6g}. "
        "The feedback is -K e: check the sign, or leave K out to get the LQR gain"
    )


def require_strictly_convex(A: Array, B: Array, H: Array, P: Array, discount: float, horizon: int) -> None:
    """Every stage of the Riccati recursion must have a positive definite block for the action."""
    states = len(A)
    model = np.hstack([A, B])
    cost_to_go = P
    for stage in reversed(range(horizon)):
        joint = H + discount * model.T @ cost_to_go @ model
        if not np.isfinite(joint).all():
            raise ArgumentError(
                "the cost overflows along the horizon; rescale A, B and H, or shorten horizon"
            )
        curvature, coupling = joint[states:, states:], joint[states:, :states]
        if _least_scaled_eigenvalue(curvature) < 1e-12:
            raise ArgumentError(
                f"the cost does not determine the action at step {stage}; "
                "make the action block of H positive definite"
            )
        cost_to_go = joint[:states, :states] - coupling.T @ np.linalg.solve(curvature, coupling)
        cost_to_go = (cost_to_go + cost_to_go.T) / 2


def lqr(A: Array, B: Array, H: Array) -> tuple[Array, Array]:
    """The cost `P` and the gain `K` of the undiscounted regulator."""
    states = len(A)
    # Actions in units that give B columns of like length; SciPy balances only the states.
    units = 1 / np.where(B.any(axis=0), np.linalg.norm(B, axis=0), 1.0)
    scales = np.concatenate([np.ones(states), units])
    B, H = B * units, H * scales * scales[:, None]
    Q, S, R = H[:states, :states], H[:states, states:], H[states:, states:]
    try:
        with warnings.catch_warnings(action="ignore"):
            P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=S)
            K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + S.T)
        if is_stable(A - B @ K):
            return (P + P.T) / 2, K * units[:, None]
    except (np.linalg.LinAlgError, ValueError):
        pass
    raise _unreachable(A, B) or ArgumentError(
        "H gives no stabilising LQR solution for the default P and K. Give every action, and every mode "
        "of A on the unit circle, a positive weight in H, or pass both P and K"
    )


def unreached_mode(A: Array, B: Array) -> tuple[str, NDArray[Any]] | None:
    """A mode that does not decay and that `B` cannot move, as text, and its left eigenvector.

    This is the Popov-Belevitch-Hautus test.
    """
    with np.errstate(invalid="ignore"):  # SciPy casts huge scales to integers that it does not use
        balanced, (units, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    inputs = B / units[:, None]
    inputs /= np.linalg.norm(inputs, axis=0) + np.finfo(float).tiny
    for mode in np.linalg.eigvals(A):
        if abs(mode) < _STABLE_RADIUS:
            continue
        left, widths, _ = np.linalg.svd(np.hstack([mode * np.eye(len(A)) - balanced, inputs]))
        if widths[-1] <= 1e-8 * widths[0]:
            return f"{mode if mode.imag else mode.real:.6g}", left[:, -1].conj() / units
    return None


def _unreachable(A: Array, B: Array) -> ArgumentError | None:
    if (unreached := unreached_mode(A, B)) is None:
        return None
    return ArgumentError(
        f"the plant (A, B) cannot be stabilised: no action reaches the mode of A at {unreached[0]}. "
        "Add an input to B that drives it, or take it out of the model"
    )
