"""What an identification found, as text."""

import math
from collections.abc import Iterator, Sequence

from tubegen.identification.findings import DecidingSample, Misses, OutputFit


def number(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.3g}"


def error_table(fit: OutputFit) -> list[list[str]]:
    return [
        ["steps ahead", *map(str, fit.errors)],
        ["rms error, held out", *map(number, fit.errors.values())],
        ["holding the last value", *map(number, fit.holding_errors.values())],
    ]


def response_table(fit: OutputFit) -> list[list[str]]:
    return [
        ["from", "gain", "time constant", "dead time"],
        *(
            [driver, *map(number, (each.gain, each.time_constant, each.dead_time))]
            for driver, each in fit.responses.items()
        ),
    ]


def noise_statement(fit: OutputFit) -> str:
    def side(sample: DecidingSample) -> str:
        return f"line {sample.line} ({sample.error:.3g})"

    sides = " and ".join(map(side, fit.deciding))
    return f"noise set: {fit.noise[0]:.3g} to {fit.noise[1]:.3g}, decided by {sides}"


def miss_statement(misses: Misses) -> str:
    return (
        f"With each fifth of the log tried against the rest, {misses.noise_set:.1%} of samples leave the "
        f"noise set, and at most {misses.replay_tube:.1%} leave the outputs' replay tube, "
        "up to 20 steps ahead."
    )


def fit_lines(name: str, fit: OutputFit) -> Iterator[str]:
    yield f"{name}: {fit.kind} model of order {fit.order}"
    yield from _aligned(response_table(fit))
    yield from _aligned(error_table(fit))
    yield f"  {noise_statement(fit)}"


def _aligned(table: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for label, *cells in table:
        yield "  ".join(["", label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
