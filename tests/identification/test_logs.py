import warnings

import numpy as np
import pytest

import tubegen
from tools import ROOT

CART = tubegen.Problem.from_file(ROOT / "examples" / "cart.toml")
# The position is the row's number and a half, so a transition shows which rows it joins.
ROWS = [f"{i}.5,-0.25,2" for i in range(6)]
HEADER = "position,speed,force"
CLEAN = "\n".join([HEADER, *ROWS]) + "\n"
ALL = [0, 1, 2, 3, 4]


def read(tmp_path, content, problem=CART, **options):
    path = tmp_path / "log.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return tubegen.read_log(path, problem, **options)


def starts(transitions):
    np.testing.assert_array_equal(transitions.next_states - transitions.states, [[1, 0]] * len(transitions))
    assert set(transitions.actions.flat) == {2} and set(transitions.states[:, 1]) == {-0.25}
    return (transitions.states[:, 0] - 0.5).tolist()


def with_column(title, cells):
    cells = cells.split(",")
    return "\n".join([f"{title},{HEADER}", *(f"{cell},{row}" for cell, row in zip(cells, ROWS, strict=True))])


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", "|", "   ", " , ")),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        ("Prüfstand 3, Lauf 2\n\n" + CLEAN + "\n,,\n").encode("cp1252"),
        "# speed, position, force\n" + CLEAN,
        "# " + CLEAN.replace(",", " "),
        CLEAN.replace(HEADER, "POSITION [m],Speed (m/s), force"),
        CLEAN.replace(HEADER, HEADER + "\nm,1/s,N"),
        CLEAN.replace("-0.25", '"\u22122.5E-1"'),
        "\n".join(["force,note,speed,position", *(f'2,"a,\nb",-.25,{i}.5' for i in range(6))]),
        CLEAN.replace("5.5,-0.25,2", "5.5,-0.25,"),
        with_column("time", "0,.1,.2,.3,.4,.5").replace("\n", "\n\n"),
        with_column("Time [ms]", "0,100,203,300,399,500"),
        with_column("time", "0,100,200,300,400,500").replace("force", "force\n[ms],[m],[m/s],[N]"),
        with_column("time", "0,.1,.2,.3,.4,.5").replace("force", "force\ns,1,1,-"),
        with_column("Time", ",".join(f"0.{i} sec" for i in range(6))),
        with_column("%time", ",".join(f"1900000000{i}00000007" for i in range(6))).replace(
            HEADER, "field.position,field.speed,/cart/force"
        ),
        "Writer_Version,2\nDate,2030/01/31\n"
        + with_column("X_Value", "0,.1,.2,.3,.4,.5").replace("force", "force,Comment"),
        "".join(f"12:00:00.{i}00 -> {line}\n" for i, line in enumerate([HEADER, *ROWS])),
        "".join(f"position:{i}.5 speed:-0.25 force:2\n" for i in range(6)),
        "\n".join([HEADER, *(f"{row},0.{5 - i}" for i, row in enumerate(ROWS[::-1]))]).replace(
            "force", "force,t"
        ),
    ],
    ids=lambda _: "",
)
def test_each_way_of_saving_gives_the_clean_result(tmp_path, content):
    assert starts(read(tmp_path, content)) == ALL


@pytest.mark.parametrize(("name", "page"), [("Höhe", "cp1252"), ("высота", "cp1251"), ("位置", "cp932")])
def test_a_code_page_that_spells_the_names(tmp_path, name, page):
    problem = CART.replace(state_names=[name, "speed"])
    assert starts(read(tmp_path, CLEAN.replace("position", name).encode(page), problem)) == ALL


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (CLEAN.replace("2.5,-0.25", "2.5,"), {}, [0, 3, 4]),
        (CLEAN.replace("2.5,", "#N/A,"), {}, [0, 3, 4]),
        (CLEAN.replace("2.5,-0.25,2", "2.5,-0.25,NaN"), {}, [0, 1, 3, 4]),
        (CLEAN.replace("3.5", f"{HEADER}\n3.5"), {}, [0, 1, 3, 4]),
        (CLEAN.replace("3.5", "\n3.5"), {"blank_rows": "gap"}, [0, 1, 3, 4]),
        (CLEAN.replace("3.5", ",,\n3.5"), {"blank_rows": "skip"}, ALL),
        (with_column("Episode_ID", "a,a,a,b,b,b").replace("b,3", "\nb,3"), {}, [0, 1, 3, 4]),
        (with_column("run", "1,1,,,2,2"), {}, [0, 4]),
        (with_column("Lauf", "1,1,1,2,2,2"), {"episode_column": "lauf"}, [0, 1, 3, 4]),
        (with_column("done", "0,0,True,0.0,false,1"), {}, [0, 1, 3, 4]),
        (with_column("reset", "0,0,1,0,0,0"), {}, [0, 3, 4]),
        (with_column("t", "0,.1,.2,.4,.5,.6"), {}, [0, 1, 3, 4]),
        (with_column("t", "0,.1,,.3,.4,.4"), {}, [0, 3]),
        (with_column("step", "0,1,2,0,1,3"), {}, [0, 1, 3]),
        (with_column("time", "0,5,10,20,25,30"), {"time_step": 5}, [0, 1, 3, 4]),
        (with_column("Zeit", "0,.1,.2,.4,.5,.6"), {"time_column": "Zeit"}, [0, 1, 3, 4]),
        (with_column("time", "0,.1,.2,.4,.5,.6"), {"time_column": ""}, ALL),
        (with_column("time", ",".join(f"2030-01-31T10:00:00.{i}Z" for i in "012456")), {}, [0, 1, 3, 4]),
        (
            with_column("time", ",".join(f"0{i // 3 + 1}/02/2030 1:00:00.{i}" for i in range(6))),
            {},
            [0, 1, 3, 4],
        ),
        (CLEAN.replace("position", "x1"), {"columns": {"position": "X1"}}, ALL),
        (f"{HEADER},next_speed,next_position\n4.5,-0.25,2,-0.25,5.5\n0.5,-0.25,2,-0.25,1.5", {}, [4, 0]),
    ],
    ids=lambda _: "",
)
def test_only_neighbours_are_joined(tmp_path, content, options, expected):
    assert starts(read(tmp_path, content, **options)) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("3.5", "\n3.5"), "line 5 holds no data.*--blank-rows"),
        (CLEAN.replace("3.5", "# pause\n3.5"), "line 5 holds no data"),
        (CLEAN.replace("3.5", "3,5"), "line 5 has 4 cells"),
        (CLEAN[:-5], "line 7 has 2 cells"),
        (CLEAN.replace("3.5", '"3.5'), "line 5: .*quotation"),
        (CLEAN.replace("3.5", "3_5"), "line 5, column 1: '3_5' is not a number"),
        (CLEAN.replace("3.5", "#DIV/0!"), "line 5, column 1: '#DIV/0!'"),
        (CLEAN.replace("3.5", "####"), "line 5, column 1: '####'"),
        (CLEAN.replace("3.5", "1e999"), "line 5: '1e999' is infinite"),
        (CLEAN.replace(",", ";").replace("3.5", "3,5"), "line 5: '3,5' has another decimal mark"),
        ("position;speed;force\n1,234;0;0\n1,235;0;0", "line 2: '1,234' may mean 1.234 or 1234.*--decimal"),
        (CLEAN.replace("force", "u"), r"line 1: the header lacks force \(its other columns: u\).*--column"),
        (with_column("speed", "1,2,3,4,5,6"), "more than one way"),
        (with_column("time", "0,.2,.4,.6,.8,1"), "line 3: .*one step of 0.1 apart.*--time-step"),
        (with_column("tout", "0,.2,.4,.6,.8,1"), "'tout'.* most rows are 0.2 apart"),
        (with_column("", ",".join(f"12:00:0{i / 5}" for i in range(6))), "most rows are 0.2 s apart"),
        (with_column("time", "0,.05,.1,.15,.2,.25"), "most rows are 0.05 apart.*--resample"),
        (CLEAN.replace("force", "force\nERR,1,1"), "line 2, column 1: 'ERR'"),
        (with_column("time", "0,0,0,0,.1,.1"), "line 3: .*mostly does not rise"),
        (with_column("Zeit", "0,1,2,4,5,6"), "line 3: .*'Zeit'.* most rows are 1 apart"),
        (with_column("note", "a,a,a,a,a,Total"), "line 7: 'Total' starts a summary"),
        (CLEAN.replace(",2\n", ",\n"), "'force' has no numbers"),
        ("\n".join(ROWS), "no header"),
        (HEADER, "no transition"),
        (b"PK\x03\x04", "workbook"),
        ("", "is empty"),
    ],
    ids=lambda _: "",
)
def test_doubt_stops_with_the_line_and_the_fix(tmp_path, content, message):
    with pytest.raises(tubegen.Error, match=f"log.csv: .*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize(("mark", "value"), [(",", 1.234), (".", 1234)])
def test_the_decimal_option(tmp_path, mark, value):
    assert read(tmp_path, "position;speed;force\n1,234;0;0\n1;0;0", decimal=mark).states[0, 0] == value


def test_without_a_sampling_time_the_usual_interval_is_the_step(tmp_path):
    problem = CART.replace(sampling_time=None)
    assert starts(read(tmp_path, with_column("t", "0,5,10,20,25,30"), problem)) == [0, 1, 3, 4]
    with pytest.raises(tubegen.Error, match="most rows are 10 apart"):
        read(tmp_path, with_column("t", "0,10,20,25,35,45"), problem)


def test_a_log_that_is_mostly_at_another_rate_says_so(tmp_path):
    with pytest.warns(UserWarning, match="most rows are 0.2 apart, but only those 0.1 apart are used"):
        assert starts(read(tmp_path, with_column("t", "0,.2,.4,.6,.7,.9"))) == [3]


def test_a_last_number_that_may_be_cut_is_named(tmp_path):
    content = CLEAN.replace(",2\n", ",2.000\n")
    with pytest.warns(UserWarning, match="line 7 has no line end, so its last number, 2.0, may be cut"):
        read(tmp_path, content[:-3])
    with warnings.catch_warnings(action="error"):
        assert starts(read(tmp_path, content[:-1])) == ALL


def test_states_and_actions_on_their_own_clocks(tmp_path):
    rows = "".join(f"0.{i},{i}.5,-0.25,\n0.{i}02,,,2\n" for i in range(6))
    with pytest.warns(UserWarning, match="on their own clocks, so they were resampled every 0.1"):
        assert starts(read(tmp_path, f"time,{HEADER}\n{rows}")) == ALL
    with pytest.raises(tubegen.Error, match=r"position are 0\.1 apart"):
        read(tmp_path, f"time,{HEADER}\n{rows}", CART.replace(sampling_time=0.05))


def test_a_faster_mapping_is_resampled_when_asked():
    steps = np.arange(11)
    log = {
        "time": steps / 2,
        "position": steps / 2 + 0.5,
        "speed": [-0.25] * 11,
        "force": 1 + 2 * (steps % 2),
    }
    assert starts(tubegen.read_log(log, CART.replace(sampling_time=1), resample=True)) == ALL


def test_names_that_differ_only_in_case(tmp_path):
    problem = CART.replace(state_names=["V", "v"])
    assert read(tmp_path, "v,V,force\n1,2,0\n3,4,0", problem).states.tolist() == [[2, 1]]


@pytest.mark.parametrize("seed", range(30))
def test_random_damage_never_joins_rows_falsely(tmp_path, seed):
    rng = np.random.default_rng(seed)
    lines = [f"run,time,{HEADER}"]
    for i in np.flatnonzero(rng.random(60) > 0.15):
        # The clock runs on, while the position leaps between runs.
        cells = [str(i // 20), f"{i / 10:.1f}", f"{i + 100 * (i // 20)}.5", "-0.25", "2"]
        lines.append(
            ",".join(cell if rng.random() > 0.04 else "" for cell in cells) + "\n" * (rng.random() < 0.1)
        )
    assert len(starts(read(tmp_path, "\n".join(lines)))) > 10
