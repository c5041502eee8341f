"""From signals to a plant: scale, choose a model, and bound its errors on rows left out of the fit."""

from dataclasses import replace

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.files.signal_log import Signals
from tubegen.identification.cautions import cautions
from tubegen.identification.coverage import held_out_misses, with_residuals
from tubegen.identification.excitation import require_excitation
from tubegen.identification.findings import LOOK_AHEADS, Trace, output_fits
from tubegen.identification.held_out import fold_labels, held_out_errors, liveliest_rows
from tubegen.identification.model import Model
from tubegen.identification.predictions import Replay
from tubegen.identification.record import Record
from tubegen.identification.result import Identification
from tubegen.identification.roles import Roles
from tubegen.identification.selection import choose_model
from tubegen.identification.steady_state import steady_point
from tubegen.identification.structures import MOST_STATES
from tubegen.loops.plant import Plant
from tubegen.sets.polytope import Polytope

_STATES_REFUSED = MOST_STATES + 20
_NO_CLOCK = "The log has no clock, so the step is taken as 1; give sampling_time (--sampling-time)."


def identify_signals(signals: Signals, roles: Roles, margin: float) -> Identification:
    runs = [run[:, [signals.names.index(name) for name in roles.as_fitted]] for run in signals.runs]
    require_excitation(runs, roles.as_fitted, len(roles.outputs))
    logged = Record.of_runs(runs, len(roles.outputs))
    # Powers of two scale without rounding, so that an ARX model's `A - L C` stays an exact shift.
    means, spreads = logged.signals.mean(axis=0), 2 ** np.round(np.log2(logged.signals.std(axis=0)))
    scaled, units = replace(logged, signals=(logged.signals - means) / spreads), spreads[: logged.outputs]
    labels, kept = fold_labels(scaled), liveliest_rows(scaled)
    chosen, cut_short = choose_model(scaled.part(kept), labels[kept], len(roles.inputs))
    if chosen.model.states > _STATES_REFUSED:
        raise ArgumentError(
            f"the dead times of {', '.join(roles.outputs)} need {chosen.model.states} states, and the "
            f"limit is {_STATES_REFUSED}; log with a longer sampling time, or fit fewer outputs"
        )
    plant = _plant(chosen.model, roles, signals.sampling_time or 1.0, logged, means, spreads)
    errors = held_out_errors(chosen.without, scaled, labels, LOOK_AHEADS)
    trace = Trace(
        logged,
        np.concatenate(signals.lines),
        units * errors,
        units * Replay(chosen.model, scaled).innovations,
    )
    plant = with_residuals(plant, trace, margin)
    columns = dict(zip(roles.as_fitted, logged.signals.T, strict=True))
    ranges = {name: (float(columns[name].min()), float(columns[name].max())) for name in signals.names}
    fits, misses = output_fits(plant, chosen, trace), held_out_misses(plant, trace, margin)
    warned = list(cautions(plant, fits, misses, trace, cut_short))
    notes = [_NO_CLOCK] * (signals.sampling_time is None)
    return Identification(plant, ranges, fits, misses, warned, notes, signals, roles, margin, trace)


def _plant(model: Model, roles: Roles, step: float, logged: Record, means: Array, spreads: Array) -> Plant:
    """In the log's units, and without noise. Only the states stay scaled."""
    output_spreads, inputs = spreads[: len(roles.outputs)], len(roles.inputs)
    B = model.B / spreads[len(roles.outputs) :]
    bounds = np.array([logged.signals.min(axis=0), logged.signals.max(axis=0)])
    y0, u0, d0 = roles.split(means + spreads * steady_point(model, inputs, *((bounds - means) / spreads)))
    return Plant(
        model.A,
        B[:, :inputs],
        output_spreads[:, None] * model.C,
        step,
        L=model.L / output_spreads,
        operating_point=(u0, y0),
        Bd=B[:, inputs:] if roles.measured else None,
        measured_set=Polytope.box(*roles.split(bounds)[2]) if roles.measured else None,
        measured_point=d0 if roles.measured else 0.0,
        inputs=roles.inputs,
        outputs=roles.outputs,
        measured=roles.measured or None,
    )
