"""Loops with measured outputs: a step of the Wood-Berry column against DAQP, and building the Shell loop."""

from collections.abc import Iterator
from functools import partial, reduce
from time import perf_counter

import numpy as np
from scipy.signal import StateSpace

import tubegen
from isolation import isolated
from report import Effort, Report, Target, require
from tubegen.bench import peers, qp
from tubegen.bench.contest import Timing, peer_pass, tubegen_pass
from tubegen.bench.queries import recorded_steps
from tubegen.bench.tables import table
from tubegen.plants import LoopPlant

_AGREEMENT = 1e-4
# Each has an output beyond its limit.
_SETPOINTS, _STEPS_EACH = [[3, -1], [-3, 1], [1, 3], [-1, -3], [3, 3], [-3, -3]], 100


def wood_berry() -> tubegen.Loop:
    plant = _lags([[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]], 0.1)
    limits = {"output_limits": (-1.5, 1.5), "input_limits": (-0.5, 0.5), "move_limits": 0.05}
    return tubegen.Loop(name="column", plant=plant, horizon=20, output_weights=1, move_weights=1, **limits)


def shell() -> tubegen.Loop:
    gains = [[4.05, 1.77, 5.88], [5.39, 5.72, 6.9], [4.38, 4.42, 7.2]]
    lags, delays = [[50, 60, 50], [50, 60, 40], [33, 44, 19]], [[27, 28, 27], [18, 14, 15], [20, 22, 0]]
    limits = {"output_limits": (-0.5, 0.5), "input_limits": (-0.5, 0.5), "move_limits": 0.2}
    plant = _lags(gains, lags, delays, 0.02)
    return tubegen.Loop(name="shell", plant=plant, horizon=30, output_weights=1, move_weights=1, **limits)


def measure(effort: Effort) -> Report:
    require(peers.is_installed("DAQP"), "DAQP is missing; pip install -e '.[bench]'")
    control = tubegen.compile(wood_berry())
    plant = LoopPlant(control, setpoint=np.repeat(_SETPOINTS, _STEPS_EACH, axis=0))
    steps, dense = (
        recorded_steps(control, plant, effort.steps, seed=0),
        qp.condensed(control, has_preview=True),
    )
    require(len(steps.without_slack(control)) == len(steps), "a step of the column needs slack")
    contenders = partial(tubegen_pass, control, steps), partial(peer_pass, partial(peers.Daqp, dense), steps)
    passes = [[contender() for contender in contenders] for _ in effort.rounds(effort.passes)]
    ours, theirs = (reduce(Timing.best, timings) for timings in zip(*passes, strict=True))
    gap = float(np.abs(ours.actions - theirs.actions).max())
    require(gap <= _AGREEMENT, f"the column's inputs differ by {gap:.2g}")

    rows = [
        ["tubegen, the whole step", f"{len(control.terminal_set.m)} terminal", *_microseconds(ours)],
        [
            f"DAQP, the solve alone, gap {gap:.0e}",
            f"{len(dense.rows)} two-sided in all",
            *_microseconds(theirs),
        ],
    ]
    seconds, states, terminal_rows = [np.nan] * 3 if effort.quick else isolated(_build_shell)
    tables = [
        table(("Wood-Berry", "Rows", "Mean", "Median", "Worst", "From Python"), rows),
        table(
            ("Shell at 1 minute", "States", "Terminal rows", "Seconds"),
            [["Generate, build, load", states, terminal_rows, seconds]],
        ),
    ]
    targets = [
        Target("Mean, DAQP / tubegen", "at least", 3, float(theirs.in_c.mean() / ours.in_c.mean())),
        Target("Worst step", "at least", 3, float(theirs.in_c.max() / ours.in_c.max())),
        Target("From Python", "at least", 8, float(theirs.from_python.mean() / ours.from_python.mean())),
        Target("Minutes to generate and build the Shell loop", "at most", 1, seconds / 60),
    ]
    return Report([], targets, times=tables)


def _lags(
    gains: list[list[float]], lags: list[list[float]], delays: list[list[int]], noise: float
) -> tubegen.Plant:
    """One first-order lag for each pair, sampled every minute."""
    outputs, inputs = np.shape(gains)
    rates = 1 / np.ravel(lags)
    B = np.tile(np.eye(inputs), (outputs, 1)) * (np.ravel(gains) * rates)[:, None]
    system = StateSpace(
        np.diag(-rates), B, np.kron(np.eye(outputs), np.ones(inputs)), np.zeros((outputs, inputs))
    )
    return tubegen.Plant.from_system(system, 1.0, delays, noise=noise)


def _microseconds(timing: Timing) -> list[float]:
    seconds = timing.in_c.mean(), np.median(timing.in_c), timing.in_c.max(), timing.from_python.mean()
    return [1e6 * float(value) for value in seconds]


def _build_shell() -> Iterator[float]:
    start = perf_counter()
    loop = shell()
    control = tubegen.load(tubegen.generate(loop, "shell"))
    yield perf_counter() - start
    yield len(loop.plant.A)
    yield len(control.terminal_set.m)
