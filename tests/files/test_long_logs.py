"""A long log is read in blocks, by a short cut where it can be. Where the blocks end must not matter."""

import gzip

import numpy as np
import pytest

from tubegen.errors import ArgumentError
from tubegen.files import log_source, log_text


@pytest.fixture
def small_blocks(monkeypatch):
    def shrink(size):
        monkeypatch.setattr(log_source, "_CHUNK_BYTES", size)
        monkeypatch.setattr(log_text, "_HEAD_LINES", 20)

    return shrink


def random_log(rng):
    """The text, and the line of each row that is whole. The heater is that line and a half."""
    mark, end = rng.choice([",", ";", "\t", " "]), rng.choice(["\n", "\r\n", "\r", "\r\r\n"])
    quote = '"{}"' if rng.random() < 0.3 else "{}"
    decimal = "," if mark != "," and rng.random() < 0.5 else "."
    header, whole = mark.join(["time", "heater", "note", "temp"]), []
    lines = [header]
    for step in range(300):
        odd = (
            rng.choice(["", "# pause", mark * 3, header, "gap", "note", "minus"])
            if rng.random() < 0.1
            else None
        )
        if odd is not None and odd not in ("gap", "note", "minus"):
            lines.append(odd)
        line = len(lines) + 1
        cells = [f"{step / 4}", f"{line}.5", "ok", {"gap": "NA", "minus": "\u22122.25"}.get(odd, "-2.25")]
        cells = [quote.format(cell.replace(".", decimal)) for cell in cells]
        cells[2] = '"two\nlines"' if odd == "note" else cells[2]
        lines += mark.join(cells).split("\n")
        whole += [line] * (odd != "gap")
    return end.join([*lines, ""]), whole


@pytest.mark.parametrize("seed", range(30))
def test_any_size_of_block_gives_the_same_rows(read, small_blocks, seed):
    rng = np.random.default_rng(seed)
    text, whole = random_log(rng)
    at_once = read(text, blank_rows="gap")
    small_blocks(int(rng.integers(30, 400)))
    in_blocks = read(text, blank_rows="gap")
    assert np.concatenate(in_blocks.lines).tolist() == whole
    assert np.vstack(in_blocks.runs).tolist() == [[line + 0.5, -2.25] for line in whole]
    assert (str(in_blocks), *map(len, in_blocks.runs)) == (str(at_once), *map(len, at_once.runs))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1_0;2", "line 102, column 1: '1_0' is not a number"),
        ("1,5;2", "line 102: '1,5' has another decimal mark"),
        ("1,500;2", "line 102: '1,500' may mean"),
        ("1.234.567;2", "line 102, column 1: .* is not a number"),
        ("inf;2", "line 102: 'inf' is infinite"),
        ("1;2;3\n4", "line 102 has 3 cells"),
        ('"1;2', "line 102.*(quotation|has 1 cells)"),
        ("", "line 102 holds no data"),
    ],
)
def test_a_late_fault_has_its_line(read, small_blocks, row, message):
    small_blocks(64)
    with pytest.raises(ArgumentError, match=message):
        read("heater;temp\n" + "0.5;2\n" * 100 + row + "\n" + "0.5;2\n" * 100)


def test_the_decimal_mark_may_show_late(read, small_blocks):
    small_blocks(64)
    signals = read("heater;temp\n" + "1,250;2\n" * 100 + "0,5;2\n" * 50)
    assert signals.runs[0][[0, -1], 0].tolist() == [1.25, 0.5]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp932"])
def test_a_block_may_end_inside_a_character(read, small_blocks, tmp_path, encoding):
    small_blocks(37)
    (tmp_path / "log.txt").write_text("ポンプ|温度|note\n" + "0.5|2|ポ\n" * 100, encoding)
    assert read(tmp_path / "log.txt", ["ポンプ", "温度"]).runs[0].tolist() == [[0.5, 2]] * 100


def test_a_slow_reading_shows_its_progress(read, monkeypatch, capsys):
    text = "heater,temp\n1,2\n3,4\n"
    monkeypatch.setattr(log_source, "_QUIET_SECONDS", 1e9)
    read(text)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(log_source, "_QUIET_SECONDS", 0)
    read(text)
    assert "reading:" in capsys.readouterr().err


def test_a_log_may_not_unpack_beyond_the_limit(read, monkeypatch, tmp_path):
    monkeypatch.setattr("tubegen.limits.LOG_MEGABYTES", 1)
    (tmp_path / "log.csv.gz").write_bytes(gzip.compress(b"heater,temp\n" + b"1,2\n" * 300_000))
    with pytest.raises(ArgumentError, match="limit of 1 MB"):
        read(tmp_path / "log.csv.gz")
