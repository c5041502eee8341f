"""A plant's logged residuals as the disturbances of its replay tube, and how often others leave that tube."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from tubegen.arrays import Array, as_count
from tubegen.errors import ArgumentError, TubeError
from tubegen.loops.lifted import Lifted
from tubegen.loops.loop import Loop
from tubegen.loops.lowering import replayed_runs
from tubegen.loops.plant import Plant
from tubegen.loops.plant_arguments import as_residuals
from tubegen.tube.propagation import Tube
from tubegen.tube.replay import Windows, effects_of

_KEPT_ROWS, _STRETCHES = 20_000, 10
# A narrowed tube leaves a tenth of the room for setpoints.
_FULLNESS, _MOST_MISSES = 0.9, 0.05


def miss_rates(model: Plant | Loop, residuals: Any, steps: int = 20) -> Array:
    """By look-ahead from 1, the share of the windows of other `residuals` that leave the replay tube.

    That of a plant lies on both sides of each output, with no feedback.
    """
    plant = model if isinstance(model, Plant) else model.plant
    tested = as_residuals(residuals, plant.sensors + plant.measured)
    if not (plant.residuals and tested):
        raise ArgumentError("a miss rate needs a plant with residuals, and other residuals to try")
    if isinstance(model, Plant):
        effects = _output_effects(plant, as_count("steps", steps))
    else:
        tube = Tube(model.problem)
        effects = effects_of(tube.rows, tube.closed_loop, model.problem.Bw, as_count("steps", steps))
    back_offs = Windows(replayed_runs(plant)).back_offs(effects)
    return Windows([plant.as_disturbances(run) for run in tested]).miss_rates(effects, back_offs)


def narrowed_to_fit(loop: Loop) -> Loop | None:
    """A replay loop as it is, if its tube fits, or else with a margin at which it does.

    There is none if more than a few of the log's own windows would leave that tube.
    """
    try:
        _ = loop.problem
    except TubeError as error:
        width = (1 + loop.plant.residual_margin) * _FULLNESS * (error.factor or 0.0)
    else:
        return loop
    if (margin := (math.floor(100 * width) - 100) / 100) > -1:
        narrowed = loop.replace(plant=loop.plant.replace(residual_margin=margin))
        with suppress(TubeError):
            return narrowed if own_miss_rate(narrowed) <= _MOST_MISSES else None
    return None


def own_miss_rate(loop: Loop) -> float:
    """The largest share of the plant's own windows that leave the tube. Only a negative margin has any."""
    return float(np.nanmax(miss_rates(loop, loop.plant.residuals)))


def narrowness(loop: Loop) -> str | None:
    """What to say of a replay tube that is narrower than its own log."""
    if loop.tube != "replay" or loop.plant.residual_margin >= 0:
        return None
    return (
        f"residual_margin is {loop.plant.residual_margin:g}, so the tube is narrower than the log's own "
        f"errors, and up to {own_miss_rate(loop):.1%} of that log leaves it"
    )


def deciding_stretches(plant: Plant, residuals: Any) -> tuple[Array, ...]:
    """All of a short log's residuals. Of a long one, the stretches that move the outputs furthest."""
    columns, length = plant.sensors + plant.measured, _KEPT_ROWS // _STRETCHES
    runs = [np.reshape(run, (len(run), len(columns))) for run in residuals]
    if sum(map(len, runs)) <= _KEPT_ROWS:
        return tuple(runs)
    stretches = [run[start : start + length] for run in runs for start in range(0, len(run), length)]
    effects = _output_effects(plant, 64)
    tables = [Windows([plant.as_disturbances(each)]).back_offs(effects) for each in stretches]
    reach = np.array([table[np.minimum([1, 8, 64], len(table) - 1)] for table in tables])
    furthest = reach.max(axis=0)
    merits = np.divide(reach, furthest, out=np.zeros_like(reach), where=furthest > 0).max(axis=(1, 2))
    order = np.argsort(-merits, kind="stable")
    is_kept = (np.cumsum([len(stretches[index]) for index in order]) <= _KEPT_ROWS) | (merits[order] == 1)
    return tuple(stretches[index] for index in np.sort(order[is_kept]))


def _output_effects(plant: Plant, steps: int) -> Array:
    lifted = Lifted(plant)
    rows = lifted.outputs[:, : len(lifted.A)]
    return effects_of(np.vstack([rows, -rows]), lifted.A, lifted.Bw, steps)
