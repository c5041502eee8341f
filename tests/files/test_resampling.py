"""Logs in long form, and signals on their own clocks."""

import numpy as np
import pytest

import tubegen
from tubegen.errors import ArgumentError

STEPS = np.arange(8)
TABLE = np.column_stack([STEPS + 0.5, 20.25 - STEPS])
RECORDS = [(2 * i, tag, TABLE[i, column]) for i in STEPS for column, tag in enumerate(("heater", "temp"))]


def long_log(records, header="time,tag,value", row="{},{},{}"):
    return "".join(f"{line}\n" for line in [header, *(row.format(*record) for record in records)] if line)


def sparse_log(**signals):
    """Each signal is its times and its values. A row holds one sample."""
    times = np.concatenate([times for times, _ in signals.values()])
    log, order, start = {"time": np.sort(times)}, np.argsort(times, kind="stable"), 0
    for name, (_, values) in signals.items():
        column = np.full(len(times), np.nan)
        column[start : (start := start + len(values))] = values
        log[name] = column[order]
    return log


@pytest.mark.parametrize(
    "log",
    [
        long_log(RECORDS),
        long_log(RECORDS[::-1]),
        long_log(RECORDS, header=""),
        long_log(sorted(RECORDS, key=lambda record: record[1]), "Wert;Stelle;Zeit", "{2};{1};{0}"),
        long_log(np.random.default_rng(0).permutation(np.array(RECORDS, object)), row="12:00:{:02},{},{}"),
        long_log(RECORDS, "#group\n,table,_time,_value,_field,site", ",0,{0},{2},oven/{1},north"),
        long_log([(i, "alarm", "off") for i in range(1500)] + RECORDS),
        long_log([*RECORDS, RECORDS[3]]),
        "time,heater,time,temp\n"
        + "".join(f"{2 * i},{u},{2 * i + 0.01},{y}\n" for i, (u, y) in enumerate(TABLE)),
        sparse_log(heater=(2 * STEPS + 0.05, TABLE[:, 0]), temp=(2 * STEPS, TABLE[:, 1])),
        sparse_log(heater=(2 * STEPS - 0.05, TABLE[:, 0]), temp=(2 * STEPS, TABLE[:, 1])),
        {
            "time": [0, 2, 4, 4.7, 6, 8, 10, 12, 14],
            **dict(zip(("heater", "temp"), np.insert(TABLE, 3, np.nan, 0).T, strict=True)),
        },
        dict(zip(("time", "tag", "value"), zip(*RECORDS, strict=True), strict=True)),
    ],
    ids=lambda _: "",
)
def test_each_form_gives_the_table(read, log):
    signals = read(log)
    assert ([run.tolist() for run in signals.runs], signals.sampling_time) == ([TABLE.tolist()], 2)
    assert "matched by their times" in str(signals) or "resampled every 2" in str(signals)


def test_runs_and_bad_samples_in_long_form(read):
    records = [
        (*record, run, "Bad" if record[:2] == (4, "temp") else "Good") for run in "ab" for record in RECORDS
    ]
    signals = read(long_log(records, "time,tag,value,run,quality", "{},{},{},{},{}"))
    assert [len(run) for run in signals.runs] == [2, 5, 2, 5]
    assert signals.lines[0].tolist() == [2, 4]


def test_the_column_of_values_can_be_named(read):
    log = long_log(RECORDS, "time,tag,raw,scaled", "{},{},7,{}")
    with pytest.raises(ArgumentError, match=r"--value-column.*raw, scaled"):
        read(log)
    assert read(log, value_column="scaled").runs[0].tolist() == TABLE.tolist()


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        (
            long_log([*RECORDS, (2, "temp", 1)]),
            {},
            "line 18: temp has another value at the same time as in line 5",
        ),
        (long_log(RECORDS).replace("temp", "T1"), {}, r"no tag temp .*T1.*--column NAME=TAG"),
        (long_log(RECORDS, "tag,value", "{1},{2}"), {}, "no clock"),
        (long_log(RECORDS), {"sampling_time": 1, "resample": True}, "cannot make up"),
        ({"heater": STEPS, "temp": STEPS}, {"resample": True}, "resample needs a time column"),
        (long_log(RECORDS), {"resample": 4.0}, "True or False"),
    ],
    ids=lambda _: "",
)
def test_a_fault_is_named(read, log, options, message):
    with pytest.raises(ArgumentError, match=message):
        read(log, **options)


@pytest.mark.parametrize("seed", range(25))
def test_an_integrator_still_holds_after_resampling(read, seed):
    """Its change over a step is the input's mean times the step, wherever the input switches."""
    rng = np.random.default_rng(seed)
    unit, stride = 10 ** rng.uniform(-3, 3), int(rng.integers(1, 5))
    # Switches keep away from the readings, where they would be moved onto them.
    switches = np.append(-1, np.sort(rng.choice(200, 40, replace=False)) + rng.uniform(0.45, 0.55, 40)) * unit
    levels = rng.normal(size=41)
    times = np.delete(np.arange(200), np.arange(90, 100)) * unit
    durations = np.clip(times[:, None] - switches, 0, np.diff(switches, append=np.inf))
    log = sparse_log(heater=(switches, levels), temp=(times, durations @ levels))

    signals = read(log, sampling_time=stride * unit)
    assert len(signals.runs) >= 2 and sum(map(len, signals.runs)) >= 100 // stride
    for run, lines in zip(signals.runs, signals.lines, strict=True):
        np.testing.assert_allclose(np.diff(run[:, 1]), stride * unit * run[:-1, 0], atol=1e-9 * unit)
        assert (log["temp"][lines - 1] == run[:, 1]).all()
    assert "heater averaged" in signals.remarks.warnings[0]


def test_a_lost_sample_of_an_input_is_not_made_up(read):
    kept = np.delete(STEPS, 3)
    signals = read(sparse_log(heater=(kept + 0.01, TABLE[kept, 0]), temp=(STEPS, TABLE[:, 1])))
    assert [run.tolist() for run in signals.runs] == [TABLE[:3].tolist(), TABLE[4:].tolist()]


def test_an_input_that_is_logged_when_it_changes_is_held(read):
    signals = read(sparse_log(heater=([1, 5], [7, 9]), temp=(STEPS, TABLE[:, 1])))
    assert signals.runs[0][:, 0].tolist() == [7, 7, 7, 7, 9, 9, 9]
    assert "heater held between samples" in str(signals)


def test_the_slowest_reading_sets_the_step(read):
    fine, coarse = np.arange(40) * 0.3, np.arange(1, 12.0)
    log = sparse_log(heater=(fine, fine * 0), fast=(fine + 0.04, 3 * (fine + 0.04)), slow=(coarse, -coarse))
    signals = read(log, ["heater", "fast", "slow"])
    np.testing.assert_allclose(signals.runs[0], np.outer(coarse, [0, 3, -1]))
    assert signals.sampling_time == 1 and "fast interpolated" in str(signals)


def test_a_clock_that_starts_again_ends_the_run(read):
    once = sparse_log(heater=(STEPS + 0.01, TABLE[:, 0]), temp=(STEPS, TABLE[:, 1]))
    signals = read({name: np.tile(column, 2) for name, column in once.items()})
    assert [run.tolist() for run in signals.runs] == [TABLE.tolist()] * 2


def test_uneven_rows_are_put_on_an_even_clock(read):
    times = np.cumsum(np.tile([0.7, 1.0, 1.3], 20))
    signals = read({"time": times, "heater": times * 0, "temp": 2 * times})
    np.testing.assert_allclose(np.diff(signals.runs[0][:, 1]), 2)
    assert signals.sampling_time == 1 and "unevenly spaced" in signals.remarks.warnings[0]


def test_a_clock_in_minutes_is_not_taken_for_a_fast_one(read):
    with pytest.raises(ArgumentError, match=r"steps by 0\.5.*time_step"):
        read({"time": STEPS / 2, "heater": STEPS, "temp": STEPS}, sampling_time=30)


def test_identify_resamples_to_a_slower_sampling_time():
    rng = np.random.default_rng(0)
    heater, temp = np.repeat(rng.normal(size=100), 4), np.zeros(400)
    for k in range(399):
        temp[k + 1] = 0.95 * temp[k] + 0.1 * heater[k]
    log = {"time": np.arange(400) / 2, "heater": heater, "temp": temp + 1e-6 * rng.normal(size=400)}
    with pytest.warns(UserWarning, match="0.5 apart, so they were resampled every 2"):
        plant = tubegen.identify(log, ["heater"], ["temp"], sampling_time=2)
    assert plant.sampling_time == 2
    pulse = [(plant.C @ np.linalg.matrix_power(plant.A, k) @ plant.B).item() for k in range(20)]
    np.testing.assert_allclose(pulse, 2 * (1 - 0.95**4) * 0.95 ** (4 * np.arange(20)), atol=1e-4)

    with pytest.raises(ArgumentError, match="--resample"):
        tubegen.read_log(log, plant)
    assert tubegen.read_log(log, plant, resample=True).actions[:, 0].tolist() == heater[:-4:4].tolist()
