"""A log of states and actions, read as transitions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from tubegen.errors import ArgumentError
from tubegen.files.log_columns import read_unordered
from tubegen.files.log_header import Header
from tubegen.files.log_options import LogOptions
from tubegen.files.log_sheet import Remarks, Sheet
from tubegen.files.log_source import Source, open_log
from tubegen.files.log_table import Table, require_numbers
from tubegen.files.signal_log import read_signals
from tubegen.loops.loop import Loop
from tubegen.loops.plant import Plant
from tubegen.loops.samples import disturbances_in
from tubegen.problem.disturbances import disturbance_names
from tubegen.problem.problem import Problem
from tubegen.problem.transitions import Transitions


@dataclass(frozen=True)
class Log:
    transitions: Transitions
    left_out: dict[str, int]  # pairs of rows that made no transition, by cause
    unused_columns: list[str]
    lines: NDArray[np.int64]  # where each transition's next state stands
    remarks: Remarks = field(default_factory=Remarks)

    def largest_residual(self, model: Problem | Plant) -> str:
        """Where to look first if the set around the residuals is too large."""
        residuals = disturbances_in(model, self.transitions)
        names = (
            model.sensors + model.measured
            if isinstance(model, Plant)
            else disturbance_names(model.Bw, model.state_names)
        )
        distances = np.abs(residuals - np.median(residuals, axis=0))
        typical = distances.mean(axis=0)
        step, state = np.unravel_index(
            (distances / np.where(typical > 0, typical, 1)).argmax(), distances.shape
        )
        return (
            f"The residual that stands out most is {residuals[step, state]:.4g}, in "
            f"{names[state]} at line {self.lines[step]} of the log or the row before; half "
            f"of them are within {np.median(distances[:, state]):.2g} of their median"
        )

    def __str__(self) -> str:
        causes = ", ".join(f"{count} at {cause}" for cause, count in self.left_out.items())
        return (
            f"{len(self.transitions)} transitions"
            + (f"; left out: {causes}" if causes else "")
            + (f"; columns not used: {', '.join(self.unused_columns)}" if self.unused_columns else "")
            + str(self.remarks)
        )


def read_log(
    path: Source,
    problem: Problem | Loop | Plant,
    *,
    columns: Mapping[str, str] | None = None,
    time_column: str | None = None,
    time_step: float | None = None,
    episode_column: str | None = None,
    blank_rows: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    resample: bool = False,
    sheet: str | None = None,
    value_column: str | None = None,
) -> Transitions:
    """The transitions in a file, a data frame or a mapping that has a column for each state and action.

    A row holds a state and the action taken there. The options settle what a file leaves open.
    For a loop, the columns are its readings, its measured disturbances and its inputs.
    """
    options = LogOptions(
        columns,
        time_column,
        time_step,
        episode_column,
        blank_rows,
        decimal,
        encoding,
        resample,
        sheet,
        value_column,
    )
    log = read_transitions(path, problem, options)
    log.remarks.warn()
    return log.transitions


def read_transitions(path: Source, problem: Problem | Loop | Plant, options: LogOptions) -> Log:
    if isinstance(problem, Loop | Plant):
        return _loop_log(path, problem if isinstance(problem, Plant) else problem.plant, options)
    if not isinstance(problem, Problem):
        raise ArgumentError(
            "problem must be a tubegen.Problem or a Loop; read a file with Problem.from_file(path)"
        )
    with open_log(path, problem.state_names + problem.action_names, options) as sheet:
        log = _transitions(sheet, problem, options)
        if not len(log.transitions):
            raise ArgumentError(f"holds {log}; give at least two full rows that follow one another")
    return log


def _loop_log(path: Source, plant: Plant, options: LogOptions) -> Log:
    shown = plant.sensors + plant.measured
    held = plant.measured + plant.inputs
    signals = read_signals(path, shown + plant.inputs, plant.sampling_time, options, held, for_model=True)
    now, after = (np.vstack([run[part] for run in signals.runs]) for part in (slice(-1), slice(1, None)))
    if not len(now):
        raise ArgumentError(
            f"the log holds no transition, but {signals}; give at least two full rows that follow one another"
        )
    transitions = Transitions(now[:, : len(shown)], now[:, len(shown) :], after[:, : len(shown)])
    left_out = signals.splits | (
        {"an empty cell": signals.incomplete_rows} if signals.incomplete_rows else {}
    )
    lines = np.concatenate([run[1:] for run in signals.lines])
    return Log(transitions, left_out, signals.unused_columns, lines, signals.remarks)


def _transitions(sheet: Sheet, problem: Problem, options: LogOptions) -> Log:
    wanted, states = options.headers_of(problem.state_names + problem.action_names), len(problem.A)
    if next_columns := _next_state_columns(sheet.header, wanted[:states]):
        rows = read_unordered(sheet, sheet.columns + next_columns, options)
        require_numbers(rows.values, wanted)
        now, after, lines = rows.values[:, : len(wanted)], rows.values[:, len(wanted) :], rows.lines
        joined, cuts = np.ones(len(lines), bool), {}
    else:
        table = Table(sheet, wanted, problem.sampling_time, options)
        if table.clock:
            step = table.stated_step or problem.sampling_time
            table.even_out(step)
            if reason := table.reason_to_resample:
                step = table.resample(step, range(states, len(wanted)), reason)
            table.cut_jumps(step)
        now, after, lines = table.values[:-1], table.values[1:, :states], table.lines[1:]
        joined, cuts = table.joined, table.cuts
        del table  # of a long log, the copies below need the room
    used = joined & ~np.isnan(now).any(axis=1) & ~np.isnan(after).any(axis=1)
    if emptied := int(joined.sum() - used.sum()):
        cuts["an empty cell"] = cuts.get("an empty cell", 0) + emptied
    if not used.all():
        now, after, lines = now[used], after[used], lines[used]
    transitions = Transitions(now[:, :states], now[:, states:], after)
    return Log(transitions, cuts, sheet.unused, lines, sheet.remarks)


def _next_state_columns(header: Header, states: Sequence[str]) -> list[int]:
    for pattern in ("next_{}", "{}_next"):
        names = [pattern.format(name) for name in states]
        columns = header.take_any(names)
        if 0 < len(columns) < len(names):
            raise ArgumentError(
                f"{header.place}the header has only some of {', '.join(names)}; give all or none"
            )
        if columns:
            return columns
    return []
