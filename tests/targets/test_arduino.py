"""The Arduino library, built by arduino-builder and run on a simulated ATmega2560."""

import json
import re
import subprocess

import avr
import numpy as np
import pytest
from exported import AWKWARD, awkward_replay, closed_loop, oven, run_commands, snippets, stepping, tuned_cart

import tubegen
from cases import cart
from tools import ROOT, require
from tubegen.cli import main


@pytest.fixture
def tools():
    require(*avr.TOOLS)


def stated_needs(library):
    found = re.search(
        r"([\d,]+) bytes of flash and ([\d,]+) of RAM", (library / "README.md").read_text("utf-8")
    )
    return [int(number.replace(",", "")) for number in found.groups()]


def assert_estimates_hold(library, run):
    for stated, used in zip(stated_needs(library), (run.flash, run.variables + run.stack), strict=True):
        assert used <= stated <= 1.4 * used


def dense_problem():
    """The model is a table and not a kernel."""
    rng = np.random.default_rng(0)
    A, bounds = rng.normal(size=(8, 8)), tubegen.Constraints.bounds(action=(-np.ones(2), np.ones(2)))
    stated = {"B": rng.normal(size=(8, 2)), "b": np.full(8, 0.01), "H": np.eye(10), "constraints": bounds}
    return tubegen.Problem(
        name="dense", A=0.7 * A / np.linalg.norm(A, 2), horizon=4, terminal_set=False, **stated
    )


def delay_line():
    """The model is sparse and has many states."""
    stated = {"A": 0.5 * np.eye(15, k=-1), "B": np.eye(15)[:, :1], "H": np.eye(16), "terminal_set": False}
    return cart(disturbance=None, constraints=tubegen.Constraints.bounds(action=(-1, 1)), **stated)


def test_a_board_that_is_too_small_is_refused_beforehand(tmp_path):
    with pytest.raises(ValueError, match=r"uno is too small: oven needs about .* take one of: mega, uno-r4"):
        tubegen.export(oven(), tmp_path / "oven.zip", "arduino", board="uno")
    assert list(tmp_path.iterdir()) == []
    with pytest.warns(UserWarning, match="too large for every AVR board"):
        tubegen.export(cart(horizon=40), tmp_path / "cart.zip", "arduino")


def test_the_command_says_which_boards_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flags = ["--target", "arduino", "--precision", "double", "--json"]
    assert main(["generate", str(ROOT / "examples" / "cart.toml"), *flags]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (tmp_path / result["path"]).name == "cart.zip"
    assert "due" in result["notes"][1]
    assert "mega" in result["notes"][2]


@pytest.mark.long
@pytest.mark.parametrize(
    "make", [oven, cart, dense_problem, delay_line, lambda: cart(terminal_set="tracking", horizon=40)]
)
def test_no_table_in_flash_is_read_as_ram(make, tools, tmp_path):
    library = avr.install(make(), tmp_path, board="due")
    flags = ["-mmcu=atmega2560", "-std=gnu11", "-Wall", "-Wextra", "-Waddr-space-convert", "-fsyntax-only"]
    done = subprocess.run(
        ["avr-gcc", *flags, *library.glob("src/library/*.c")], capture_output=True, text=True
    )
    assert done.returncode == 0
    # GCC 5 says this of every array inside a table, although it then reads the array from flash.
    harmless = "from address space .generic. to address space .__flash."
    assert [line for line in re.findall("warning: .*", done.stderr) if not re.search(harmless, line)] == []


@pytest.mark.long
def test_one_heater_with_horizon_ten(tools, tmp_path):
    loop = avr.heater(tmp_path)
    control, library = tubegen.compile(loop, "single"), avr.install(loop, tmp_path, board="mega")
    control.set_limits(output=(15, 55))
    steps = closed_loop(loop.plant, stepping(control))
    lowered = "auto limits = controller.limits(); limits.output_upper[0] = 55; controller.setLimits(limits);"
    run = avr.simulate_loop(library, steps, tmp_path, lowered)
    assert run.statuses == [step.status for step in steps]
    np.testing.assert_allclose(run.results, [step.input for step in steps], rtol=0, atol=0.01)
    assert_estimates_hold(library, run)


@pytest.mark.long
@pytest.mark.parametrize(
    "make", [lambda: tuned_cart().current_problem(), dense_problem], ids=["tuned", "dense"]
)
def test_a_problem(make, tools, tmp_path):
    problem = make()
    mpc, (nx, nu) = tubegen.compile(problem, "single"), problem.B.shape
    states = np.random.default_rng(0).uniform(-1, 1, (5, nx)) * [[0.1], [0.3], [0.5], [3], [10]]
    library, expected = avr.install(mpc, tmp_path), mpc.solve_batch(states)
    run = avr.simulate(library, states, nu, "return controller.solve(query, result);", tmp_path)
    assert run.statuses == list(expected.status)
    np.testing.assert_allclose(run.results, expected.action, rtol=0, atol=1e-3)
    assert_estimates_hold(library, run)


@pytest.mark.long
def test_the_example_prints_names_as_text_and_a_replay_tube_as_calibrated(tools, tmp_path):
    loop = awkward_replay()
    # The simulated sensor reads 20 degrees, with the heater off.
    loop = loop.replace(plant=loop.plant.replace(operating_point=(10, 30)), output_limits=(0, 50))
    library = avr.install(loop, tmp_path)
    program, *_ = avr.build(library / "examples" / "Heater" / "Heater.ino", tmp_path)
    line = avr.printed_by(program, 1).splitlines()[-1]
    found = re.fullmatch(rf"status = (.*), {re.escape(AWKWARD[0])} = (.*), calibrated", line)
    assert found, line
    control, reading = tubegen.compile(loop, "single"), float(found[1])
    control.start(reading, 0, 20)
    assert (reading, float(found[2])) == (
        pytest.approx(20, abs=0.4),
        pytest.approx(control.step(reading, 30, 20)[0], abs=0.1),
    )


@pytest.mark.long
def test_the_example_counts_a_sampling_time_of_hours(tools, tmp_path):
    library = avr.install(cart(sampling_time=7200, horizon=3), tmp_path)
    sketch = library / "examples" / "Heater" / "Heater.ino"
    sketch.write_text(sketch.read_text() + 'static_assert(periodInMilliseconds == 7200000, "");\n')
    program, *_ = avr.build(sketch, tmp_path)
    assert " = " in avr.printed_by(program, 1)


@pytest.mark.long
def test_the_how_to_page(tools, tmp_path):
    assert "Large enough: mega" in run_commands("arduino", tmp_path)
    library = avr.unpack(tmp_path / "oven.zip")
    program, *_ = avr.build(library / "examples" / "SelfTest" / "SelfTest.ino", tmp_path)
    assert "passed 4 cases" in avr.printed_by(program, 1)
    (tmp_path / "sketch").mkdir()
    (tmp_path / "sketch" / "sketch.ino").write_text(snippets("arduino", "cpp"))
    program, *_ = avr.build(tmp_path / "sketch" / "sketch.ino", tmp_path)
    assert "optimal" in avr.printed_by(program, 1)


@pytest.mark.long
def test_a_table_that_equals_a_constant_in_ram(tools, tmp_path):
    """The operating point is in flash and the terminal centre in RAM. GCC would merge their zeros."""
    plant = tubegen.Plant([[0.8]], [[0.1, 0.2, -0.3]], [[1]], noise=0.05)
    loop = tubegen.Loop(
        name="three", plant=plant, horizon=2, output_weights=1, move_weights=1, input_limits=(-9, 9)
    )
    library, steps = (
        avr.install(loop, tmp_path),
        closed_loop(plant, stepping(tubegen.compile(loop, "single")), 6),
    )
    first = "static const float zeros[3] = {}; const float *volatile kept = zeros; result[0] = *kept;"
    run = avr.simulate_loop(library, steps, tmp_path, first)
    np.testing.assert_allclose(run.results, [step.input for step in steps], rtol=0, atol=1e-3)
    assert_estimates_hold(library, run)
