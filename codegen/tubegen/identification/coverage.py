"""The sets around a model's held-out errors, and how often errors from elsewhere in the log leave them."""

import numpy as np

from tubegen.arrays import Array
from tubegen.identification.findings import LOOK_AHEADS, Misses, Trace
from tubegen.identification.held_out import FOLDS
from tubegen.identification.record import Indices
from tubegen.loops.plant import Plant
from tubegen.loops.residuals import deciding_stretches, miss_rates
from tubegen.sets.polytope import Polytope

_LEAST_NOISE = 1e-6  # of an output's spread
_DIGITS = 4  # that residuals keep, since they are written to files


def with_residuals(plant: Plant, trace: Trace, margin: float) -> Plant:
    """The noise set also holds the final model's own errors, so the log never leaves it."""
    errors = np.vstack([trace.held_out[0], trace.own])
    runs = deciding_stretches(plant, _runs(plant, trace, _judged_rows(trace)))
    return plant.replace(
        noise=Polytope.box(*_box(errors, margin, trace)), residuals=runs, residual_margin=margin
    )


def held_out_misses(plant: Plant, trace: Trace, margin: float) -> Misses:
    """Each fifth of the log is tried against the sets that the other four give. `margin` is the box's."""
    rows, errors = _judged_rows(trace), trace.held_out[0]
    fifths = [fifth for fifth in np.array_split(rows, FOLDS) if len(fifth)]
    deciding = [deciding_stretches(plant, _runs(plant, trace, fifth)) for fifth in fifths]
    outside, rates = [], []
    for place, fifth in enumerate(fifths):
        lower, upper = _box(errors[rows[(rows < fifth[0]) | (rows > fifth[-1])]], margin, trace)
        outside.append(np.mean(((errors[fifth] < lower) | (errors[fifth] > upper)).any(axis=1)))
        others = deciding_stretches(
            plant, [run for runs in deciding[:place] + deciding[place + 1 :] for run in runs]
        )
        tried = miss_rates(plant.replace(residuals=others), _runs(plant, trace, fifth), max(LOOK_AHEADS))
        # Where the log has no noise, rounding decides.
        rates.append(np.nan_to_num(tried) * (np.abs(errors[fifth]) > _least(trace)).any())
    worst = int(np.max(rates, axis=1).argmax())
    first, last = trace.lines[fifths[worst][[0, -1]]].tolist()
    return Misses(
        float(np.mean(outside)), float(np.mean(rates, axis=0).max()), float(np.max(rates)), (first, last)
    )


def _judged_rows(trace: Trace) -> Indices:
    return np.flatnonzero(~np.isnan(trace.held_out[0]).any(axis=1))


def _least(trace: Trace) -> Array:
    return np.asarray(_LEAST_NOISE * trace.logged.readings.std(axis=0))


def _box(errors: Array, margin: float, trace: Trace) -> tuple[Array, Array]:
    lower, upper = (1 + margin) * np.nanmin(errors, axis=0), (1 + margin) * np.nanmax(errors, axis=0)
    return np.minimum(lower, -_least(trace)), np.maximum(upper, _least(trace))


def _runs(plant: Plant, trace: Trace, rows: Indices) -> list[Array]:
    """Held-out errors beside the measured disturbances. No run's first row has one, so gaps split them."""
    places = _DIGITS - 1 - np.floor(np.log10(np.maximum(np.nanstd(trace.held_out[0], axis=0), _least(trace))))
    # Towards zero, so that the noise set holds them with no margin too.
    errors = np.trunc(trace.held_out[0, rows] * 10**places) / 10**places
    table = np.hstack([errors, trace.logged.drivers[rows, len(plant.inputs) :]])
    return np.split(table, np.flatnonzero(np.diff(rows) > 1) + 1)
