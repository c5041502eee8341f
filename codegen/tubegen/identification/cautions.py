"""What a user must be warned of before trusting an identified plant."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.signal import fftconvolve

from tubegen.arrays import Array
from tubegen.files.cells import counted
from tubegen.identification.findings import LOOK_AHEADS, Misses, OutputFit, Trace
from tubegen.identification.responses import step_responses
from tubegen.loops.plant import Plant
from tubegen.problem import control

_LEAST_MOVES = 5
_LEAST_ROWS = 10 * LOOK_AHEADS[-1]
_LEAST_RISE_TIMES = 10
_LEAST_EFFECT = 3  # in one-step errors
_LEAST_FRESH_ERRORS, _LEAST_FRESH_LOADS = 15, 40
_MOST_MISSES, _MOST_MISSES_OF_A_FIFTH = 0.03, 0.15
_USUAL_SWING = 2.5  # in root mean squares
_STANDS_OUT = 2.0
_UNRELATED = 0.2  # an autocorrelation


def cautions(
    plant: Plant, fits: Mapping[str, OutputFit], misses: Misses, trace: Trace, cut_short: Sequence[bool]
) -> Iterator[str]:
    """`cut_short` says of each output whether its dead time may be longer than was found."""
    spreads = trace.logged.readings.std(axis=0)
    noisy = [fit.one_step_error > 1e-6 * spread for fit, spread in zip(fits.values(), spreads, strict=True)]
    effects = _effects(plant, fits, trace)
    reasons = [
        *_shortness(plant, fits, trace, effects),
        *_unsteadiness(misses, trace, noisy),
        *_slow_loads(plant, trace, effects),
    ]
    if reasons and any(noisy):
        yield (
            f"the log is too short or too unsteady for its tube to hold: {'; '.join(reasons)}. Log for "
            "longer, over all conditions that the plant will meet, or check the tube on a second log"
        )
    yield from _poles(plant, len(trace.logged))
    yield from _still_drivers(plant, trace, effects)
    for index, (name, fit) in enumerate(fits.items()):
        if cut_short[index]:
            yield (
                f"{name} seems to have a longer dead time than this log can confirm; log longer runs, with "
                "some rest before the first move"
            )
        if noisy[index]:
            yield from _poor_fit(name, fit, spreads[index])


def _poor_fit(name: str, fit: OutputFit, spread: float) -> Iterator[str]:
    is_like_the_mean = fit.ten_step_error > 0.8 * spread
    if is_like_the_mean or fit.ten_step_error > fit.holding_errors[10]:
        rival = "little better than its mean" if is_like_the_mean else "worse than its last value"
        yield (
            f"ten steps ahead, the model predicts {name} {rival} does; check that the inputs are the "
            "right columns, and move them further"
        )
    sample = max(fit.deciding, key=lambda each: abs(each.error))
    if abs(sample.error) > _STANDS_OUT * max(abs(each.runner_up) for each in fit.deciding):
        yield (
            f"one sample decides the noise set of {name}: at line {sample.line} the error is "
            f"{sample.error:.3g}, and elsewhere it reaches {sample.runner_up:.3g}. It was kept. If that "
            "line or one just before it is a fault of the log, empty its cell"
        )


def _effects(plant: Plant, fits: Mapping[str, OutputFit], trace: Trace) -> Array:
    """By output and driver, what a step across the driver's range does, in one-step errors."""
    reach = np.abs(step_responses(plant, len(trace.logged))).max(axis=0) * np.ptp(
        trace.logged.drivers, axis=0
    )
    return np.asarray(reach / np.array([[fit.one_step_error + 1e-300] for fit in fits.values()]))


def _shortness(plant: Plant, fits: Mapping[str, OutputFit], trace: Trace, effects: Array) -> Iterator[str]:
    length = len(trace.logged) * plant.sampling_time
    times = [
        (response.dead_time + response.time_constant, name, driver)
        for (name, fit), row in zip(fits.items(), effects, strict=True)
        for (driver, response), effect in zip(fit.responses.items(), row, strict=True)
        if effect > 0.1 * row.max() and not math.isnan(response.time_constant)
    ]
    if times and _LEAST_RISE_TIMES * (slowest := max(times))[0] > length:
        yield (
            f"it lasts {length:.4g}, which is less than {_LEAST_RISE_TIMES} times the {slowest[0]:.3g} that "
            f"{slowest[1]} takes to answer {slowest[2]}"
        )
    if len(trace.logged) < _LEAST_ROWS:
        yield f"it has fewer than {_LEAST_ROWS} rows, in which a slow drift can hide"
    if np.isnan(trace.held_out[-1]).all():
        yield f"no run is long enough to check the model {LOOK_AHEADS[-1]} steps ahead"
    if min(_move_counts(trace)) < _LEAST_MOVES:
        yield "it has too few moves to check the model on"


def _unsteadiness(misses: Misses, trace: Trace, noisy: Sequence[bool]) -> Iterator[str]:
    furthest = next(errors for errors in trace.held_out[::-1] if not np.isnan(errors).any(axis=1).all())
    series = furthest[~np.isnan(furthest).any(axis=1)].T[list(noisy)]
    fresh = min((_fresh_count(each) for each in series if _may_wander_out(each)), default=math.inf)
    if fresh < _LEAST_FRESH_ERRORS:
        yield f"the errors change so slowly that it has only about {math.ceil(fresh)} independent ones"
    if misses.replay_tube > _MOST_MISSES or misses.worst_fifth > _MOST_MISSES_OF_A_FIFTH:
        first, last = misses.worst_lines
        yield f"{misses.worst_fifth:.0%} of lines {first} to {last} leave the replay tube that the rest gives"


def _slow_loads(plant: Plant, trace: Trace, effects: Array) -> Iterator[str]:
    """The tube replays the measured disturbances too, so the log must have shown how far they go."""
    for column, name in enumerate(plant.measured, len(plant.inputs)):
        swings = trace.logged.drivers[:, column] - trace.logged.drivers[:, column].mean()
        if effects[:, column].max() >= _LEAST_EFFECT and (fresh := _fresh_count(swings)) < _LEAST_FRESH_LOADS:
            yield f"{name} changes so slowly that it has only about {math.ceil(fresh)} independent values"


def _may_wander_out(errors: Array) -> bool:
    """Whether a usual swing of the errors' slow part would carry 5% of them out of the tube."""
    width = max(len(errors) // 10, 1)
    slow = np.mean(fftconvolve(errors, np.full(width, 1 / width), "valid") ** 2)
    quick = math.sqrt(max(np.mean(errors**2) - slow, 0.0))
    return bool(_USUAL_SWING * math.sqrt(slow) + 1.65 * quick > 1.2 * min(errors.max(), -errors.min()))


def _fresh_count(errors: Array) -> float:
    """How many independent samples a series is worth, by its autocorrelation about zero."""
    products = fftconvolve(errors, errors[::-1])[len(errors) - 1 :]
    related = int(np.argmax(products <= _UNRELATED * products[0])) or len(products)
    return (
        float(len(errors) / (2 * products[:related].sum() / products[0] - 1)) if products[0] > 0 else math.inf
    )


def _move_counts(trace: Trace) -> Array:
    """For each driver, how many moves of one size are worth as much as those in the log."""
    moves = np.diff(trace.logged.drivers, axis=0) / np.ptp(trace.logged.drivers, axis=0)
    return np.asarray(np.sum(np.abs(moves), axis=0) ** 2 / np.maximum(np.sum(moves**2, axis=0), 1e-300))


def _poles(plant: Plant, rows: int) -> Iterator[str]:
    radius = control.spectral_radius(plant.A)
    if not control.is_stable(plant.A):
        yield (
            f"the model is unstable or integrates: its slowest pole has size {radius:.6g}. If "
            "the plant settles by itself, log for longer, and hold each level until it does"
        )
    elif radius > 1 - 2 / rows:
        yield (
            f"the model nearly integrates: its slowest pole, {radius:.6g}, does not "
            "settle within the log, so its steady gain is a guess. If the plant settles, log for longer"
        )


def _still_drivers(plant: Plant, trace: Trace, effects: Array) -> Iterator[str]:
    drivers = plant.inputs + plant.measured
    for name, count, effect in zip(drivers, _move_counts(trace), effects.max(axis=0), strict=True):
        if count < _LEAST_MOVES:
            yield (
                f"{name} hardly moved: it made about {counted(max(round(count), 1), 'move')}, so little of "
                "its effect could be checked; move it more often"
            )
        elif effect < _LEAST_EFFECT:
            yield (
                f"{name} hardly moved, or has no effect: across its whole range in the log, it changes no "
                "output by more than the noise does; move it further, or leave it out"
            )
