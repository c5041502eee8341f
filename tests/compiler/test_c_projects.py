"""The generated folder inside other people's builds."""

import importlib.util
import shutil
import sys

import numpy as np
import pytest

import tubegen
from cases import as_problem, cart, random_data
from target import PROGRAMS
from tools import ROOT, STRICT, require, run
from tubegen.cli import main

needs_zig = pytest.mark.skipif(not importlib.util.find_spec("ziglang"), reason="needs the ziglang package")


def test_the_iteration_limit_the_fallback_and_observation(tmp_path):
    tubegen.generate(cart(), tmp_path)
    run(tmp_path, "cc", *STRICT, "-I.", PROGRAMS / "budget.c", "cart.c", "-lm", "-o", "budget")
    assert run(tmp_path, "./budget") == ""


@pytest.mark.long
def test_cmake_links_two_controllers_into_one_cpp_program(tmp_path):
    require("cmake", "c++")
    other = as_problem(random_data("everything", 0)[0], "other").replace(
        terminal_center=None, b=None, constraints=None
    )
    tubegen.generate(cart(learn=["m"]), tmp_path / "my cart é")
    tubegen.generate(other, tmp_path / "other", "single", control_only=True)
    shutil.copy(PROGRAMS / "two_controllers.cpp", tmp_path)
    (tmp_path / "CMakeLists.txt").write_text("""
        cmake_minimum_required(VERSION 3.13)
        project(firmware C CXX)
        find_package(Threads REQUIRED)
        add_subdirectory("my cart é")
        add_subdirectory(other)
        add_executable(firmware two_controllers.cpp)
        target_compile_options(firmware PRIVATE -Wall -Wextra -pedantic -Werror)
        target_link_libraries(firmware PRIVATE tubegen::cart tubegen::other Threads::Threads)
    """)
    run(tmp_path, "cmake", "-B", "build")
    run(tmp_path, "cmake", "--build", "build")
    size, action = run(tmp_path, "build/firmware").split()
    assert size == "4"
    assert float(action) == pytest.approx(tubegen.compile(other).act(np.zeros(4))[0], abs=1e-5)


def test_the_makefile_the_example_and_the_self_test(tmp_path):
    problem = ROOT / "examples" / "cart.toml"
    assert main(["generate", str(problem), "-o", str(tmp_path), "--precision", "single"]) == 0
    flags = f"CFLAGS={' '.join(STRICT)} -Wdouble-promotion"
    assert run(tmp_path, "make", "-s", "run", flags).count("optimal") == 20
    assert run(tmp_path, "make", "-s", "test", flags) == "passed 4 cases\n"
    kernels = tmp_path / "internal" / "kernels.h"
    kernels.write_text(kernels.read_text().replace("0.1f", "0.11f"))
    with pytest.raises(AssertionError, match="FAILED: case"):
        run(tmp_path, "make", "-s", "test")


@needs_zig
@pytest.mark.parametrize("platform", ["x86_64-windows-gnu", "aarch64-macos"])
def test_the_sources_cross_compile(platform, tmp_path):
    tubegen.generate(cart(learn=["M", "m", "K"]), tmp_path)
    run(
        tmp_path,
        sys.executable,
        "-m",
        "ziglang",
        "cc",
        "-target",
        platform,
        *STRICT,
        "-c",
        "cart.c",
        "-o",
        "cart.o",
    )
    assert b"cart_solve" in (tmp_path / "cart.o").read_bytes()


@needs_zig
def test_zig_stands_in_for_a_missing_compiler(monkeypatch):
    expected = tubegen.compile(cart()).act([0.9, 0.5])
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("CFLAGS", "-Og")  # Zig has its own names for processors
    np.testing.assert_allclose(tubegen.compile(cart(name="by_zig")).act([0.9, 0.5]), expected)


def test_cc_and_cflags_are_honoured(tmp_path, monkeypatch):
    wrapper = tmp_path / "my cc"
    wrapper.write_text(f'#!/bin/sh\necho "$@" > "{tmp_path}/words"\nexec cc "$@"\n')
    wrapper.chmod(0o755)
    monkeypatch.setenv("CC", str(wrapper))
    monkeypatch.setenv("CFLAGS", "-O0 -DMARK")
    assert tubegen.compile(cart()).certified
    assert "-DMARK" in (tmp_path / "words").read_text()
