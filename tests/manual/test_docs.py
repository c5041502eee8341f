"""The manual's snippets run, and what it points to exists."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import tubegen
import tubegen.plants
import tubegen.plots
from cases import cart
from tools import ROOT, STRICT, run

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def page_id(page):
    return page.relative_to(ROOT).with_suffix("").as_posix()


def prose(page):
    return re.sub(r"(?ms)^```.*?^```$", "", page.read_text("utf-8"))


def links(page):
    """The file and the anchor of each link that stays in the project."""
    found = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / target if target else page).resolve(), anchor) for target, anchor in found]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def snippets(page, language):
    return "\n".join(re.findall(rf"(?ms)^```{language}\n(.*?)^```$", page.read_text("utf-8")))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.long
@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page, "python")], ids=page_id)
def test_python_snippets(page, folder):
    namespace = {"__name__": "snippet"}
    exec(compile(snippets(page, "python"), page, "exec"), namespace)
    assert "tubegen" in namespace


def test_the_c_snippet(folder):
    tubegen.generate(cart(), folder / "cart")
    plant = tubegen.Plant([[0.9]], [[0.1]], [[1]])
    oven = tubegen.Loop(name="oven", plant=plant, horizon=2, output_weights=1, move_weights=1)
    tubegen.generate(oven, folder / "oven")
    (folder / "control.c").write_text(snippets(DOCS / "reference" / "c-api.md", "c"))
    assert run(folder, "cc", *STRICT, "-Icart", "-Ioven", "-c", "control.c") == ""


def test_the_loop_file(folder):
    (folder / "oven.toml").write_text(snippets(DOCS / "reference" / "files.md", "toml"))
    assert tubegen.Loop.from_file("oven.toml").move_limits == 20


@pytest.mark.long
def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    script = snippets(DOCS / "tutorial.md", "sh")
    done = subprocess.run(
        ["bash", "-ec", script], env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "passed 4 cases" in done.stdout
    assert 49 < float(re.search(r"([\d.]+) degrees, ", done.stdout)[1]) < 50.5


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_and_named_tests_exist(page):
    for linked, anchor in links(page):
        assert linked.exists()
        assert not anchor or anchor in anchors(linked)
    tests = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    named = re.findall(r"(?:`|-k )(test_\w+)`", prose(page))
    assert [name for name in named if f"def {name}(" not in tests] == []


def test_the_readme_links_to_every_page():
    indexed = {linked for linked, _ in links(ROOT / "README.md")}
    assert [page for page in PAGES[1:] if page.resolve() not in indexed] == []


@pytest.mark.parametrize("module", [tubegen, tubegen.plants, tubegen.plots], ids=lambda each: each.__name__)
def test_the_reference_lists_every_public_name(module):
    listed = re.findall(r"(?:`|# )(\w+)", prose(DOCS / "reference" / "python-api.md"))
    assert set(module.__all__) - set(listed) == set()
