import ast
import importlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import tubegen
from cases import cart
from tools import ROOT, contents, run

CART_FILE = ROOT / "examples" / "cart.toml"
ACT = "import sys, tubegen; print(tubegen.load(sys.argv[1]).act([0.1, 0])[0])"
HOSTILE = [
    '*/ #error "in" /*',
    '"""; raise SystemExit #',
    "$(shell touch pwned) ${x} ??/",
    "| <img src=x> `\\",
]


@pytest.fixture
def compiler_log(tmp_path, monkeypatch):
    """A fresh cache, and a compiler that logs each run and hangs while the file `hang` exists."""
    script = tmp_path / "logging cc"
    script.write_text(
        f'#!/bin/sh\necho "$*" >> "{tmp_path}/log"\n[ -e "{tmp_path}/hang" ] && sleep 60\nexec cc "$@" -O0\n'
    )
    script.chmod(0o755)
    monkeypatch.setenv("CC", str(script))
    monkeypatch.setenv("TUBEGEN_CACHE_DIR", str(tmp_path / "mé cache"))
    return tmp_path / "log"


def start_loading(folder):
    return subprocess.Popen(
        [sys.executable, "-c", ACT, folder], stdout=subprocess.PIPE, start_new_session=True
    )


@pytest.mark.long
def test_any_process_writes_the_same_bytes_even_into_one_folder(tmp_path):
    command = [sys.executable, "-m", "tubegen", "generate", CART_FILE, "-o", tmp_path / "shared"]
    processes = [subprocess.Popen(command, env=os.environ | {"PYTHONHASHSEED": seed}) for seed in "12"]
    assert [process.wait() for process in processes] == [0, 0]
    own = tubegen.generate(tubegen.Problem.from_file(CART_FILE), tmp_path / "own")
    assert contents(own) == contents(tmp_path / "shared")


def test_parallel_loads_build_once(compiler_log, tmp_path):
    folder = tubegen.generate(cart(), tmp_path / "a földer")
    actions = {float(process.communicate()[0]) for process in [start_loading(folder) for _ in range(3)]}
    assert actions == {tubegen.compile(cart()).act([0.1, 0])[0]}
    units = [word for word in compiler_log.read_text().split() if word.endswith(".c")]
    assert "python/binding.c" in units and len(units) == len(set(units))


def test_a_killed_build_does_not_block_the_next(compiler_log, tmp_path):
    folder = tubegen.generate(cart(), tmp_path / "cart")
    (tmp_path / "hang").touch()
    with start_loading(folder) as process:
        while not compiler_log.exists() and process.poll() is None:
            time.sleep(0.01)
        os.killpg(process.pid, signal.SIGKILL)
    (tmp_path / "hang").unlink()
    assert tubegen.load(folder).act([0.1, 0]) == pytest.approx(-cart().K @ [0.1, 0])
    assert not any(path.is_dir() for path in (tmp_path / "mé cache" / "libraries").iterdir())


def test_a_killed_generation_is_completed_or_replaced(tmp_path, monkeypatch):
    tubegen.generate(cart(), tmp_path)
    replace = Path.replace

    def die_at_the_manifest(draft, target):
        if target.name == "tubegen.json":
            raise KeyboardInterrupt
        return replace(draft, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", die_at_the_manifest)
        tubegen.generate(cart(horizon=4), tmp_path)
    with pytest.raises(ValueError, match="changed since it was generated"):
        tubegen.load(tmp_path)
    assert len(tubegen.load(tubegen.generate(cart(horizon=4), tmp_path)).solve([0, 0]).actions) == 4


def test_a_read_only_folder_loads_and_one_that_cannot_be_written_is_named(tmp_path, monkeypatch):
    folder = tubegen.generate(cart(), tmp_path / "cart")
    paths = [folder, *folder.rglob("*")]
    for path in paths:
        path.chmod(0o555)
    # The superuser may write regardless, so the times show that nothing did.
    before = [path.stat().st_mtime_ns for path in paths]
    assert tubegen.load(tubegen.generate(cart(), folder)).certified
    assert [path.stat().st_mtime_ns for path in paths] == before
    for path in paths:
        path.chmod(0o755)

    with pytest.raises(tubegen.BuildError, match="cannot write to"):
        tubegen.generate(cart(), folder / "cart.h" / "below")
    monkeypatch.setenv("TUBEGEN_CACHE_DIR", str(folder / "cart.h"))
    with pytest.raises(tubegen.BuildError, match="TUBEGEN_CACHE_DIR"):
        tubegen.load(folder)


def test_an_imported_package_follows_its_folder(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    tubegen.generate(cart(), tmp_path / "regenerated")
    package = importlib.import_module("regenerated")
    old = package.Controller()
    tubegen.generate(cart(horizon=4), tmp_path / "regenerated")
    assert [len(mpc.solve([0, 0]).actions) for mpc in (old, package.Controller())] == [10, 4]


def test_names_inject_nothing(tmp_path):
    rows = tubegen.Constraints([[1, 0], [-1, 0]], [[0], [0]], [-1, -1], [HOSTILE[3], "a\n#error\n\x00"])
    problem = cart(state_names=HOSTILE[:2], action_names=HOSTILE[2:3], constraints=rows)
    folder = tubegen.generate(problem, tmp_path / "é $(x)")
    plain = tubegen.generate(
        cart(constraints=tubegen.Constraints(rows.C, rows.D, rows.c)), tmp_path / "plain"
    )
    for name in ("Makefile", "CMakeLists.txt", "__init__.py"):
        assert (folder / name).read_bytes() == (plain / name).read_bytes()
    ast.parse((folder / "__init__.py").read_text())
    assert "passed" in run(folder, "make", "-s", "test", "CFLAGS=-O0 -Wall -Werror")
    assert not list(tmp_path.rglob("pwned"))
    assert tubegen.load(folder).problem.state_names == tuple(HOSTILE[:2])
    readme = (folder / "README.md").read_text().splitlines()
    assert all(line.startswith("    ") for line in readme if "<img" in line)


@pytest.mark.parametrize(
    "name", [*HOSTILE, "../up", "/tmp/x", "a b", "cart\n", "", "é", "stdio", "class", "x" * 65]
)
def test_a_name_that_is_no_identifier_is_refused(name):
    with pytest.raises(ValueError, match="name"):
        cart(name=name)


def test_a_problem_file_runs_no_code(tmp_path):
    class Payload:
        def __reduce__(self):
            return Path.touch, (tmp_path / "pwned",)

    np.save(tmp_path / "A.npy", np.array([Payload()], dtype=object), allow_pickle=True)
    for value in ('"A.npy"', f"\"open('{tmp_path}/pwned', 'w')\""):
        text = CART_FILE.read_text().replace("[[1.0, 0.1], [0.0, 1.0]]", value)
        (tmp_path / "cart.toml").write_text(text)
        with pytest.raises(ValueError, match="A"):
            tubegen.Problem.from_file(tmp_path / "cart.toml")
    assert not (tmp_path / "pwned").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": np.eye(500)}, "states"),
        ({"B": np.ones((2, 500))}, "actions"),
        ({"horizon": 10**9}, "horizon"),
        (
            {"constraints": tubegen.Constraints(np.ones((9999, 2)), np.ones((9999, 1)), -np.ones(9999))},
            "constraints",
        ),
        ({"disturbance": tubegen.Polytope(np.ones((99999, 2)), np.ones(99999))}, "facets"),
        ({"max_terminal_rows": 10**9}, "max_terminal_rows"),
    ],
)
def test_a_size_past_its_limit_is_refused(changes, message, tmp_path):
    with pytest.raises(ValueError, match=rf"(?s)(?=.*{message})(?=.*at most)"):
        tubegen.generate(cart(**changes), tmp_path / "cart")
    assert not list(tmp_path.iterdir())


def test_a_stack_slot_that_gcc_misaligns_does_no_harm(monkeypatch):
    """At -O2 with AVX, GCC 12 copies a terminal row of six states with an aligned move."""
    monkeypatch.setenv("CFLAGS", "-O2")
    problem = cart(
        A=0.5 * np.eye(6),
        B=np.ones((6, 2)),
        H=np.eye(8),
        disturbance=None,
        constraints=tubegen.Constraints.bounds(state=(-1, 1)),
    )
    assert np.abs(tubegen.compile(problem).terminal_set.M[:12]).sum() == 12
