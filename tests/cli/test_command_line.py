import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import matplotlib.image
import pytest

import tubegen
from tools import ROOT
from tubegen.cli import main


@pytest.mark.parametrize(("flags", "folder"), [([], "generated/cart"), (["-o", "out"], "out")])
def test_generate(flags, folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["generate", str(ROOT / "examples" / "cart.toml"), *flags]) == 0
    assert tubegen.load(folder).solve([0.5, 0]).status == "optimal"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["generate", "absent.toml"], "absent.toml: cannot be read"),
        (["demo", "--seed", "-1"], "--seed must be"),
        (["demo", "-o", __file__], "cannot write to"),
    ],
)
def test_an_error_is_one_line_and_exit_code_one(arguments, message, capsys):
    assert main(arguments) == 1
    assert re.fullmatch(f"tubegen: error: {message}.*\n", capsys.readouterr().err)


@pytest.mark.long
def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path, default_flags):
    source, unpacked = tmp_path / "source", tmp_path / "unpacked"
    for folder in ("codegen", "templates"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("*.egg-info"))
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, source)
    subprocess.run([sys.executable, "-m", "build", "-wn", source], check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        wheel.extractall(unpacked)
        packed = {Path(name).name for name in wheel.namelist()}
    assert {path.name for path in source.rglob("*") if path.suffix in (".py", ".j2", ".c", ".h")} <= packed

    printed = subprocess.check_output([sys.executable, "-m", "tubegen", "demo"], cwd=unpacked, text=True)
    assert "violations: 0 in 1800 steps" in printed
    frozen, learned = map(float, re.search(r"frozen (\S+), learned (\S+)", printed).groups())
    assert learned < frozen
    assert printed.index("tclab heater") < printed.index("paper's linear example")
    # The sensor reads in steps of 0.32 degrees, and the noise set takes about one of them.
    assert 49 < float(re.search(r"setpoint 60 C: holds (\S+)", printed)[1]) < 50
    for picture in ("step_test.png", "heater_loop.png", "state_space.png", "noise_space.png"):
        assert matplotlib.image.imread(unpacked / "tubegen-demo" / picture).std() > 0.05


def test_a_warning_is_one_line_with_no_source(tmp_path):
    assert main(["init", "--loop", str(tmp_path / "oven.toml")]) == 0
    command = [sys.executable, "-m", "tubegen", "generate", "oven.toml", "--target", "arduino"]
    done = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True)
    assert re.fullmatch(r"tubegen: warning: oven is too large for every AVR board.*\n", done.stderr)
