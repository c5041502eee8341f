"""Updates and learning steps against those of an earlier commit."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from report import Effort, Report, Target, best_of, require
from tubegen.arrays import Array
from tubegen.bench.tables import table

_COMMIT = "82d5111"
_ROOT = Path(__file__).parents[2]
_WORK = {"m": "Update of m", "M": "Update of M and m", "learning": "Learning step"}
# The job, the states and the facets, and the least ratio.
_CASES = {
    **{(job, *size): least for job, least in (("m", 8), ("M", 3)) for size in ((12, 24), (12, 36), (24, 48))},
    ("learning", 12, 24): 10,
    ("learning", 24, 48): 50,
}


def measure(effort: Effort) -> Report:
    rows, targets = [], []
    with tempfile.TemporaryDirectory() as folder, _worker(_exported(Path(folder))) as old, _worker() as new:
        for case, least in _CASES.items():
            job, states, facets = case
            if effort.quick and states > 12:
                continue
            tubes: list[Array] = []
            passes = 1 if effort.quick else 3 if states > 12 else 10
            times = best_of(passes, *(partial(_run, worker, case, tubes) for worker in (old, new)))
            require(len({tube.shape for tube in tubes}) == 1, f"{_COMMIT} finds other terminal rows")
            gap = np.ptp(tubes, axis=0).max()
            require(gap <= 1e-8, f"{_COMMIT} finds another tube")
            before, now = (1e3 * seconds.mean() for seconds in times)
            rows.append([_WORK[job], states, facets, before, now, f"{gap:.0e}"])
            work = f"{_WORK[job]}, {_COMMIT} / now, {states} states, {facets} facets"
            targets.append(Target(work, "at least", least, before / now))
    return Report(
        [], targets, times=[table(("Work", "States", "Facets", f"{_COMMIT}, ms", "Now, ms", "Gap"), rows)]
    )


def _exported(folder: Path) -> Path:
    """A folder from which that commit's package can be imported."""
    archive = folder / "sources.tar"
    made = subprocess.run(["git", "archive", "-o", archive, _COMMIT, "codegen", "templates"], cwd=_ROOT)
    require(made.returncode == 0, f"this section needs a clone that has commit {_COMMIT}")
    with tarfile.open(archive) as sources:
        sources.extractall(folder, filter="data")
    if not (templates := folder / "codegen" / "tubegen" / "templates").exists():
        (folder / "templates").rename(templates)
    return folder / "codegen"


def _worker(package: Path | None = None) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, _ROOT / "benchmarks" / "update_run.py"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | ({"PYTHONPATH": str(package)} if package else {}),
        text=True,
    )


def _run(worker: subprocess.Popen[str], case: tuple[str, int, int], tubes: list[Array]) -> Array:
    """Returns the seconds, and adds the tube to `tubes`."""
    assert worker.stdin and worker.stdout
    print(json.dumps(case), file=worker.stdin, flush=True)
    require(bool(answer := worker.stdout.readline()), "a timing process ended early")
    seconds, tube = map(np.array, json.loads(answer))
    tubes.append(tube)
    return seconds
