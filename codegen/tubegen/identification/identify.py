"""From a log to a plant: read, scale, choose a model, and bound its errors on rows left out of the fit."""

import textwrap
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, overload

import numpy as np

from tubegen.arrays import Array, as_positive
from tubegen.errors import ArgumentError
from tubegen.files.log_options import LogOptions
from tubegen.files.signal_log import Signals, Source, as_columns, read_signals
from tubegen.identification.cautions import cautions
from tubegen.identification.coverage import held_out_misses, with_residuals
from tubegen.identification.excitation import require_excitation
from tubegen.identification.findings import LOOK_AHEADS, Misses, OutputFit, Trace, output_fits
from tubegen.identification.held_out import fold_labels, held_out_errors, liveliest_rows
from tubegen.identification.model import Model
from tubegen.identification.predictions import Replay
from tubegen.identification.record import Record
from tubegen.identification.roles import Roles
from tubegen.identification.selection import choose_model
from tubegen.identification.steady_state import steady_point
from tubegen.identification.structures import MOST_STATES
from tubegen.identification.summary import fit_lines, miss_statement
from tubegen.loops.plant import Plant
from tubegen.sets.polytope import Polytope

Columns: TypeAlias = str | int | Sequence[str | int]

_STATES_REFUSED = MOST_STATES + 20
_NO_CLOCK = "The log has no clock, so the step is taken as 1; give sampling_time (--sampling-time)."


@dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """A plant, and what there is to know before trusting it. Print it to read that."""

    plant: Plant
    ranges: dict[str, tuple[float, float]]  # of each signal in the log
    fits: dict[str, OutputFit]
    misses: Misses
    warnings: list[str]
    notes: list[str]
    signals: Signals  # the inputs, the outputs, and then the measured disturbances
    roles: Roles
    trace: Trace

    def __str__(self) -> str:
        tables = [line for name, fit in self.fits.items() for line in fit_lines(name, fit)]
        texts = [miss_statement(self.misses), *self.notes, *(f"Warning: {text}." for text in self.warnings)]
        return "\n".join([f"Read {self.signals}", *tables, *(textwrap.fill(text, 100) for text in texts)])

    def __repr__(self) -> str:
        return f"<Identification of {', '.join(self.plant.outputs)}>"


@overload
def identify(
    log: Source,
    inputs: Columns,
    outputs: Columns,
    measured: Columns = (),
    sampling_time: float | None = None,
    *,
    full_output: Literal[False] = False,
    **options: Any,
) -> Plant: ...
@overload
def identify(
    log: Source,
    inputs: Columns,
    outputs: Columns,
    measured: Columns = (),
    sampling_time: float | None = None,
    *,
    full_output: Literal[True],
    **options: Any,
) -> Identification: ...
def identify(  # type: ignore[misc]  # the overloads leave the options to this one
    log: Source,
    inputs: Columns,
    outputs: Columns,
    measured: Columns = (),
    sampling_time: float | None = None,
    *,
    margin: float = 0.2,
    full_output: bool = False,
    columns: Mapping[str, str | int] | None = None,
    time_column: str | int | None = None,
    time_step: float | None = None,
    episode_column: str | int | None = None,
    blank_rows: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    resample: bool = False,
    sheet: str | None = None,
    value_column: str | None = None,
) -> Plant | Identification:
    """The plant that explains a log: a file, a data frame, or a mapping from names to columns.

    A row holds the outputs as they were read, and the inputs applied from then on. Columns are chosen by
    header, or by number from 1. The plant's `residuals` are one-step errors on rows left out of the fit,
    and its `noise` is their box, wider by `margin`. A log that cannot be trusted gets a `UserWarning`. With
    `full_output` the result is an `Identification`. The other options are those of `read_log`.
    """
    titles, clock, episodes = map(_numbers_as_text, (columns, time_column, episode_column))
    options = LogOptions(
        titles, clock, time_step, episodes, blank_rows, decimal, encoding, resample, sheet, value_column
    )
    found = identify_log(log, inputs, outputs, measured, sampling_time, margin, options)
    found.signals.remarks.warn()
    for warning in found.warnings:
        warnings.warn(warning, stacklevel=2)
    return found if full_output else found.plant


def identify_log(
    log: Source,
    inputs: Columns,
    outputs: Columns,
    measured: Columns,
    sampling_time: float | None,
    margin: float,
    options: LogOptions,
) -> Identification:
    """`identify`, with what there is to say about the fit."""
    margin = as_positive("margin", margin, or_zero=True)
    chosen = Roles(
        as_columns("inputs", inputs), as_columns("outputs", outputs), as_columns("measured", measured)
    )
    signals = read_signals(log, chosen.as_read, sampling_time, options, chosen.inputs + chosen.measured)
    roles = chosen.named_after(signals.names)
    return identify_signals(replace(signals, names=roles.as_read), roles, margin)


def _numbers_as_text(option: Any) -> Any:
    """Anything else is left for `LogOptions` to judge."""
    if isinstance(option, Mapping):
        return {name: _numbers_as_text(column) for name, column in option.items()}
    return str(option) if isinstance(option, int | np.integer) else option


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
    ranges = {
        name: (float(column.min()), float(column.max()))
        for name, column in zip(roles.as_fitted, logged.signals.T, strict=True)
    }
    fits, misses = output_fits(plant, chosen, trace), held_out_misses(plant, trace)
    warned = list(cautions(plant, fits, misses, trace, cut_short))
    notes = [_NO_CLOCK] * (signals.sampling_time is None)
    return Identification(
        plant,
        {name: ranges[name] for name in signals.names},
        fits,
        misses,
        warned,
        notes,
        signals,
        roles,
        trace,
    )


def _plant(model: Model, roles: Roles, step: float, logged: Record, means: Array, spreads: Array) -> Plant:
    """In the log's units, and without noise. Only the states stay scaled."""
    output_spreads, inputs = spreads[: len(roles.outputs)], len(roles.inputs)
    B, bounds = (
        model.B / spreads[len(roles.outputs) :],
        np.array([logged.signals.min(axis=0), logged.signals.max(axis=0)]),
    )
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
