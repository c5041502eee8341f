import re
import subprocess
import sys

import pytest

from tools import ROOT


def run(folder, script, *arguments):
    return subprocess.check_output([sys.executable, ROOT / script, *arguments], cwd=folder, text=True)


@pytest.mark.long
def test_the_cart_learns_to_stand_nearer_to_its_limit(tmp_path):
    first, last, farthest = map(float, re.findall(r"\d\.\d+", run(tmp_path, "examples/cart.py"))[:3])
    assert first < last < farthest <= 1


@pytest.mark.long
def test_the_linear_system(tmp_path):
    lines = re.findall(r"(\d+) violations.* from (\S+) to (\S+)", run(tmp_path, "examples/linear.py"))
    assert [count for count, _, _ in lines] == ["0"] * 3
    assert all(float(after) < float(before) for _, before, after in lines[:2])
    assert len(list(tmp_path.glob("linear/*.png"))) == 12


@pytest.mark.long
def test_the_evaporator(tmp_path, default_flags):
    frozen, learned = map(float, re.findall(r"steady state (\S+)", run(tmp_path, "examples/evaporator.py")))
    assert learned <= 0.85 * frozen
    assert len(list(tmp_path.glob("evaporator/*.png"))) == 3
