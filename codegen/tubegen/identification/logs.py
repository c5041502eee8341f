"""A log of states and actions, read as transitions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tubegen import limits
from tubegen.errors import ArgumentError, prefixed
from tubegen.files import log_clock
from tubegen.files.log_header import Header, find_header
from tubegen.files.log_options import LogOptions
from tubegen.files.log_table import Table
from tubegen.files.signal_log import read_signals
from tubegen.files.storage import PathName, read_bytes
from tubegen.loops.loop import Loop
from tubegen.loops.plant import Plant
from tubegen.loops.samples import disturbances_in
from tubegen.names import require_name
from tubegen.problem.disturbances import disturbance_names
from tubegen.problem.problem import Problem
from tubegen.problem.transitions import Transitions


@dataclass(frozen=True)
class Log:
    transitions: Transitions
    left_out: dict[str, int]  # pairs of rows that made no transition, by cause
    unused_columns: list[str]
    lines: NDArray[np.int64]  # where each transition's next state stands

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
        )


def read_log(
    path: PathName,
    problem: Problem | Loop | Plant,
    *,
    columns: Mapping[str, str] | None = None,
    time_column: str | None = None,
    time_step: float | None = None,
    episode_column: str | None = None,
    blank_rows: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Transitions:
    """The transitions in a table that has a column for each of the problem's states and actions.

    A row holds a state and the action taken there. The options settle what a file leaves open.
    For a loop, the columns are its readings, its measured disturbances and its inputs.
    """
    options = LogOptions(columns, time_column, time_step, episode_column, blank_rows, decimal, encoding)
    return read_transitions(path, problem, options).transitions


def read_transitions(path: PathName, problem: Problem | Loop | Plant, options: LogOptions) -> Log:
    if isinstance(problem, Loop | Plant):
        return _loop_log(path, problem if isinstance(problem, Plant) else problem.plant, options)
    if not isinstance(problem, Problem):
        raise ArgumentError(
            "problem must be a tubegen.Problem or a Loop; read a file with Problem.from_file(path)"
        )
    with prefixed(f"{path}: "):
        log = _transitions(read_bytes(path, limits.LOG_MEGABYTES), problem, options)
        if not len(log.transitions):
            raise ArgumentError(f"holds {log}; give at least two full rows that follow one another")
    return log


def _loop_log(path: PathName, plant: Plant, options: LogOptions) -> Log:
    shown = plant.sensors + plant.measured
    signals = read_signals(path, shown + plant.inputs, plant.sampling_time, options)
    now, after = (np.vstack([run[part] for run in signals.runs]) for part in (slice(-1), slice(1, None)))
    if not len(now):
        raise ArgumentError(
            f"{path}: holds no transition; give at least two full rows that follow one another"
        )
    transitions = Transitions(now[:, : len(shown)], now[:, len(shown) :], after[:, : len(shown)])
    left_out = signals.splits | (
        {"an empty cell": signals.incomplete_rows} if signals.incomplete_rows else {}
    )
    return Log(
        transitions, left_out, signals.unused_columns, np.concatenate([run[1:] for run in signals.lines])
    )


def _transitions(raw: bytes, problem: Problem, options: LogOptions) -> Log:
    names, renamed = problem.state_names + problem.action_names, options.columns or {}
    for name in renamed:
        require_name("columns", str(name), names)
    wanted, states = [renamed.get(name, name) for name in names], len(problem.A)
    header, columns, below = find_header(raw, wanted, options.encoding)
    next_columns = _next_state_columns(header, wanted[:states])
    table = Table(header, columns, below, options, paired=bool(next_columns))
    if len(table.joined) == 0:
        raise ArgumentError("holds no transition; give at least two rows below the header")
    values = table.values(next_columns)
    if next_columns:
        now, after = values[:, : len(columns)], values[:, len(columns) :]
    else:
        now, after = values[:-1], values[1:, :states]
        table.cut_episodes()
        if clock := table.find_clock():
            seconds = log_clock.SECONDS.get(clock.unit, 1.0)
            table.cut_jumps(clock, problem.sampling_time and problem.sampling_time / seconds)
        table.cut_blank_rows(has_clock=clock is not None)
    table.cut("an empty cell", np.asarray(np.isnan(np.hstack([now, after])).any(axis=1)))
    now, after = now[table.joined], after[table.joined]
    transitions = Transitions(now[:, :states], now[:, states:], after)
    lines = np.array([row.line for row in table.rows[-len(table.joined) :]])[table.joined]
    return Log(transitions, table.cuts, header.unused, lines)


def _next_state_columns(header: Header, states: Sequence[str]) -> list[int]:
    for pattern in ("next_{}", "{}_next"):
        names = [pattern.format(name) for name in states]
        columns = header.take_any(names)
        if 0 < len(columns) < len(names):
            raise ArgumentError(f"line {header.line} has only some of {', '.join(names)}; give all or none")
        if columns:
            return columns
    return []
