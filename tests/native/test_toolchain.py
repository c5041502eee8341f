"""Other systems' paths, locks, processors and compilers."""

import errno
import fcntl
import platform
import subprocess
import sys

import pytest

import tubegen
from cases import cart
from tools import require, run
from tubegen.native import toolchain

SOURCES = {"one.c": b"int one(void) { return 1; }\n"}


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TUBEGEN_CACHE_DIR", str(tmp_path / "cache"))


@pytest.mark.parametrize(
    ("system", "value", "words"),
    [
        ("win32", r"-IC:\my\include -I..\up\ -O1", [r"-IC:\my\include", "-I..\\up\\", "-O1"]),
        ("win32", r'-I"C:\Program Files\x" -L\\host\share', [r"-IC:\Program Files\x", r"-L\\host\share"]),
        ("win32", r"-IC:\O'Neil\#1 -DNAME=\"x\"", [r"-IC:\O'Neil\#1", '-DNAME="x"']),
        ("cygwin", r"C:\msys64\bin\gcc.exe -m64", [r"C:\msys64\bin\gcc.exe", "-m64"]),
        ("linux", r"-I/my\ folder -DNAME=\"x\" '-DTAB=\t'", ["-I/my folder", '-DNAME="x"', r"-DTAB=\t"]),
    ],
)
def test_words(system, value, words, monkeypatch):
    monkeypatch.setenv("CFLAGS", value)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", system)
        found = toolchain._words("CFLAGS")
    assert found == words


@pytest.mark.parametrize(
    ("compiler", "message"), [(r"C:\msys64\bin\gcc.exe", r"msys64\\+bin\\+gcc"), (r"C:\VC\CL.exe", "CMake")]
)
def test_a_compiler_that_will_not_do_is_named(compiler, message, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    with pytest.raises(tubegen.BuildError, match=message):
        toolchain.build_library(SOURCES, "one.c")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EAGAIN])
def test_a_lock_that_cannot_be_had_does_not_stop_a_build(code, monkeypatch):
    def refuse(*arguments):
        raise OSError(code, "no lock")

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(toolchain, "_LONGEST_WAIT", 0.01)
    assert toolchain.build_library(SOURCES, "one.c").exists()


def test_two_kinds_of_mac_have_their_own_builds(monkeypatch):
    def identity(answer, host):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "platform", "darwin")
            patch.setattr(platform, "processor", lambda: "arm")
            patch.setattr(platform, "node", lambda: host)
            patch.setattr(subprocess, "run", lambda *_, **__: subprocess.CompletedProcess([], 0, answer))
            return toolchain._processor.__wrapped__()

    toolchain._processor()  # sysconfig reads its data by the platform's name, once
    assert identity("Apple M1", "a") == identity("Apple M1", "b") != identity("Apple M4", "a")
    assert identity("", "a") != identity("", "b")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (["cc", "-U__DBL_MANT_DIG__", "-D__DBL_MANT_DIG__=24"], "single precision"),
        (["cc", "-D_M_FP_FAST"], "fp:fast"),
        (["gcc", "-fsingle-precision-constant"], "build_without_fsingle_precision_constant"),
    ],
)
def test_arithmetic_that_would_go_wrong_does_not_compile(command, message, tmp_path):
    require(command[0])
    with pytest.raises(AssertionError, match=message):
        run(tubegen.generate(cart(), tmp_path / "cart"), *command, "-fsyntax-only", "cart.c")


def test_msvc_is_given_its_own_word_for_restrict(tmp_path):
    """Without /std:c11 it has no `__STDC_VERSION__`."""
    dialect = ["-std=c99", "-D_MSC_VER=1920", "-U__STDC_VERSION__", "-w"]
    text = run(tubegen.generate(cart(), tmp_path / "cart"), "cc", *dialect, "-E", "-P", "cart.c")
    assert "real *__restrict" in text and "*restrict" not in text
