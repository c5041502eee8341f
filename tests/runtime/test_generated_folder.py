import json
import subprocess
import sys

import numpy as np
import pytest

import tubegen
from cases import cart
from tools import contents


def test_the_folder_is_a_package_that_needs_no_casadi(tmp_path):
    tubegen.generate(cart(), tmp_path / "generated" / "cart")
    script = (
        "import sys; from generated.cart import Controller\n"
        "print(Controller().act([0.5, 0])[0], 'casadi' in sys.modules)"
    )
    action, imported = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, text=True
    ).split()
    assert float(action) == tubegen.compile(cart()).act([0.5, 0])[0]
    assert imported == "False"


def test_builds_are_cached_by_content(tmp_path, monkeypatch):
    first, second = (tubegen.generate(cart(), tmp_path / name) for name in ("a", "b é"))
    assert contents(first) == contents(second)
    expected = tubegen.load(first).act([0.5, 0])
    monkeypatch.setenv("PATH", "")
    np.testing.assert_array_equal(tubegen.load(second).act([0.5, 0]), expected)


def test_generating_needs_no_compiler_and_loading_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setitem(sys.modules, "ziglang", None)
    folder = tubegen.generate(cart(horizon=7), tmp_path)
    with pytest.raises(tubegen.BuildError, match=r"no C compiler.*Install gcc or clang, or set CC"):
        tubegen.load(folder)


def test_a_failed_build_shows_the_compilers_words(monkeypatch):
    monkeypatch.setenv("CFLAGS", "--no-such-flag")
    with pytest.raises(tubegen.BuildError, match=r"(?s)exit code.*no-such-flag"):
        tubegen.compile(cart())


def test_a_changed_problem_replaces_the_old_one(tmp_path):
    old = tubegen.load(tubegen.generate(cart(), tmp_path))
    new = tubegen.load(tubegen.generate(cart(horizon=4), tmp_path))
    assert (len(old.solve([0, 0]).actions), len(new.solve([0, 0]).actions)) == (10, 4)


def test_files_of_the_user_are_never_harmed(tmp_path):
    (tmp_path / "cart.h").write_text("mine")
    with pytest.raises(ValueError, match=r"cart\.h was not written by tubegen"):
        tubegen.generate(cart(), tmp_path)
    (tmp_path / "cart.h").rename(tmp_path / "notes.txt")
    tubegen.generate(cart(), tmp_path)
    (tmp_path / "cart.c").write_text("edited")
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=r"cart\.c was edited"):
        tubegen.generate(cart(horizon=4), tmp_path)
    assert contents(tmp_path) == before
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(("change", "message"), [({"format": 99}, "upgrade"), ({"set_size": 1}, "damaged")])
def test_a_foreign_manifest_is_refused(tmp_path, change, message):
    with pytest.raises(ValueError, match="not a generated controller"):
        tubegen.load(tmp_path)
    path = tubegen.generate(cart(), tmp_path) / "tubegen.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=message):
        tubegen.load(tmp_path)


def test_the_sources_do_not_grow_with_the_horizon(tmp_path):
    sizes = []
    for horizon in (10, 99):
        files = contents(tubegen.generate(cart(horizon=horizon), tmp_path / str(horizon)))
        sizes.append(sum(text.count(b"\n") for path, text in files.items() if path.suffix in (".c", ".h")))
    assert sizes[0] == sizes[1]


def test_a_build_that_could_not_see_nan_is_refused(monkeypatch):
    monkeypatch.setenv("CFLAGS", "-ffast-math")
    with pytest.raises(tubegen.BuildError, match="has to see NaN"):
        tubegen.compile(cart())
