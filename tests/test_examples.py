import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def run(folder, script, *arguments):
    return subprocess.check_output([sys.executable, ROOT / script, *arguments], cwd=folder, text=True)


def test_the_cart_learns_to_stand_nearer_to_its_limit(tmp_path):
    first, last, farthest = map(float, re.findall(r"\d\.\d+", run(tmp_path, "examples/cart.py")))
    assert first < last < farthest <= 1


def test_the_benchmark_finds_that_both_solvers_agree(tmp_path):
    table = run(tmp_path, "benchmarks/solve_time.py", "linear", "--steps", "50", "--passes", "1")
    assert "| linear | 50 |" in table
