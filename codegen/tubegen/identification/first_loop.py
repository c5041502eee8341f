"""A loop that runs as it stands, around a plant that was just identified."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from tubegen.errors import ArgumentError, TubeError
from tubegen.identification.coverage import held_out_misses
from tubegen.identification.estimation import identify_signals
from tubegen.identification.result import Identification
from tubegen.loops.loop import Loop
from tubegen.loops.residuals import narrowed_to_fit, own_miss_rate
from tubegen.names import require_name

# A move across an input's range costs this much of an error across an output's.
_MOVE_WEIGHT = 0.1
_SLOWER = (2, 4, 8)
_LEAST_SLOWER_ROWS = 60
_MOST_STATES_TRIED = 40  # beyond that, the search for a gain takes longer than the fit
_NARROWED = "So the replay tube was narrowed until it fits."
_UNASKED = (
    "the limits that were given leave no room for the worst-case tube. Widen them, or accept the replay tube "
    "with --tube replay"
)
_ON_REPLAY = (
    'The file has tube = "replay". That tube is measured from the log and is no proof: the controller is '
    "never certified, and its steps are calibrated, not optimal."
)


@dataclass(frozen=True)
class Wishes:
    name: str
    horizon: int
    limits: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    moves: Mapping[str, float] = field(default_factory=dict)
    tube: str | None = None  # by default the worst-case one if it fits, and else the replay tube
    may_narrow: bool = False  # the replay tube, if it does not fit with its margin


@dataclass(frozen=True)
class FirstLoop:
    loop: Loop
    found: Identification  # with the loop's own plant
    notes: list[str]
    slower_sampling_time: float | None = None  # at which the worst-case tube would fit
    failure: str | None = None  # if the loop fits, but is not what was asked for


def first_loop(found: Identification, wishes: Wishes) -> FirstLoop:
    """A signal without limits keeps to its range in the log, if that leaves room for some tube."""
    plant = found.plant
    for signal in wishes.limits:
        require_name("the limits", signal, plant.outputs + plant.inputs)
    can_replay = max(map(len, plant.residuals)) >= wishes.horizon
    tubes = [wishes.tube] if wishes.tube else ["worst-case", *["replay"] * can_replay]
    wanted = _loop(found, wishes, tubes[0], ())
    if not (refusal := _refusal(wanted)):
        return FirstLoop(wanted, found, [_ON_REPLAY] * (wanted.tube == "replay"))

    within = "the limits" if wishes.limits else "the log's ranges"
    notes = [f"With the {wanted.tube} tube and within {within}, {refusal}."]
    if slower := _slower_sampling_time(found, wishes) if wanted.tube == "worst-case" else None:
        notes.append(
            f"With a sampling time of {slower:g} the worst-case tube would fit. Log at that pace or, if the "
            f"log has a clock, give --sampling-time {slower:g} --resample."
        )
    # Freeing a signal whose limits were given changes nothing.
    groups = ((), plant.outputs, plant.outputs + plant.inputs)
    frees = list(dict.fromkeys(tuple(name for name in each if name not in wishes.limits) for each in groups))
    tries = [(free, tube) for free in frees for tube in tubes][1:]
    # Any tube keeps the inputs' limits, but one that is given for an output asks for a proof.
    if asks_for_proof := not wishes.tube and not wishes.limits.keys().isdisjoint(plant.outputs):
        tries.sort(key=lambda entry: entry[1] == "replay")
    if wishes.tube == "replay":  # which may still fit once it is narrowed
        tries.insert(0, ((), "replay"))
    for free, tube in tries:
        loop = _loop(found, wishes, tube, free)
        may_narrow = tube == "replay" and wishes.may_narrow and not free
        if not (fitting := narrowed_to_fit(loop) if may_narrow else loop if _fits(loop) else None):
            continue
        notes += [f"So the file has no limit on {', '.join(free)}; add yours."] * bool(free)
        if fitting is not loop:
            found, notes = _as_narrowed(found, fitting), [*notes, _NARROWED]
        if tube != "replay":
            return FirstLoop(fitting, found, notes, slower)
        is_unasked = not wishes.tube and bool(wishes.limits or wishes.moves)
        has_failed = asks_for_proof or (is_unasked and not _fits(_loop(found, wishes, tubes[0], frees[-1])))
        return FirstLoop(fitting, found, [*notes, _ON_REPLAY], slower, _UNASKED if has_failed else None)
    return FirstLoop(wanted, found, notes[1:], slower)


def narrowed_for_its_ranges(found: Identification) -> Identification:
    """With a narrower replay tube, if only that fits within the log's ranges."""
    wishes = Wishes("plant", min(20, max(map(len, found.plant.residuals))))
    if len(found.plant.A) <= _MOST_STATES_TRIED:
        with suppress(ArgumentError):
            loop = _loop(found, wishes, "replay", ())
            if (narrowed := narrowed_to_fit(loop)) and narrowed is not loop:
                return _as_narrowed(found, narrowed)
    return found


def _as_narrowed(found: Identification, loop: Loop) -> Identification:
    warning = (
        f"no replay tube with a margin of {found.margin:g} fits within the limits, which by default are the "
        f"log's ranges, so the plant's residual_margin is {loop.plant.residual_margin:g}. Then "
        f"{own_miss_rate(loop):.1%} of the log itself leaves the tube. Look at the largest errors, and give "
        "margin (--margin) to keep the tube whole"
    )
    misses = held_out_misses(loop.plant, found.trace, found.margin)
    return replace(found, plant=loop.plant, misses=misses, warnings=[*found.warnings, warning])


def _loop(found: Identification, wishes: Wishes, tube: str, free: tuple[str, ...]) -> Loop:
    plant, ranges = found.plant, found.ranges
    limits = {signal: ranges[signal] for signal in ranges.keys() - free} | dict(wishes.limits)

    def weights(names: tuple[str, ...], factor: float) -> list[float]:
        return [float(f"{factor / np.ptp(ranges[signal]) ** 2:.3g}") for signal in names]

    return Loop(
        name=wishes.name,
        plant=plant,
        horizon=wishes.horizon,
        output_weights=weights(plant.outputs, 1.0),
        move_weights=weights(plant.inputs, _MOVE_WEIGHT),
        output_limits={signal: limits[signal] for signal in plant.outputs if signal in limits},
        input_limits={signal: limits[signal] for signal in plant.inputs if signal in limits},
        move_limits=wishes.moves,
        tube=tube,
        learn=("m",),
    )


def _refusal(loop: Loop) -> str | None:
    try:
        _ = loop.problem
    except TubeError as error:
        return str(error)
    return None


def _fits(loop: Loop) -> bool:
    """Without its residuals, a worst-case loop that fails does not go on to try the replay tube."""
    return not _refusal(
        loop if loop.tube == "replay" else loop.replace(plant=loop.plant.replace(residuals=()))
    )


def _slower_sampling_time(found: Identification, wishes: Wishes) -> float | None:
    """The shortest of a few at which a model of the same log leaves room for the worst-case tube."""
    for factor in _SLOWER:
        if len(found.trace.logged) < factor * _LEAST_SLOWER_ROWS:
            break
        try:
            slower = replace(_thinned(found, factor), ranges=found.ranges)
            moves = {name: factor * size for name, size in wishes.moves.items()}
            if _fits(_loop(slower, replace(wishes, moves=moves), "worst-case", ())):
                return slower.plant.sampling_time
        except ArgumentError:
            break
    return None


def _thinned(found: Identification, factor: int) -> Identification:
    """From every `factor`-th reading, with the drivers' means over each step."""
    signals, plant = found.signals, found.plant
    is_read = np.isin(signals.names, plant.outputs)
    runs = []
    for run in signals.runs:
        starts = np.arange(0, len(run), factor)
        means = np.add.reduceat(run, starts) / np.diff(starts, append=len(run))[:, None]
        runs.append(np.where(is_read, run[starts], means))
    lines = [each[::factor] for each in signals.lines]
    thinned = replace(signals, runs=runs, lines=lines, sampling_time=factor * plant.sampling_time)
    return identify_signals(thinned, found.roles, found.margin)
