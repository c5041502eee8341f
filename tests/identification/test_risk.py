import runpy
from fractions import Fraction
from math import comb

import pytest
import scipy.stats

import tubegen
from tools import ROOT

COVERAGE = runpy.run_path(str(ROOT / "benchmarks" / "risk_coverage.py"))


@pytest.mark.parametrize(("n", "k"), [(2, 1), (10, 9), (50, 2), (120, 30)])
def test_the_bound_solves_its_equation_in_exact_arithmetic(n, k):
    stay = 1 - Fraction(tubegen.risk_bound(n, k, 0.95))
    total = sum(Fraction(comb(m, k), comb(n, k)) / stay ** (n - m) for m in range(k, n))
    assert float(total) * 0.05 / n == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("n", [3, 100, 10**4, 10**8])
@pytest.mark.parametrize("confidence", [0.5, 0.99, 1 - 1e-9])
def test_it_is_just_above_the_exact_quantile_on_a_line(n, confidence):
    exact = scipy.stats.beta.ppf(confidence, 2, n - 1)
    assert exact <= tubegen.risk_bound(n, 2, confidence) <= 3 * exact


@pytest.mark.parametrize("distribution", COVERAGE["DISTRIBUTIONS"])
@pytest.mark.parametrize("dimension", [1, 2, 4])
def test_it_holds_at_its_confidence(distribution, dimension):
    risk, bound = COVERAGE["risks_and_bounds"](distribution, dimension, 100, 40, 1500, 0.9)
    assert (risk > bound).mean() <= 0.1
    assert bound.mean() < risk.mean() + 0.2


def test_the_edges():
    assert tubegen.risk_bound(0, 0) == tubegen.risk_bound(5, 5) == 1
    bounds = [tubegen.risk_bound(5000, k) for k in (1, 10, 1000, 4998)]
    assert bounds == sorted(bounds) and bounds[-1] < 1
    for arguments in [(5, 6), (5, 0), (5.5, 2), (5, 2, 1), (5, 2, 99), (5, 2, float("nan"))]:
        with pytest.raises(tubegen.Error):
            tubegen.risk_bound(*arguments)
