"""What `export` refuses, and the files that it leaves alone."""

import json
import zipfile

import pytest

import tubegen
from cases import cart
from tools import ROOT
from tubegen.cli import main


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "simulink"}, "target must be one of 'fmu'"),
        ({"precision": "single"}, "double precision only"),
        ({"platforms": ["win32"]}, "a platform must be one of 'linux64'"),
        ({"target": "mex", "platforms": []}, "an option of the target 'fmu'"),
        ({"board": "mega"}, "an option of the target 'arduino'"),
        ({"target": "arduino", "board": "giga"}, "board must be one of 'uno'"),
        ({"target": "arduino", "board": "mega", "precision": "double"}, "has no double precision"),
        ({"platforms": 3}, "a list of names"),
    ],
)
def test_wrong_options(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        tubegen.export(cart(), tmp_path / "out", **options)
    assert list(tmp_path.iterdir()) == []


def test_a_name_that_would_hide_a_header_of_fmi(tmp_path):
    with pytest.raises(ValueError, match="a header of FMI"):
        tubegen.export(cart(name="fmi2Functions"), tmp_path / "cart.fmu", platforms=[])


def test_another_platform_needs_zig(tmp_path, monkeypatch):
    monkeypatch.setattr("tubegen.targets.platforms.has_zig", lambda: False)
    with pytest.raises(tubegen.BuildError, match="pip install ziglang"):
        tubegen.export(cart(), tmp_path / "cart.fmu", platforms=["win64", "darwin64"])


def test_only_an_untouched_export_is_replaced(tmp_path):
    path = tmp_path / "new" / "cart.fmu"
    first = tubegen.export(cart(), path, platforms=[]).read_bytes()
    assert tubegen.export(cart(horizon=5), path, platforms=[]).read_bytes() != first
    assert tubegen.export(cart(), path, platforms=[]).read_bytes() == first
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("notes.txt", "mine")
    edited = path.read_bytes()
    for taken in (path, tmp_path):
        with pytest.raises(ValueError, match="not written by tubegen, or was edited"):
            tubegen.export(cart(), taken, platforms=[])
    assert path.read_bytes() == edited


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--target fmu --blob cart.bin", "takes no blob"), ("--platform win64", "needs --target fmu")],
)
def test_flags_that_conflict(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["generate", str(ROOT / "examples" / "cart.toml"), "--json", *flags.split()]) == 1
    assert message in json.loads(capsys.readouterr().out)["error"]
