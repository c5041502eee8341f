"""The manual's snippets run, and what it points to exists."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import tubegen
from cases import cart
from tools import STRICT, run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def snippets(page, language):
    return "\n".join(re.findall(rf"(?ms)^```{language}\n(.*?)^```$", page.read_text()))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "page", [page for page in PAGES if snippets(page, "python")], ids=lambda page: page.stem
)
def test_python_snippets(page, folder):
    namespace = {"__name__": "snippet"}
    exec(compile(snippets(page, "python"), page, "exec"), namespace)
    assert "tubegen" in namespace


def test_the_c_snippet(folder):
    tubegen.generate(cart(), folder / "cart")
    plant = tubegen.Plant([[0.9]], [[0.1]], [[1]])
    oven = tubegen.Loop(name="oven", plant=plant, horizon=2, output_weights=1, move_weights=1)
    tubegen.generate(oven, folder / "oven")
    (folder / "control.c").write_text(snippets(ROOT / "docs" / "c-api.md", "c"))
    assert run(folder, "cc", *STRICT, "-Icart", "-Ioven", "-c", "control.c") == ""


def test_the_loop_file(folder):
    (folder / "oven.toml").write_text(snippets(ROOT / "docs" / "loops.md", "toml"))
    assert tubegen.Loop.from_file("oven.toml").move_limits == 20


def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    script = snippets(ROOT / "docs" / "tutorial.md", "sh")
    done = subprocess.run(
        ["bash", "-ec", script], env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "passed 4 cases" in done.stdout
    assert 49 < float(re.search(r"([\d.]+) degrees, ", done.stdout)[1]) < 50.5


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_named_tests_exist(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists()
        headings = re.findall(r"(?m)^#+ (.*)", linked.read_text()) if anchor else []
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
        ]
    tests = "".join(path.read_text() for path in ROOT.glob("tests/test_*.py"))
    assert [
        name for name in re.findall(r"`(test_\w+)`", page.read_text()) if f"def {name}(" not in tests
    ] == []
