"""What an identification found, as numbers."""

import math
from dataclasses import dataclass

import numpy as np

from tubegen.arrays import Array
from tubegen.identification.record import Indices, Record
from tubegen.identification.responses import Response, responses_of
from tubegen.identification.selection import Tried
from tubegen.loops.plant import Plant

LOOK_AHEADS = (1, 2, 5, 10, 20)
_ECHO = 10  # rows on either side of a bad sample that it may spoil, beyond the model's memory


@dataclass(frozen=True, eq=False)
class Trace:
    """The log and the model's errors along it, in the user's units."""

    logged: Record
    lines: Indices  # of each row
    held_out: Array  # by look-ahead, row and output; NaN where a run is too young
    own: Array  # the final model's innovations


@dataclass(frozen=True)
class DecidingSample:
    """The one-step error that sets one side of the noise set, and the next one from elsewhere in the log."""

    line: int
    error: float
    runner_up: float


@dataclass(frozen=True)
class OutputFit:
    """Errors are root mean squares in the output's unit, on rows left out. NaN if no run is long enough."""

    kind: str
    order: int  # without the states of dead times
    delays: dict[str, int]  # in steps, by input and measured disturbance; at 0 the next reading responds
    responses: dict[str, Response]
    errors: dict[int, float]  # by look-ahead
    holding_errors: dict[int, float]  # of taking the last reading as the prediction
    one_step_error: float
    ten_step_error: float
    noise: tuple[float, float]
    deciding: tuple[DecidingSample, DecidingSample]  # the lower side and the upper


@dataclass(frozen=True)
class Misses:
    """The shares of samples that leave sets which were made without their fifth of the log."""

    noise_set: float
    replay_tube: float  # at the worst look-ahead
    worst_fifth: float  # the same, for the fifth that leaves it most
    worst_lines: tuple[int, int]


def output_fits(plant: Plant, chosen: Tried, trace: Trace) -> dict[str, OutputFit]:
    assert plant.noise is not None
    fits, (lower, upper), delays = {}, plant.noise.bounding_box, chosen.model.delays.tolist()
    for i, (name, responses) in enumerate(zip(plant.outputs, responses_of(plant), strict=True)):
        readings, errors, holding = trace.logged.readings[:, i], {}, {}
        for k, ahead in zip(LOOK_AHEADS, trace.held_out[:, :, i], strict=True):
            rows = np.flatnonzero(~np.isnan(ahead))
            errors[k], holding[k] = _rms(ahead[rows]), _rms(readings[rows] - readings[rows - k])
        one_step, echo = np.array([trace.held_out[0, :, i], trace.own[:, i]]), chosen.model.lead + _ECHO
        fits[name] = OutputFit(
            chosen.kinds[i],
            chosen.orders[i],
            dict(zip(responses, delays[i], strict=True)),
            responses,
            errors,
            holding,
            errors[1],
            errors[10],
            (float(lower[i]), float(upper[i])),
            (_deciding(one_step, -1, trace.lines, echo), _deciding(one_step, 1, trace.lines, echo)),
        )
    return fits


def _deciding(errors: Array, side: int, lines: Indices, echo: int) -> DecidingSample:
    reach = np.nanmax(side * errors, axis=0)
    row = int(reach.argmax())
    others = reach[np.abs(np.arange(len(reach)) - row) > min(echo, len(reach) // 4)]
    return DecidingSample(int(lines[row]), side * float(reach[row]), side * float(others.max()))


def _rms(errors: Array) -> float:
    return math.sqrt(np.mean(errors**2)) if len(errors) else math.nan
