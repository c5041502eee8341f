import copy
import os
import runpy
import sys
from pathlib import Path

import pytest

import tubegen
from tubegen.plants import linear_problem

TESTS = Path(__file__).parent


def pytest_configure():
    """TUBEGEN_SEED=N gives every seeded test other random numbers, in its subprocesses too."""
    folder, path = TESTS / "support" / "reseed", os.environ.get("PYTHONPATH", "")
    if os.environ.get("TUBEGEN_SEED") and str(folder) not in path:  # a worker has it from its start
        runpy.run_path(str(folder / "sitecustomize.py"))
        sys.path.append(str(folder))  # some tests hand this list to their subprocess
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(folder), path]))


@pytest.fixture(autouse=True)
def _stored_runs_keep_their_seeds(request, monkeypatch):
    if request.path.is_relative_to(TESTS / "released"):
        monkeypatch.delenv("TUBEGEN_SEED", raising=False)


@pytest.fixture(scope="session", autouse=True)
def _quick_builds_in_a_scratch_cache(tmp_path_factory):
    """Parallel workers share the cache. `default_flags` gives a test the flags that users get."""
    base = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        root = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
        patch.setenv("TUBEGEN_CACHE_DIR", str(root / "cache"))
        patch.setenv("CFLAGS", os.environ.get("CFLAGS", "-Og"))
        patch.setenv("OPENBLAS_NUM_THREADS", "1")
        yield


@pytest.fixture(scope="module")
def unoptimised():
    """For modules that spend their time on building."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CFLAGS", "-O0")
        yield


@pytest.fixture
def default_flags(monkeypatch):
    monkeypatch.delenv("CFLAGS")


@pytest.fixture(scope="session")
def _linear(_quick_builds_in_a_scratch_cache):
    return tubegen.compile(linear_problem())


@pytest.fixture
def linear(_linear):
    """A fresh controller of the paper's linear example."""
    return copy.copy(_linear)
