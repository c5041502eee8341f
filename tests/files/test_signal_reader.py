from datetime import datetime, timedelta

import numpy as np
import pytest

from tubegen.errors import ArgumentError

# The heater is the row's number and a half, so a run shows which rows it holds.
ROWS = [f"{i}.5,-0.25" for i in range(6)]
BARE = "\n".join(ROWS) + "\n"
HEADED = "heater,temp\n" + BARE
ALL = [[0, 1, 2, 3, 4, 5]]
COLUMNS = {"heater": np.arange(6) + 0.5, "temp": [-0.25] * 6}


def rows_of(signals):
    assert all(set(run[:, 1]) == {-0.25} for run in signals.runs)
    return [(run[:, 0] - 0.5).tolist() for run in signals.runs]


def with_column(title, cells):
    return "\n".join([f"{title},heater,temp", *map(",".join, zip(cells.split(","), ROWS, strict=True))])


class Frame:
    def __init__(self, columns, index=None):
        self.columns, self._values, self.index = list(columns), columns, index

    def __getitem__(self, title):
        return self._values[title]


@pytest.mark.parametrize(
    "content",
    [
        *(BARE.replace(",", mark) for mark in (",", "\t", ";", "|", "   ", " , ", "\t  ")),
        *(BARE.replace(",", mark).replace(".", ",") for mark in (";", " ", "\t")),
        BARE.replace("\n", ",\n"),
        "A title of some words\n\n" + BARE,
        "# logged on day 3 at 4 bar\n" + BARE.replace(",", " "),
    ],
    ids=lambda _: "",
)
def test_a_log_without_a_header_is_read_by_number(read, content):
    signals = read(content, [1, "2"])
    assert (rows_of(signals), signals.names, signals.sampling_time) == (ALL, ["1", "2"], None)


def test_options_take_numbers(read):
    content = with_column("time", "0,2,4,10,12,14").partition("\n")[2]
    signals = read(content, columns={"heater": "2", "temp": "3"}, time_column="1")
    assert (signals.names, signals.sampling_time) == (["heater", "temp"], 2)
    assert rows_of(signals) == [[0, 1, 2], [3, 4, 5]]
    assert [lines.tolist() for lines in signals.lines] == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize("header", ["heater (%),temp [K]", "heater,temp\n%,degC", "Oven 3\n\n# heater,temp"])
@pytest.mark.parametrize("names", [[1, 2], ["heater", 2]])
def test_a_number_takes_its_name_from_the_header(read, header, names):
    signals = read(f"{header}\n{BARE}", names)
    assert (rows_of(signals), signals.names) == (ALL, ["heater", "temp"])


def test_a_header_that_is_a_number_comes_before_the_place(read):
    assert rows_of(read(with_column("time", "0,1,2,3,4,5").replace("heater,temp", "1,2"), [1, 2])) == ALL
    assert rows_of(read("1,2\n" + BARE, [1, 2])) == ALL


@pytest.mark.parametrize(
    ("content", "runs", "said"),
    [
        (with_column("time", "0,1,2,7,8,9"), [[0, 1, 2], [3, 4, 5]], "1 at a jump in time"),
        (with_column("run", "a,a,b,b,b,b"), [[0, 1], [2, 3, 4, 5]], "1 at an episode boundary"),
        (HEADED.replace("2.5,-0.25", "2.5,"), [[0, 1], [3, 4, 5]], "1 row with an empty cell"),
        (HEADED.replace("4.5", "heater,temp\n4.5"), [[0, 1, 2, 3], [4, 5]], "1 at a repeated header"),
    ],
    ids=lambda _: "",
)
def test_breaks_split_runs_and_are_reported(read, content, runs, said):
    signals = read(content)
    assert rows_of(signals) == runs
    assert said in str(signals) and "\n" not in str(signals)


@pytest.mark.parametrize(
    ("content", "step"),
    [
        (with_column("Time (sec)", "0,1.0013,2.0013,3.012,4.004,5.0075"), 1),
        (with_column("time", "0,1.004,2.008,3.012,4.016,5.02"), 1.004),
        (with_column("time [ms]", "0,100,203,300,399,500"), 0.1),
        (with_column("Time (minutes)", "0,.5,1,1.5,2,2.5"), 30),
        (with_column("time", "0,20,40,60,80,100").replace("temp", "temp\nms,%,K"), 0.02),
        (with_column("time", ",".join(f"12:00:{5 * i:02}" for i in range(6))), 5),
        (with_column("step", "0,1,2,3,4,5"), None),
    ],
    ids=lambda _: "",
)
def test_the_clock_gives_the_sampling_time(read, content, step):
    assert read(content).sampling_time == step


def test_a_given_sampling_time_must_agree_with_the_clock(read):
    content = with_column("time", "0,100,200,300,400,500")
    with pytest.raises(ArgumentError, match=r"sampling_time is 0\.1, but the log's clock steps by 100"):
        read(content, sampling_time=0.1)
    assert read(content, sampling_time=0.1, time_step=100).sampling_time == 0.1
    assert read(with_column("step", "0,1,2,3,4,5"), sampling_time=4).sampling_time == 4


@pytest.mark.parametrize(
    "times",
    [
        [0, 2, 4, 10, 12, 14],
        np.array([0, 2, 4, 10, 12, 14], "datetime64[s]").astype("datetime64[ns]"),
        np.array([0, 2, 4, 10, 12, 14], "timedelta64[s]"),
        [datetime(2030, 1, 31) + timedelta(seconds=s) for s in (0, 2, 4, 10, 12, 14)],
    ],
    ids=lambda _: "",
)
@pytest.mark.parametrize("kind", [dict, Frame])
def test_frames_and_mappings_have_clocks_too(read, kind, times):
    signals = read(kind({"Time": times, **COLUMNS}))
    assert (rows_of(signals), signals.sampling_time) == ([[0, 1, 2], [3, 4, 5]], 2)


@pytest.mark.parametrize("kind", ["int64", "datetime64[s]"])
def test_a_frames_index_shows_dropped_rows(read, kind):
    assert rows_of(read(Frame(COLUMNS, np.array([0, 1, 5, 6, 7, 8], kind)))) == [[0, 1], [2, 3, 4, 5]]


@pytest.mark.parametrize("missing", [None, np.nan, ""])
def test_a_missing_row_of_a_mapping_splits_it(read, missing):
    log = {name: [*column[:2], missing, *column[3:]] for name, column in COLUMNS.items()}
    assert rows_of(read(log)) == [[0, 1], [3, 4, 5]]


@pytest.mark.parametrize(
    ("log", "names", "message"),
    [
        (BARE, ["heater", 2], r"no header.*numbers, 1 to 2.*--column heater=NUMBER"),
        (BARE, [0, 1], "columns count from 1"),
        (BARE, [1, 3], "no column 3"),
        (BARE.replace("0.5", "about 0.5"), [1, 2], "line 1, column 1: 'about 0.5' is not a number"),
        ("a,b,c\nERR,2,3\n4,5,6\n7,8,9\n", [1, 2], "line 2, column 1: 'ERR' is not a number"),
        ("0,1\n" + BARE, [1, 2], "may be a header that counts from 0"),
        (HEADED, ["heater", "tmp"], "lacks tmp.*temp"),
        (HEADED, ["heater", 1], "column 1 .* is chosen twice"),
        (HEADED, ["temp", "temp"], "'temp' is used twice"),
        (HEADED, [1.5], "by header or by number"),
        ("heater,temp\n1,\n,2\n", ["heater", "temp"], "no row with all of heater, temp"),
        ("", [1, 2], "is empty"),
        (COLUMNS, ["heater", "tmp"], "lacks tmp.*temp"),
        ({"a": [1, 2], "b": [1]}, ["a", "b"], "'b' has 1 rows, but 'a' has 2"),
        ({"a": [1, 2], "b": 1}, ["a", "b"], "'b' is not one column"),
        ({"a": [1, 2], "b": [1, "off"]}, ["a", "b"], "row 2, column 2: 'off' is not a number"),
        (np.ones((5, 2)), [1, 2], "a data frame, or a mapping"),
    ],
    ids=lambda _: "",
)
def test_a_fault_is_named(read, log, names, message):
    with pytest.raises(ArgumentError, match=message):
        read(log, names)
