"""From a log to a plant."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias, overload

import numpy as np

from tubegen.arrays import as_positive
from tubegen.files.log_options import LogOptions
from tubegen.files.signal_log import Source, as_columns, read_signals
from tubegen.identification.estimation import identify_signals
from tubegen.identification.first_loop import narrowed_for_its_ranges
from tubegen.identification.result import Identification
from tubegen.identification.roles import Roles
from tubegen.loops.plant import Plant

Columns: TypeAlias = str | int | Sequence[str | int]

_MARGIN = 0.2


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
    margin: float | None = None,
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
    and its `noise` is their box, wider by `margin`, or by 0.2. A log that cannot be trusted gets a
    `UserWarning`. With `full_output` the result is an `Identification`. The other options are those of
    `read_log`.
    """
    titles, clock, episodes = map(_numbers_as_text, (columns, time_column, episode_column))
    options = LogOptions(
        titles, clock, time_step, episodes, blank_rows, decimal, encoding, resample, sheet, value_column
    )
    found = identify_log(log, inputs, outputs, measured, sampling_time, margin, options)
    if margin is None:
        found = narrowed_for_its_ranges(found)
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
    margin: float | None,
    options: LogOptions,
) -> Identification:
    """`identify`, with what there is to say about the fit."""
    margin = as_positive("margin", _MARGIN if margin is None else margin, or_zero=True)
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
