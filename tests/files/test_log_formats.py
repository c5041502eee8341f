"""Frames, workbooks, Parquet and MATLAB files give what the same table gives as text."""

import sys

import h5py
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.io

from tubegen.errors import ArgumentError

STEPS = np.array([0, 1, 2, 3, 6, 7, 8, 9])
COLUMNS = {"heater": STEPS + 1.125, "temp": 20 + STEPS / 8}
TABLE = np.column_stack(list(COLUMNS.values()))
STAMPS = pd.Timestamp("2030-03-31 00:59:55") + pd.to_timedelta(2 * STEPS, unit="s")
FRAME = pd.DataFrame(COLUMNS, index=STAMPS)
FLAT = FRAME.reset_index(names="when")
LONG = FLAT.melt("when").astype({"variable": "category"})
TIMED = {"tout": 2.0 * STEPS, **COLUMNS}


def assert_is_the_table(signals):
    assert [run.tolist() for run in signals.runs] == [TABLE[:4].tolist(), TABLE[4:].tolist()]
    assert signals.sampling_time == 2


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.tz_localize("UTC").tz_convert("Europe/Berlin"),  # summer time begins in the log
        FRAME.set_axis(STAMPS - STAMPS[0]),
        FRAME.set_axis(2.0 * STEPS),
        FRAME[::-1].reset_index(),
        FRAME.astype("Float64").assign(lists=[[1, 2]] * 8),
        FRAME.astype(str),
        pd.concat({"oven": FRAME}, axis=1),
        FLAT.convert_dtypes(dtype_backend="pyarrow"),
        FLAT.to_records(index=False),
        LONG,
        pa.Table.from_pandas(FLAT),
        pl.from_pandas(FLAT),
        pl.from_pandas(FLAT).lazy().with_columns(pl.col("when").dt.replace_time_zone("UTC")),
        pl.from_pandas(LONG),
    ],
    ids=lambda _: "",
)
def test_frames(read, frame):
    assert_is_the_table(read(frame))


@pytest.mark.parametrize(
    "kind", [lambda log: pd.DataFrame(log, dtype="Int64"), pl.DataFrame], ids=["pandas", "polars"]
)
def test_a_null_splits_a_frame(read, kind):
    signals = read(kind({"heater": [1, 2, None, 4, 5], "temp": [1] * 5}))
    assert [lines.tolist() for lines in signals.lines] == [[1, 2], [4, 5]]


def save_hdf5(path, variables):
    """As MATLAB's -v7.3 does: after a header of text, and with every array transposed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            file[name] = np.atleast_2d(values.T)
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def simulink(path):
    signals = np.array([(COLUMNS[name], name) for name in COLUMNS], [("values", object), ("label", object)])
    scipy.io.savemat(path, {"out": {"time": 2.0 * STEPS, "signals": signals}})


WRITERS = {
    "index.parquet": FRAME.to_parquet,
    "long.parquet": LONG.to_parquet,
    "polars.parquet": pl.from_pandas(FLAT).write_parquet,
    "packed.csv.gz": FRAME.to_csv,
    "index.xlsx": lambda path: FRAME.to_excel(path, startrow=2, startcol=1),
    "long.xlsx": LONG.to_excel,
    "vectors.mat": lambda path: scipy.io.savemat(path, TIMED | {"Ts": 2, "note": "a", "other": np.ones(3)}),
    "old.mat": lambda path: scipy.io.savemat(path, TIMED, format="4"),
    "structure.mat": lambda path: scipy.io.savemat(path, {"log": TIMED}, do_compression=True),
    "simulink.mat": simulink,
    "hdf5.mat": lambda path: save_hdf5(path, {f"log/{name}": values for name, values in TIMED.items()}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_files(read, tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert_is_the_table(read(tmp_path / name))


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_was_cut_short_is_refused(read, tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ArgumentError, match=f"{name}: is damaged"):
        read(path)


@pytest.mark.parametrize(
    ("name", "library"), [("index.parquet", "pyarrow"), ("index.xlsx", "openpyxl"), ("hdf5.mat", "h5py")]
)
def test_a_missing_library_is_named(read, tmp_path, monkeypatch, name, library):
    WRITERS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ArgumentError, match=rf"needs {library}.*\[logs\]"):
        read(tmp_path / name)


@pytest.mark.parametrize("save", [scipy.io.savemat, save_hdf5])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_the_columns_of_a_matlab_matrix(read, tmp_path, save, turn):
    save(tmp_path / "log.mat", {"x": turn(np.column_stack([2.0 * STEPS, TABLE]))})
    assert_is_the_table(read(tmp_path / "log.mat", ["x_2", 3]))


def test_no_byte_of_a_matlab_structure_crashes_its_reader(read, tmp_path):
    cells = np.array([1.0, "a"], object)
    scipy.io.savemat(
        path := tmp_path / "log.mat", {"log": {"heater": [1.0, 2], "temp": [1.0, 2], "cells": cells}}
    )
    good, refused = path.read_bytes(), 0
    for at in range(128, len(good)):
        path.write_bytes(good[:at] + b"\x7f" + good[at + 1 :])
        try:
            read(path)
        except ArgumentError:
            refused += 1
    assert refused > 100


def write_book(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


def test_the_sheet_that_has_the_signals_is_read(read, tmp_path):
    rows = [["Oven 3"], [], ["time", "heater", "temp", "note"], ["ms", "%", "K"]]
    rows += [[2000 * step, *values] for step, values in zip(STEPS.tolist(), TABLE.tolist(), strict=True)]
    rows[6] += [None, None, "a sum in the margin", 3.5]
    signals = read(write_book(tmp_path / "one.xlsx", about=[["heater", "new"]], data=rows))
    assert_is_the_table(signals)
    assert signals.lines[0][0] == 5 and "sheet 'data'" in str(signals)

    both = write_book(tmp_path / "two.xlsx", monday=[*rows[:5], [2000, "#DIV/0!", 1]], tuesday=rows)
    assert_is_the_table(read(both, sheet="tuesday"))
    for sheet, message in (
        (None, "--sheet.*monday, tuesday"),
        ("monday", "6, column 2: '#DIV"),
        ("x", "no sheet"),
    ):
        with pytest.raises(ArgumentError, match=message):
            read(both, sheet=sheet)


@pytest.mark.parametrize("pace", [1, 5, -1])
def test_an_index_of_any_pace_shows_gaps(read, pace):
    steps = np.delete(np.arange(20), [8, 9])
    frame = pd.DataFrame({"heater": steps, "temp": steps}, index=100 + pace * steps)
    stamped = frame.set_index(pd.Timestamp("2030-01-31", tz="UTC") + pd.to_timedelta(steps, "min"))
    for log in (frame, dict(frame.items()), dict(stamped.items())):
        signals = read(log, sampling_time=3)
        assert [run[:, 0].tolist() for run in signals.runs] == [list(range(8)), list(range(10, 20))]
        assert signals.sampling_time == 3 and not signals.remarks.warnings


def test_series_with_different_indexes_are_warned_of(read):
    series = pd.Series(np.arange(10.0) ** 2)
    assert "matched by position" in read({"heater": series, "temp": series[::-1]}).remarks.warnings[0]


@pytest.mark.parametrize("seed", range(10))
def test_shuffled_rows_are_not_resampled(read, seed):
    steps = np.random.default_rng(seed).permutation(120)
    with pytest.raises(ArgumentError, match="sort the rows by time"):
        read({"time": 5.0 * steps, "heater": steps, "temp": steps})
