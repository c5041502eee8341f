"""Refuses a log that leaves the model open, and says what to log instead."""

from collections.abc import Sequence

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError

_STEPS_PER_WEIGHT = 6
# In units of a signal's spread, and wide enough to see through the rounding of a logged copy.
_LEAST_OWN_MOTION = 5e-3


def require_excitation(runs: Sequence[Array], names: Sequence[str], outputs: int) -> None:
    """The outputs come first among the signals."""
    steps, least = sum(len(run) - 1 for run in runs), _STEPS_PER_WEIGHT * (len(names) - outputs + 2)
    if steps < least:
        raise ArgumentError(
            f"the log has too few rows to fit {', '.join(names[:outputs])}: {steps} follow another without a "
            f"gap; log at least {least + 1} in one run, and better some hundreds"
        )
    # The last row of a run acts on nothing that was logged.
    causes, effects = np.vstack([run[:-1] for run in runs]), np.vstack([run[1:] for run in runs])
    for signal, name in enumerate(names):
        values = (effects if signal < outputs else causes)[:, signal]
        if np.ptp(values) <= 1e-12 * np.abs(values).max():
            cure = (
                "check its sensor, or move the inputs further"
                if signal < outputs
                else "vary it while you log"
            )
            raise ArgumentError(
                f"{name} never changes from {values[0]:g}, so the log says nothing about it; {cure}, "
                "or leave it out"
            )
    scaled = (causes - causes.mean(axis=0)) / np.where(causes.std(axis=0) > 0, causes.std(axis=0), 1.0)
    for signal in range(outputs, len(names)):
        if together := _explaining(scaled, signal, range(outputs, signal)):
            raise ArgumentError(
                f"{', '.join(names[i] for i in together)} and {names[signal]} move together, so their "
                "effects cannot be told apart; vary each on its own while you log, or leave one out"
            )
    for signal in range(outputs, len(names)):
        if together := _explaining(scaled, signal, range(signal)):
            raise ArgumentError(
                f"{names[signal]} moves together with {', '.join(names[i] for i in together)}, as under pure "
                f"feedback, so its effect cannot be seen; add a random signal to it while you log"
            )


def _explaining(scaled: Array, signal: int, others: range) -> list[int]:
    """Those of `others` that `signal` is a sum of, if it is one."""
    if not others:
        return []
    shares = np.linalg.lstsq(scaled[:, others], scaled[:, signal], rcond=1e-8)[0]
    if np.std(scaled[:, signal] - scaled[:, others] @ shares) > _LEAST_OWN_MOTION:
        return []
    return [other for other, share in zip(others, np.abs(shares), strict=True) if share > 0.02]
