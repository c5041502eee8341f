"""A loop's generated folder, as a firmware project would use it."""

import importlib
from pathlib import Path

import numpy as np
import plants
import pytest

import tubegen
from tools import STRICT, require, run

ODD_NAMES = {"inputs": ['*/ "a" \\'], "outputs": ["lower", "°C ??/"], "measured": ["{{ x }} /* %s"]}


def _odd_names():
    loop = plants.oven()
    return loop.replace(plant=loop.plant.replace(**ODD_NAMES, unmeasured=ODD_NAMES["outputs"][1:]))


def _bare():
    plant = tubegen.Plant(1.0, 1.0, 1.0)
    return tubegen.Loop(name="bare", plant=plant, horizon=1, output_weights=1, move_weights=1)


@pytest.mark.parametrize(
    ("make", "precision", "control_only", "level"),
    [
        (_odd_names, "double", False, "-O0"),
        (_bare, "double", False, "-O0"),
        (_bare, "single", True, "-O2"),  # some of GCC's warnings need the optimiser
        (plants.vessel, "single", False, "-O0"),
        (plants.cart, "double", True, "-O0"),
    ],
)
def test_the_folder_is_strict_c_and_its_programs_pass(make, precision, control_only, level, tmp_path):
    require("gcc", "clang")
    folder = tubegen.generate(make(), tmp_path, precision, control_only=control_only)
    flags, sources = [*STRICT, *["-Wdouble-promotion"] * (precision == "single")], list(folder.glob("*.c"))
    run(folder, "clang", *flags, "-fsyntax-only", *sources, "selftest/main.c", "example/main.c")
    run(folder, "gcc", *flags, level, "-c", *sources, "-o", "library.o")
    for program, word in (("selftest", "passed"), ("example", "optimal")):
        run(folder, "gcc", *flags, f"{program}/main.c", "library.o", "-lm", "-o", f"{program}/main")
        assert word in run(folder, f"{program}/main").splitlines()[-1]


@pytest.mark.parametrize(("precision", "control_only"), [("double", False), ("single", True)])
def test_a_c_program_drives_the_loop(precision, control_only, tmp_path):
    require("gcc")
    folder = tubegen.generate(plants.oven(), tmp_path, precision, control_only=control_only)
    checks = ["-fsanitize=address,undefined", "-fno-sanitize-recover"]
    run(folder, "gcc", *STRICT, *checks, "-I.", Path(__file__).with_name("oven_user.c"), "oven.c", "-lm")
    control = plants.built("oven")[1]
    control.start(60, 40, 20)
    wanted = [control.step(60.1, 61, 20), control.step(60, [[61, 61], [61, 61], [58, 58]], [20, 21])]
    assert np.array(run(folder, "./a.out").split(), float) == pytest.approx(np.ravel(wanted), abs=1e-3)


def test_the_folder_is_a_python_package(tmp_path, monkeypatch):
    tubegen.generate(_odd_names(), tmp_path / "odd_oven")
    monkeypatch.syspath_prepend(tmp_path)
    control = importlib.import_module("odd_oven").Controller()
    control.start({"lower": 60}, 40)
    control.set_limits(output={"lower": (50, 70)})
    assert control.step({"lower": 60}, 65, {"{{ x }} /* %s": 20}) > 40
    assert control.engine.manifest.loop.inputs == ODD_NAMES["inputs"]
