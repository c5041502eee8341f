"""From a log to a plant: read, scale, choose each output's equation, realise, and bound what is left."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from tubegen.arrays import Array, as_positive
from tubegen.errors import ArgumentError
from tubegen.files.log_options import LogOptions
from tubegen.files.signal_log import Signals, Source, as_columns, read_signals
from tubegen.identification.arx import Equation
from tubegen.identification.excitation import require_excitation
from tubegen.identification.realisation import Realisation, realise
from tubegen.identification.roles import Roles
from tubegen.identification.selection import choose_equations
from tubegen.identification.steady_state import steady_point
from tubegen.identification.structures import MOST_STATES, rank_structures
from tubegen.loops.plant import Plant
from tubegen.sets.polytope import Polytope

Columns: TypeAlias = str | int | Sequence[str | int]

_LEAST_NOISE = 1e-6  # of an output's spread
_STATES_REFUSED = MOST_STATES + 20


@dataclass(frozen=True)
class OutputFit:
    order: int  # how many of its own past values the output's equation takes
    delays: dict[str, int]  # in steps, by input and measured disturbance; at 0 the next reading responds
    one_step_error: float  # root mean square, in the output's unit
    ten_step_error: float  # NaN if no run is long enough


@dataclass(frozen=True)
class Identification:
    plant: Plant
    signals: Signals  # the inputs, the outputs, and then the measured disturbances
    ranges: dict[str, tuple[float, float]]
    fits: dict[str, OutputFit]
    warnings: list[str]


def identify(
    log: Source,
    inputs: Columns,
    outputs: Columns,
    measured: Columns = (),
    sampling_time: float | None = None,
    *,
    margin: float = 0.2,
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
) -> Plant:
    """The plant that explains a log: a file, a data frame, or a mapping from names to columns.

    A row holds the outputs as they were read, and the inputs applied from then on. Columns are chosen by
    header, or by number from 1. The plant's `noise` is the box around the one-step errors, wider by `margin`.
    The other options are those of `read_log`.
    """
    titles, clock, episodes = map(_numbers_as_text, (columns, time_column, episode_column))
    options = LogOptions(
        titles, clock, time_step, episodes, blank_rows, decimal, encoding, resample, sheet, value_column
    )
    found = identify_log(log, inputs, outputs, measured, sampling_time, margin, options)
    found.signals.remarks.warn()
    return found.plant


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
    signals = replace(signals, names=roles.as_read)
    runs = [run[:, [signals.names.index(name) for name in roles.as_fitted]] for run in signals.runs]
    require_excitation(runs, roles.as_fitted, len(roles.outputs))

    rows = np.vstack(runs)
    # Powers of two scale without rounding, so that `A - L C` stays an exact shift.
    means, spreads = rows.mean(axis=0), 2 ** np.round(np.log2(rows.std(axis=0)))
    scaled = [(run - means) / spreads for run in runs]
    rankings = rank_structures(scaled, len(roles.outputs))
    equations = choose_equations(scaled, [ranking.candidates for ranking in rankings])
    model = realise(equations)
    _require_few_states(equations, roles.outputs)

    lower, upper = rows.min(axis=0), rows.max(axis=0)
    point = steady_point(equations, len(roles.inputs), (lower - means) / spreads, (upper - means) / spreads)
    plant = _plant(
        model, roles, signals.sampling_time or 1.0, spreads, means + spreads * point, (lower, upper)
    )
    one_step, ten_step = (_errors(plant, runs, roles, equations, steps) for steps in (1, 10))
    least = _LEAST_NOISE * spreads[: len(equations)]
    noise = Polytope.box(
        np.minimum((1 + margin) * np.array([errors.min() for errors in one_step]), -least),
        np.maximum((1 + margin) * np.array([errors.max() for errors in one_step]), least),
    )

    drivers = roles.inputs + roles.measured
    fits = {
        name: OutputFit(
            equation.structure.order, dict(zip(drivers, delays, strict=True)), _rms(one), _rms(ten)
        )
        for name, equation, delays, one, ten in zip(
            roles.outputs, equations, model.delays(), one_step, ten_step, strict=True
        )
    }
    ranges = {name: (float(lower[i]), float(upper[i])) for i, name in enumerate(roles.as_fitted)}
    cut_short = [name for name, ranking in zip(roles.outputs, rankings, strict=True) if ranking.is_cut_short]
    return Identification(
        plant.replace(noise=noise),
        signals,
        {name: ranges[name] for name in signals.names},
        fits,
        list(_warnings(signals, model, fits, cut_short)),
    )


def _numbers_as_text(option: Any) -> Any:
    """Anything else is left for `LogOptions` to judge."""
    if isinstance(option, Mapping):
        return {name: _numbers_as_text(column) for name, column in option.items()}
    return str(option) if isinstance(option, int | np.integer) else option


def _require_few_states(equations: Sequence[Equation], outputs: Sequence[str]) -> None:
    states = [equation.structure.memory for equation in equations]
    if sum(states) > _STATES_REFUSED:
        shares = ", ".join(f"{count} for {name}" for name, count in zip(outputs, states, strict=True))
        raise ArgumentError(
            f"the dead times need {sum(states)} states ({shares}), and the limit is {_STATES_REFUSED}; "
            "log with a longer sampling time, or fit fewer outputs"
        )


def _plant(
    model: Realisation, roles: Roles, step: float, spreads: Array, point: Array, bounds: tuple[Array, Array]
) -> Plant:
    """In the log's units, and without noise. Only the states stay scaled."""
    output_spreads, inputs = spreads[: len(roles.outputs)], len(roles.inputs)
    B = model.B / spreads[len(roles.outputs) :]
    y0, u0, d0 = roles.split(point)
    lower, upper = (roles.split(bound)[2] for bound in bounds)
    return Plant(
        model.A,
        B[:, :inputs],
        output_spreads[:, None] * model.C,
        step,
        L=model.L / output_spreads,
        operating_point=(u0, y0),
        Bd=B[:, inputs:] if roles.measured else None,
        measured_set=Polytope.box(lower, upper) if roles.measured else None,
        measured_point=d0 if roles.measured else 0.0,
        inputs=roles.inputs,
        outputs=roles.outputs,
        measured=roles.measured or None,
    )


def _errors(
    plant: Plant, runs: Sequence[Array], roles: Roles, equations: Sequence[Equation], steps: int
) -> list[Array]:
    """Each output's errors of prediction, from where the predictor has forgotten its start."""
    errors = []
    for y, u, d in map(roles.split, runs):
        errors.append(y - plant.predict(u, y, steps, d if roles.measured else None))
    memories = [equation.structure.memory for equation in equations]
    # Beyond one step, an output's prediction may lean on those of the others.
    starts = memories if steps == 1 else [max(memories) + steps - 1] * len(memories)
    return [np.concatenate([run[start:, output] for run in errors]) for output, start in enumerate(starts)]


def _rms(errors: Array) -> float:
    return math.sqrt(np.mean(errors**2)) if len(errors) else math.nan


def _warnings(
    signals: Signals, model: Realisation, fits: Mapping[str, OutputFit], cut_short: Sequence[str]
) -> Iterator[str]:
    if signals.sampling_time is None:
        yield "the log has no clock, so the step is taken as 1; give sampling_time (--sampling-time)"
    if not model.is_stable:
        yield (
            f"the model is unstable or integrates: its slowest pole has size {model.slowest_pole:.6g}. If "
            "the plant settles by itself, log for longer, and hold each level until it does"
        )
    elif model.slowest_pole > 1 - 2 / sum(map(len, signals.runs)):
        yield (
            f"the model nearly integrates: its slowest pole, {model.slowest_pole:.6g}, does not "
            "settle within the log, so its steady gain is a guess. If the plant settles, log for longer"
        )
    for name in cut_short:
        yield (
            f"{name} seems to have a longer dead time than this log can confirm; log longer runs, with some "
            "rest before the first move"
        )
    for name, fit in fits.items():
        spread = np.concatenate([run[:, signals.names.index(name)] for run in signals.runs]).std()
        if fit.ten_step_error > 0.8 * spread:
            yield (
                f"ten steps ahead, the model predicts {name} little better than its mean does; check that "
                "the inputs are the right columns, and move them further"
            )
