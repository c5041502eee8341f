"""The generated C as a Windows program and on a big-endian processor. `make platforms` runs this file."""

import os
import re
import shutil
import subprocess
import zipfile

import numpy as np
import pytest

import tubegen
from cases import cart
from environments import tank_loop
from target import PROGRAMS
from tools import STRICT, require, run

# Debian keeps these two off PATH.
WINE, WINE_SERVER = (
    shutil.which(name, path=f"{os.environ.get('PATH', '')}:/usr/lib/wine") or name
    for name in ("wine64", "wineserver")
)
PROBLEMS = {
    "problem": lambda: cart(name="guest", learn=["h", "K"]),
    "loop": lambda: tank_loop(learn=["m"]).replace(name="guest"),
}


@pytest.fixture(scope="module")
def windows(tmp_path_factory):
    """The tools' prefix, the runner, the linker's options, and what blob.c says of the platform."""
    require("x86_64-w64-mingw32-gcc", WINE, WINE_SERVER)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("WINEPREFIX", str(tmp_path_factory.mktemp("wine")))
        patch.setenv("WINEDEBUG", "-all")
        patch.setenv("WINEDLLOVERRIDES", "mscoree,mshtml,winemenubuilder.exe=")  # nothing to download or show
        patch.delenv("DISPLAY", raising=False)
        # Wine's services would hold the pipes of the program that started them, so they start here, and stay.
        quiet = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        subprocess.run([WINE_SERVER, "--persistent=120"], check=True, timeout=60, **quiet)
        try:
            subprocess.run([WINE, "wineboot", "--init"], check=True, timeout=300, **quiet)
            yield "x86_64-w64-mingw32", WINE, "", ["little", "4"]
        finally:
            subprocess.run([WINE_SERVER, "--kill"], timeout=60)  # only that of this prefix
            subprocess.run([WINE_SERVER, "--wait"], timeout=60)
            shutil.rmtree(os.environ["WINEPREFIX"], ignore_errors=True)


@pytest.fixture(scope="module")
def big_endian():
    require("s390x-linux-gnu-gcc", "qemu-s390x")
    return "s390x-linux-gnu", "qemu-s390x", "-static", ["big", "8"]


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("kind", PROBLEMS)
@pytest.mark.parametrize("platform", ["windows", "big_endian"])
def test_the_self_test_the_example_and_a_blob_from_the_host(platform, kind, precision, request, tmp_path):
    triple, runner, linking, traits = request.getfixturevalue(platform)
    tubegen.generate(problem := PROBLEMS[kind](), tmp_path, precision)
    tools = [f"CC={triple}-gcc", f"AR={triple}-ar", f"RUNNER={runner}", f"LDFLAGS={linking}"]
    make = ["make", "-s", *tools, f"CFLAGS=-O2 {' '.join(STRICT)}"]
    assert run(tmp_path, *make, "test").startswith("passed")
    assert run(tmp_path, *make, "run").count("optimal") == 20

    mpc = tubegen.compile(problem)
    first, state = mpc.tightening, np.full(mpc.engine.states, 0.1)
    mpc.update(**{name: 0.9 * value + 0.001 for name, value in mpc.parameters.items()})
    mpc.cover(np.full(mpc.disturbance.dimension, 0.025))
    assert np.abs(mpc.tightening - first).max() > 1e-3
    (tmp_path / "blob.h").write_text(
        f"static const unsigned char BLOB[] = {{{', '.join(map(str, mpc.to_blob()))}}};\n"
        f"static const guest_real STATE[] = {{{', '.join(map(str, state))}}};\n"
    )
    sources = ["-I.", PROGRAMS / "blob.c", "build/libguest.a", "-lm"]
    run(tmp_path, f"{triple}-gcc", *STRICT, *linking.split(), *sources, "-o", "blob.exe")
    printed = run(tmp_path, runner, "./blob.exe").split()
    assert printed[:2] == traits
    expected, tolerance = (
        np.append(mpc.tightening, mpc.act(state)),
        {"double": 1e-9, "single": 5e-4}[precision],
    )
    np.testing.assert_allclose(np.array(printed[2:], float), expected, rtol=0, atol=tolerance)


def test_an_fmus_binary_for_windows(windows, tmp_path):
    triple, runner, *_ = windows
    with zipfile.ZipFile(tubegen.export(cart(), tmp_path / "cart.fmu")) as archive:
        archive.extractall(tmp_path)
    assert {path.name for path in tmp_path.glob("binaries/*/*")} == {"cart.so", "cart.dll", "cart.dylib"}
    guid = re.search(r'guid="(\w+)"', (tmp_path / "modelDescription.xml").read_text())[1]
    run(tmp_path, f"{triple}-gcc", "-Isources/standalone", PROGRAMS / "fmu_on_windows.c", "-o", "import.exe")
    action, message = run(tmp_path, runner, "./import.exe", guid).splitlines()
    assert float(action) == pytest.approx(tubegen.compile(cart()).act([0.5, -0.25])[0], abs=1e-9)
    assert "the step size is -0.5" in message


def test_cmake_builds_the_self_test_for_windows(windows, tmp_path):
    require("cmake")
    triple, runner, *_ = windows
    tubegen.generate(cart(), tmp_path, control_only=True)
    target = ["SYSTEM_NAME=Windows", f"C_COMPILER={triple}-gcc", f"CROSSCOMPILING_EMULATOR={runner}"]
    run(tmp_path, "cmake", "-B", "build", *(f"-DCMAKE_{setting}" for setting in target))
    run(tmp_path, "cmake", "--build", "build")
    assert "100% tests passed" in run(tmp_path / "build", "ctest")
