"""What the intervals between a log's times say about its pace."""

import numpy as np

from tubegen.arrays import Array

JITTER = 0.1
_MOST_ROUNDING = 0.005


def intervals_of(times: Array) -> Array:
    return np.diff(times[~np.isnan(times)])


def share_near(intervals: Array, step: float, tolerance: float = JITTER) -> float:
    return float(np.mean(np.abs(intervals - step) <= tolerance * abs(step))) if len(intervals) else 0.0


def usual_interval(intervals: Array) -> float:
    return float(np.quantile(intervals, 0.5, method="higher")) if len(intervals) else 0.0


def direction(times: Array) -> int:
    """1 or -1 if most changes go that way, and else 0."""
    signs = np.sign(intervals_of(times))
    return int(np.sign(signs.sum())) if 2 * abs(signs.sum()) >= np.count_nonzero(signs) else 0


def is_ticking(intervals: Array) -> bool:
    """A smooth signal also rises almost evenly. But a clock is exact, or has jitter that shows no trend."""
    usual = usual_interval(intervals)
    steps = intervals[(intervals >= 0) & (intervals < 1.5 * usual)]  # without gaps and new starts
    if len(steps) < 0.75 * len(intervals):
        return False
    if share_near(steps, usual, 1e-4) == 1:
        return True
    if len(steps) < 20 or share_near(steps, usual) < 0.9:
        return False
    early, late = (half.mean() for half in np.array_split(steps, 2))
    return bool(abs(early - late) <= 0.001 * usual + 4 * np.diff(steps).std() / np.sqrt(len(steps)))


def without_jitter(intervals: Array) -> float:
    """The roundest number that is as near to the mean interval as the intervals themselves are."""
    mean = float(intervals.mean())
    return roundest(mean, np.clip(np.abs(intervals - mean).max(), 1e-9 * mean, _MOST_ROUNDING * mean))


def roundest(number: float, slack: float) -> float:
    roundings = (float(f"{number:.{digits}e}") for digits in range(17))
    return next(rounded for rounded in roundings if abs(rounded - number) <= slack)
