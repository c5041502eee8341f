"""The modes of a closed loop that never decay, from its Schur form and a Sylvester equation."""

import numpy as np
import scipy.linalg

from tubegen.arrays import Array

_LASTING = 1 - 1e-7


def lasting_projector(closed_loop: Array) -> Array:
    """On those modes and along the others. A repeated mode that rounding has split counts as one."""
    modes = np.linalg.eigvals(closed_loop)
    if not len(lasting := modes[np.abs(modes) >= _LASTING]):
        return np.zeros_like(closed_loop)
    balanced, (units, _) = scipy.linalg.matrix_balance(closed_loop, permute=False, separate=True)
    form, basis, count = scipy.linalg.schur(
        balanced, sort=lambda x, y: np.abs(lasting - complex(x, y)).min() < 3e-5
    )
    coupling = form[:count, count:]
    if coupling.size:
        coupling = scipy.linalg.solve_sylvester(form[:count, :count], -form[count:, count:], coupling)
    projector = basis[:, :count] @ np.hstack([np.eye(count), coupling]) @ basis.T
    projector[np.abs(projector) < 1e-13 * np.abs(projector).max()] = 0.0
    return np.asarray(projector * units[:, None] / units)
