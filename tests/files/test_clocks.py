"""A clock is found by its values, and nothing else is taken for one."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from tubegen.errors import ArgumentError

# Steps 5 and 6 were lost.
STEPS = np.array([0, 1, 2, 3, 4, 7, 8, 9, 10, 11])
RUNS = [[0, 1, 2, 3, 4], [7, 8, 9, 10, 11]]
BEFORE_MIDNIGHT = datetime(2030, 1, 31, 23, 59, 54)


def log_with(title, cells, steps=STEPS, is_last=False):
    rows = [
        (title, "heater,temp"),
        *((f'"{cell}"', f"{step},20.5") for cell, step in zip(cells, steps, strict=True)),
    ]
    return "".join(",".join(row[::-1] if is_last else row) + "\n" for row in rows)


def stamps(form, seconds):
    return [(BEFORE_MIDNIGHT + timedelta(seconds=float(each))).strftime(form) for each in seconds]


def runs_of(signals):
    return [run[:, 0].tolist() for run in signals.runs]


CLOCKS = {
    "tout": STEPS * 2.0,
    "x": STEPS * 2.0 + 0.5,
    "millis": STEPS * 2000,
    "Laufzeit [min]": STEPS / 30,
    "stamp_ns": 1_900_000_000 * 10**9 + STEPS * 2 * 10**9,
    "ts": 1_900_000_000_000 + STEPS * 2000,
    "spreadsheet": 47_000 + STEPS * 2 / 86400,
    "datenum": 741_000 + STEPS * 2 / 86400,
    "duration": [f"{2 * step} sec" for step in STEPS],
    "elapsed": [
        f"{(86394 + 2 * i) // 86400} days {stamp}"
        for i, stamp in zip(STEPS, stamps("%X", 2 * STEPS), strict=True)
    ],
    "": stamps("%Y-%m-%d %H:%M:%S.%f", 2 * STEPS),
    **{
        f"when{number}": stamps(form, 2 * STEPS)
        for number, form in enumerate(
            (
                *(
                    "%Y-%m-%dT%H:%M:%S+01:00",
                    "%Y/%m/%d %H:%M:%S",
                    "%Y%m%d_%H%M%S",
                    "%H:%M:%S",
                    "%H:%M:%S,000",
                ),
                *("%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d-%b-%Y %H:%M:%S", "%a %b %d %H:%M:%S %Y"),
            )
        )
    },
}


@pytest.mark.parametrize("is_last", [False, True])
@pytest.mark.parametrize("title", CLOCKS)
def test_any_header_gives_the_rate_and_the_gaps(read, title, is_last):
    signals = read(log_with(title, CLOCKS[title], is_last=is_last))
    assert (runs_of(signals), signals.sampling_time) == (RUNS, 2)
    assert "times from" in str(signals)
    assert ["taken for the sampling time" in each for each in signals.remarks.warnings] == [True] * (
        title == "x"
    )


@pytest.mark.parametrize("title", [title for title in CLOCKS if title != "x"])
def test_a_log_that_is_too_slow_is_refused(read, title):
    with pytest.raises(ArgumentError, match="the log's clock steps by 2 "):
        read(log_with(title, CLOCKS[title]), sampling_time=1)


@pytest.mark.parametrize("title", [title for title in CLOCKS if title != "x"])
def test_the_newest_row_may_be_first(read, title):
    signals = read(log_with(title, CLOCKS[title][::-1], STEPS[::-1]))
    assert runs_of(signals) == RUNS and "reversed" in str(signals)
    assert np.concatenate(signals.lines).tolist() == list(range(11, 1, -1))


def test_numbers_that_fall_are_reversed_only_when_named(read):
    log = log_with("x", CLOCKS["x"][::-1], STEPS[::-1])
    assert runs_of(signals := read(log)) == [STEPS[::-1].tolist()]
    assert "'x' falls in even steps" in signals.remarks.warnings[0]
    assert runs_of(read(log, time_column="x")) == RUNS
    assert runs_of(read(log, time_column="")) == [STEPS[::-1].tolist()]


@pytest.mark.parametrize("sampling_time", [0.7, 1.9, 5])
def test_even_numbers_at_another_rate_show_the_gaps_and_are_warned_of(read, sampling_time):
    signals = read(log_with("x", CLOCKS["x"]), sampling_time=sampling_time)
    assert (runs_of(signals), signals.sampling_time) == (RUNS, sampling_time)
    assert "'x' rises by 2 from row to row" in signals.remarks.warnings[0]


@pytest.mark.parametrize("is_last", [False, True])
@pytest.mark.parametrize("rows", [3, 4, 10, 50, 90, 300])
def test_an_unused_ramp_costs_no_row(read, rows, is_last):
    steps = np.arange(rows)
    for slope in (0.003, 0.095, 0.1, 0.25, 7, -0.1, -1, -0.25):
        for cells in (20 + slope * steps, 20 + slope * np.minimum(steps, 60)):
            signals = read(log_with("level", cells, steps, is_last), sampling_time=0.1)
            assert (runs_of(signals), signals.sampling_time) == ([steps.tolist()], 0.1)


def test_a_ramp_that_ends_does_not_hide_the_gaps_of_a_counter(read):
    steps = np.delete(np.arange(300), 200)
    log = {"k": steps, "level": 0.3 * np.minimum(steps, 120), "heater": steps, "temp": steps}
    assert list(map(len, read(log).runs)) == [200, 99]


def test_a_known_step_tells_an_unknown_unit(read):
    signals = read(log_with("x", STEPS * 250), sampling_time=0.25)
    assert runs_of(signals) == RUNS and "in units of 0.001 s" in str(signals)


@pytest.mark.parametrize("title", ["", "seq", "timesteps"])
def test_a_counter_shows_gaps_and_no_rate(read, title):
    signals = read(log_with(title, STEPS), sampling_time=0.3)
    assert (runs_of(signals), signals.sampling_time) == (RUNS, 0.3)


@pytest.mark.parametrize("seed", range(20))
def test_a_smooth_signal_is_no_clock(read, seed):
    rng, steps = np.random.default_rng(seed), np.arange(200)
    others = {
        "room": 30 - 10 * np.exp(-steps / rng.uniform(20, 2000)),
        "energy": np.cumsum(rng.uniform(0.5, 1.5, 200)),
        "fuel": 5 * rng.uniform(0.9, 0.999) ** steps,
        "ramp": np.minimum(steps, 60) * 0.3,
        "setpoint": steps * 0.3,
        "cpu_time": np.cumsum(rng.uniform(0.001, 0.002, 200)),
        "start": ["2030-01-31 12:00:00"] * 200,
    }
    for title, cells in others.items():
        signals = read(log_with(title, cells, steps), sampling_time=0.1)
        assert runs_of(signals) == [steps.tolist()] and len(signals.unused_columns) == 1


@pytest.mark.parametrize("seed", range(10))
def test_a_clock_with_jitter_is_one(read, seed):
    steps = np.delete(np.arange(100), 40)
    times = 0.5 * (steps + np.random.default_rng(seed).uniform(-0.04, 0.04, 99))
    signals = read(log_with("x", times, steps))
    assert (list(map(len, signals.runs)), signals.sampling_time) == ([40, 59], 0.5)


def test_a_temperature_named_t_gives_way(read):
    assert (
        runs_of(read({"T": 20 + np.sqrt(STEPS), "Zeit": STEPS / 2, "heater": STEPS, "temp": STEPS})) == RUNS
    )


@pytest.mark.parametrize("row", [0, 7])
def test_a_damaged_cell_does_not_hide_the_clock(read, row):
    with pytest.raises(ArgumentError, match=f"line {row + 2}.*'ERR'"):
        read(log_with("tout", [("ERR" if i == row else time) for i, time in enumerate(CLOCKS["tout"])]))


def test_numbers_that_may_be_a_clock_are_named(read):
    signals = read(log_with("x", 2 * STEPS + 0.05 * (STEPS % 2)))
    assert "'x' counts much like a clock, and jumps" in signals.remarks.warnings[0]


def test_row_numbers_do_not_hide_the_gaps_of_another_counter(read):
    assert runs_of(read({"index": np.arange(10), "seq": STEPS, "heater": STEPS, "temp": STEPS})) == RUNS


def test_stamps_that_cannot_serve_are_named(read):
    signals = read(log_with("when", stamps("%X", [3, 1, 4, 0, 5, 2, 7, 6, 9, 8])))
    assert "'when' holds times" in signals.remarks.warnings[0]


def test_stamps_of_whole_seconds_give_a_faster_rate(read):
    steps = np.delete(np.arange(3, 300), np.arange(100, 150))
    signals = read(log_with("when", stamps("%X", steps / 10), steps))
    assert (list(map(len, signals.runs)), signals.sampling_time) == ([100, 147], 0.1)
    assert "cannot show a gap shorter than 1 s" in signals.remarks.warnings[0]


@pytest.mark.parametrize("line", ["{},20.5", "heater:{},temp:20.5", "heater = {}\ttemp = 20.5"])
def test_the_late_stamps_of_a_serial_monitor(read, line):
    steps = np.delete(np.arange(100), [40, 41])
    arrivals = [stamp[:-3] for stamp in stamps("%X.%f", np.ceil(steps * 100 / 47) * 0.047)]
    rows = [f"{stamp} -> {line.format(step)}\n" for stamp, step in zip(arrivals, steps, strict=True)]
    signals = read("23:59:53.000 -> ready\n23:59:53.000 -> heater,temp\n" + "".join(rows))
    assert runs_of(signals) == [list(range(40)), list(range(42, 100))]
    assert (signals.sampling_time, signals.lines[0][0]) == (0.1, 3)
