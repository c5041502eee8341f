"""Awkward problems against the reference. TUBEGEN_PROBLEMS=10000 runs that many; -s shows the counts."""

import os
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest

import tubegen
from awkward import TRAITS, Family, Paired
from cases import as_problem
from certificate import Certificate
from shapes import SHAPES, Shaped
from tubegen.compiler import short_cuts

PROBLEMS = int(os.environ.get("TUBEGEN_PROBLEMS", 10 * (len(TRAITS) + 2 * len(SHAPES))))
FAMILIES, SHAPED = max(len(TRAITS), PROBLEMS // 200), max(2 * len(SHAPES), PROBLEMS // 200)


def check_tube(family, mpc, data):
    certificate = Certificate(data, family.weights, family.tolerance)
    terminal, states = mpc.terminal_set, slice(family.nx)
    G = terminal.M @ family.frame[states, states]
    certificate.check_tube(mpc.tightening / family.weights, G, G @ family.origin[states] - terminal.m)
    return certificate


def check_relaxations(family, solution, soft_rows, tolerance):
    """Of two equal terminal rows either may be named, so those are compared by their amounts."""
    horizon = len(solution.actions)
    reported = {
        (found.constraint, found.step): found.amount / family.weights[found.constraint]
        for found in solution.relaxations
    }
    expected = [(row, step, value) for row, step, value in soft_rows if value > tolerance]
    for row, step, value in expected:
        candidates = [reported.get((row, step), 0)] if step < horizon else list(reported.values())
        assert np.abs(np.subtract(candidates, value)).min() <= tolerance, "a relaxation is missing"
    assert sum(amount > 2 * tolerance for amount in reported.values()) <= len(expected), (
        "a relaxation too many"
    )


def check_solve(family, mpc, certificate, state, reference, action):
    x, u, weights = slice(family.nx), slice(family.nx, None), family.weights
    given = None if action is None else family.outward(action, u)
    solution = mpc.solve(family.outward(state, x), family.outward(reference), given)
    assert solution.status in ("optimal", "relaxed"), solution.status
    states, actions = family.inward(solution.states, x), family.inward(solution.actions, u)
    tolerance = family.tolerance * (1 + max(np.abs(states).max(), np.abs(actions).max()))
    assert np.abs(states[0] - state).max() <= tolerance
    assert action is None or np.abs(actions[0] - action).max() <= tolerance
    # Equal bounds leave no interior, so rounding can give a path row slack, which outranks the terminal rows.
    by_rounding = bool(family.pinned) and any(found.step < len(actions) for found in solution.relaxations)
    cost, rows, steps, values = certificate.check_plan(
        reference, states, actions, action is not None, by_rounding
    )
    if solution.status == "optimal":
        assert values.max(initial=0) <= tolerance, "optimal with a violation"
        is_same = solution.value == pytest.approx(cost, rel=100 * tolerance, abs=100 * tolerance)
        assert is_same or not family.has_own_value, "value"
    else:
        if values.max() <= tolerance / 100:
            # Equal bounds leave no interior, so rounding the data can leave no plan at all.
            assert family.pinned and (solution.slack <= tolerance * weights).any(), (
                "relaxed by rounding alone"
            )
            return "relaxed by rounding"
        error = np.abs(solution.slack - values * weights[rows]) / weights[rows]
        assert error.min() <= tolerance, "slack"
        check_relaxations(family, solution, zip(rows, steps, values, strict=True), tolerance)
    return solution.status.value


def rests_off_its_equal_bounds(family, stated):
    """Far from the origin, rounding `b` moves the steady state. Exact arithmetic shows whether it has."""
    exact = np.vectorize(Fraction, otypes=[object])
    A, B, b, K, C, D, c = (exact(stated[name]) for name in "ABbKCDc")
    (state, action), nx = map(exact, stated["terminal_center"]), family.nx
    drift = (A @ state + B @ action + b - state).astype(float)
    shift = np.linalg.solve((np.eye(nx) - (A - B @ K)).astype(float), drift)
    excess = (C @ state + D @ action + c).astype(float) + (C - D @ K).astype(float) @ shift
    return bool(family.pinned) and excess.max() > 0


def check_problem(family, mpc, data):
    """Yields what became of the problem, and then of each solve."""
    stated, rng = family.disguised(data), family.rng
    try:
        mpc.update(**{block: stated[block] for block in family.learned})
    except tubegen.TubeError as error:
        assert "does not fit" in str(error), f"refused: {error}"
        is_right = Certificate(data).excess > 1e-6
        assert is_right or rests_off_its_equal_bounds(family, stated), f"refused: {error}"
        yield "refused" if is_right else "refused by rounding"
        return
    certificate = check_tube(family, mpc, data)
    assert not data["terminal_set"] or certificate.excess <= family.tolerance, "accepted"
    yield "accepted"
    for spread, is_given in [(0.05, False), (0.5, False), (0.3, True), (3.0, False)]:
        point = spread * rng.normal(size=family.nx + family.nu)
        point[list(family.pinned)] *= spread > 1
        state, action = point[: family.nx], point[family.nx :] if is_given else None
        yield check_solve(family, mpc, certificate, state, 2 * rng.normal(size=len(point)), action)


def build(family):
    while Certificate(first := family.draw()).excess > 1e-12:
        pass
    return tubegen.compile(as_problem(family.disguised(first), learn=family.learned, max_terminal_rows=2000))


@pytest.mark.parametrize(
    ("kind", "seed"),
    [*((Family, seed) for seed in range(FAMILIES)), *((Shaped, seed) for seed in range(SHAPED))],
)
def test_awkward_problems(kind, seed, monkeypatch):
    monkeypatch.setenv("CFLAGS", "-O0")
    check_family(kind(seed))


@pytest.mark.parametrize("seed", range(FAMILIES))
def test_awkward_problems_with_the_short_cuts_of_larger_ones(seed, monkeypatch):
    monkeypatch.setenv("CFLAGS", "-O0")
    monkeypatch.setattr(short_cuts, "_COSTLY", 2)
    check_family(Family(seed))
    check_family(Paired(seed))


def check_family(family):
    counts = Counter()
    mpc = build(family)
    for index in range(PROBLEMS // (FAMILIES + SHAPED)):
        contradictory = index % 10 == 5 and family.can_contradict
        outcomes = list(check_problem(family, mpc, family.draw(contradictory)))
        assert not contradictory or outcomes == ["refused"]
        counts.update(outcomes)
    print(sorted(family.traits), dict(counts))
    assert counts["accepted"] > counts["refused"]
