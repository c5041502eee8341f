"""Signals on their own clocks, or on an uneven one, put on one even clock.

A row of the result holds each reading at its instant, and each input as its mean over the step from there.
Nothing is made up across a gap.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.files.intervals import JITTER, roundest, share_near, usual_interval, without_jitter
from tubegen.files.log_clock import NO_CLOCK, Clock
from tubegen.files.log_sheet import Mask

INTERPOLATED = "interpolated, which understates noise"


Indices = NDArray[np.int64]


class Grid(NamedTuple):
    step: float
    times: Array
    values: Array  # NaN where a signal is not known
    rows: Indices  # of the log, at or just after each instant
    joined: Mask  # within an episode
    changes: dict[str, list[int]]  # the columns whose numbers are not all the log's own, by what was done


@dataclass(frozen=True)
class _Pace:
    """How often a signal was logged."""

    usual: float  # zero for a single sample
    is_even: bool
    repeats: bool
    is_on_change: bool = False  # an input that is logged only when it changes has no gaps

    @property
    def longest(self) -> float:
        """A longer interval is a gap."""
        return self.usual * (1.5 if self.is_even else 3.0)


def evened_out(times: Array, joined: Mask, slack: float, step: float | None) -> Array:
    """Times that may each be off by `slack`, moved to equal distances. A longer interval stays a gap."""
    intervals = np.diff(times)
    rising = joined & (intervals >= 0)
    if not rising.any():
        return times
    usual = intervals[rising & (intervals <= usual_interval(intervals[rising]) + 1.5 * slack)].mean()
    regular = rising & (intervals <= (1 + JITTER) * usual + slack)
    # A coarse clock is right only as it ticks, so the rate is taken from tick to tick.
    ticks = np.flatnonzero(regular & (intervals > 0))
    is_inside = np.diff(np.cumsum(~regular)[ticks]) == 0
    if is_inside.any():
        rows = np.diff(ticks)[is_inside].sum()
        mean = intervals[ticks[1:]][is_inside].sum() / rows
        doubt = min(slack, mean) * (1 + np.count_nonzero(~is_inside)) / rows
    else:
        mean, doubt = intervals[regular].mean(), slack
    if not (step and abs(mean - step) <= doubt + JITTER * step / 5):
        step = roundest(mean, min(doubt, JITTER * mean))
    return np.cumsum(np.append(0.0, np.where(regular, step, np.maximum(np.nan_to_num(intervals), 2 * step))))


def resample(
    times: Array,
    values: Array,
    joined: Mask,
    names: Sequence[str],
    held: Collection[int],
    step: float | None,
    clock: Clock,
) -> Grid:
    """By default the step is that of the slowest reading. `held` are the columns of inputs."""
    columns = range(values.shape[1])
    paces = [_pace(times, values[:, column], joined) for column in columns]
    slowest = max(
        [i for i in columns if i not in held] or columns, key=lambda i: paces[i].usual / (1 + 1e-3 * i)
    )
    pace = paces[slowest]
    if not pace.usual:
        raise ArgumentError(f"holds {names[slowest]} at no two times that follow one another. {NO_CLOCK}")
    step = step or pace.usual
    for column in held:
        is_seldom = not 0 < paces[column].usual <= 1.5 * pace.usual
        paces[column] = replace(paces[column], is_on_change=is_seldom and not paces[column].repeats)
    if pace.usual > (1 + JITTER) * step:
        raise ArgumentError(
            f"its samples of {names[slowest]} are {clock.duration(pace.usual)} apart, and resampling cannot "
            f"make up those for a step of {clock.duration(step)}; use a longer sampling time, or give the "
            "step in the clock's unit as time_step (--time-step)"
        )
    pieces, changed = [], set[int]()
    for episode in _episodes(times, joined, step):
        samples = [_samples(times, values[:, column], episode) for column in columns]
        if not all(map(len, samples)):
            continue
        instants = _instants(times[samples[slowest]], pace, step)
        table = np.empty((len(instants), len(columns)))
        for column, rows in enumerate(samples):
            own = _snapped(times[rows], instants, JITTER * min(step, paces[column].usual or step))
            method = _means if column in held else _readings
            table[:, column], is_exact = method(own, values[rows, column], instants, paces[column], step)
            changed |= set() if is_exact else {column}
        near = np.searchsorted(times[samples[slowest]], instants - JITTER * pace.usual)
        rows = samples[slowest][np.minimum(near, len(samples[slowest]) - 1)]
        pieces.append((instants, table, rows, np.arange(len(instants)) > 0))
    if not pieces:
        raise ArgumentError(f"has no run that holds all of {', '.join(names)}; log them at the same time")
    instants, table, rows, follows = map(np.concatenate, zip(*pieces, strict=True))
    changes = {
        "held between samples": [i for i in held if paces[i].is_on_change or paces[i].usual > 1.5 * step],
        "averaged over each step": sorted(changed & {*held}),
        INTERPOLATED: sorted(changed - {*held}),
    }
    return Grid(
        step, instants, table, rows, follows[1:], {how: each for how, each in changes.items() if each}
    )


def _pace(times: Array, values: Array, joined: Mask) -> _Pace:
    rows = np.flatnonzero(~np.isnan(values + times))
    intervals = np.diff(times[rows])
    intervals = intervals[(intervals > 0) & (np.diff(np.append(0, np.cumsum(~joined))[rows]) == 0)]
    if not len(intervals):
        return _Pace(0.0, False, False)
    usual = usual_interval(intervals)
    is_even = share_near(intervals, usual) >= 0.75
    near = intervals[np.abs(intervals - usual) <= JITTER * usual]
    rounded = without_jitter(near) if is_even else roundest(usual, JITTER * usual / 2)
    return _Pace(rounded, is_even, bool(np.any(np.diff(values[rows]) == 0)))


def _episodes(times: Array, joined: Mask, step: float) -> Iterator[Indices]:
    """Signals may overtake one another in the rows, but a clock that falls by a step has started again."""
    rows = np.flatnonzero(~np.isnan(times))
    is_cut = np.diff(np.append(0, np.cumsum(~joined))[rows]) > 0
    for episode in np.split(rows, np.flatnonzero(is_cut | (np.diff(times[rows]) < -step)) + 1):
        yield episode[np.argsort(times[episode], kind="stable")]


def _samples(times: Array, values: Array, episode: Indices) -> Indices:
    """Of rows with one time, as a solver writes them at a jump, the last counts."""
    rows = episode[~np.isnan(values[episode])]
    return rows[np.diff(times[rows], append=np.inf) > 0]


def _instants(times: Array, pace: _Pace, step: float) -> Array:
    """The slowest reading's own times wherever they serve, so that it needs no interpolation."""
    stride = max(round(step / pace.usual), 1)
    is_multiple = abs(stride * pace.usual - step) <= JITTER * step / (1 if stride == 1 else 5)
    instants = []
    for stretch in np.split(times, np.flatnonzero(np.diff(times) > max(pace.longest, step)) + 1):
        own = stretch[::stride]
        if is_multiple and (len(own) == 1 or share_near(np.diff(own), step) >= 0.9):
            instants.append(own)
        else:
            instants.append(stretch[0] + step * np.arange(int((stretch[-1] - stretch[0]) / step + 1e-6) + 1))
    return np.concatenate(instants)


def _snapped(times: Array, instants: Array, tolerance: float) -> Array:
    """The sample nearest to each instant moves there, if it is near enough."""
    after = np.minimum(np.searchsorted(times, instants), len(times) - 1)
    before = np.maximum(after - 1, 0)
    nearest = np.where(np.abs(times[before] - instants) < np.abs(times[after] - instants), before, after)
    is_near = np.abs(times[nearest] - instants) <= tolerance
    snapped = times.copy()
    snapped[nearest[is_near]] = instants[is_near]
    return snapped


def _readings(times: Array, values: Array, instants: Array, pace: _Pace, step: float) -> tuple[Array, bool]:
    before = np.searchsorted(times, instants, "right") - 1
    is_exact = times[before] == instants
    is_between = (before >= 0) & (np.diff(times, append=np.inf)[before] <= pace.longest) & ~is_exact
    between = np.where(is_between, np.interp(instants, times, values), np.nan)
    return np.where(is_exact, values[before], between), not is_between.any()


def _means(times: Array, values: Array, instants: Array, pace: _Pace, step: float) -> tuple[Array, bool]:
    """An input keeps its value until its next sample. A stretch's last row has no step to average over."""
    lengths = np.diff(instants, append=np.inf)
    ends = np.where(lengths <= 1.5 * step, np.roll(instants, -1), instants)
    before = np.searchsorted(times, instants, "right") - 1
    row = np.searchsorted(instants, times[1:], "left") - 1
    inside = (row >= 0) & (times[1:] < ends[row])
    row, jumps = row[inside], np.diff(values)[inside]
    shares = (ends[row] - times[1:][inside]) / lengths[row]
    means = np.where(before >= 0, values[before], np.nan)
    np.add.at(means, row, jumps * shares)

    if not pace.is_on_change:
        gaps = np.flatnonzero(np.diff(times, append=np.inf) > pace.longest)
        starts, stops = times[gaps] + (1 + 2 * JITTER) * pace.usual, np.append(times, np.inf)[gaps + 1]
        means[starts[np.searchsorted(stops, instants, "right")] < ends] = np.nan
    return means, not jumps.any()
