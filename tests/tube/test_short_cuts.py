"""The tableau, the skewed box and the kept evidence give the reference's tube, whatever came before."""

import copy

import numpy as np
import pytest

import tubegen
from cases import as_problem, random_data
from certificate import vertices
from feature_cases import WIDE, Case
from reference import maximise
from tools import STRICT, run

pytestmark = pytest.mark.usefixtures("unoptimised")
SETS = {
    "box": ("plain", {"nx": 5}),
    "turned box": ("mixed_rows", {"nx": 4, "shape": "turned", "shift": True}),
    "flat": ("flat_disturbance", {"nx": 4}),
    "cut, with duplicates": ("everything", {}),
    "Bw": ("offset", {"nx": 4, "shape": "turned"} | WIDE),
}


def assert_same_bits(mpc, other):
    np.testing.assert_array_equal(mpc.tightening, other.tightening)
    np.testing.assert_array_equal(mpc.terminal_set.M, other.terminal_set.M)
    np.testing.assert_array_equal(mpc.terminal_set.m, other.terminal_set.m)


@pytest.mark.parametrize("name", SETS)
def test_a_run_of_updates_gives_the_tube_of_the_last_alone(name):
    case = Case.drawn(SETS[name][0], 1, SETS[name][1], ("M", "m", "K"))
    mpc, first, rng = case.mpc, copy.copy(case.mpc), case.rng
    M, m, K = (case.data[block] for block in ("M", "m", "K"))
    middle = np.mean(mpc.disturbance.bounding_box, axis=0)
    case.reference()
    for tilt, size, gain in [(0, 0.98, 1), (0, 0.2, 1), (0.01, 1, 1), (0.1, 0.5, 1), (0.01, 0.7, 1.02)]:
        turned = M + tilt * (name != "flat") * rng.normal(size=M.shape)
        blocks = {"M": turned, "m": size * (m + (turned - M) @ middle), "K": gain * K}
        with pytest.raises(tubegen.TubeError):
            mpc.update(M=turned, m=100 * m)
        mpc.update(**blocks)
        case.data |= blocks
        case.reference()
        direct = copy.copy(first)
        direct.update(**blocks)
        assert_same_bits(mpc, direct)


@pytest.mark.parametrize("size", [4, 7])
def test_back_offs_are_upper_bounds_however_skewed_the_box(size):
    data, _ = random_data("plain", 0, nx=size, terminal_set=False)
    mpc, rng = tubegen.compile(as_problem(data, learn=("M", "m"))), np.random.default_rng(0)
    K, bounded = mpc.problem.K, 0
    for tilt in (0, 1e-14, 1e-9, 1e-6, 0.03, 0.1, 0.15, 0.2, 0.3, 0.4):
        M = (data["M"] + tilt * rng.normal(size=data["M"].shape)) * 10 ** rng.uniform(-1, 1, (2 * size, 1))
        lengths = np.linalg.norm(M, axis=1)
        m = 0.01 * data["m"] * lengths
        try:
            mpc.update(M=M, m=m)
        except tubegen.TubeError:
            continue
        bounded += 1
        rows, corners = data["C"] - data["D"] @ K, vertices(M / lengths[:, None], m / lengths)
        for growth in np.diff(mpc.tightening, axis=0)[:3]:
            exact = (rows @ corners.T).max(axis=1)
            np.testing.assert_allclose(growth, exact, rtol=1e-11)
            assert (growth >= exact * (1 - 1e-13)).all()
            rows = rows @ (data["A"] - data["B"] @ K)
    assert bounded >= 7


def test_sets_with_many_ties_are_refused_exactly_when_they_are_unbounded():
    data, _ = random_data("plain", 0, nx=4, shape="facets", terminal_set=False)
    mpc, rng = tubegen.compile(as_problem(data, learn=("M", "m"))), np.random.default_rng(0)
    rows, outcomes = data["C"] - data["D"] @ mpc.problem.K, set()
    for _ in range(100):
        M = 0.1 * rng.choice([-3, -1, 0, 0, 1, 3], data["M"].shape)
        m = 1e-6 * rng.choice([0, 1, 1, 1, 1, 2], len(M))
        # The set is bounded if it has no direction of recession.
        cone, bounds = np.vstack([M, np.eye(4), -np.eye(4)]), np.append(0 * m, np.ones(8))
        is_bounded = all(maximise(axis, cone, bounds) < 1e-6 for axis in cone[-8:])
        outcomes.add(is_bounded)
        if not is_bounded:
            with pytest.raises(tubegen.Error, match="unbounded"):
                mpc.update(M=M, m=m)
            continue
        mpc.update(M=M, m=m)
        np.testing.assert_allclose(mpc.tightening[1], (rows @ vertices(M, m).T).max(axis=1), atol=1e-15)
    assert outcomes == {True, False}


@pytest.mark.parametrize("tilt", [0, 0.05])
def test_gradients_through_a_skewed_box_match_central_differences(tilt):
    """An upright box has ties, where the gradient lies halfway between its one-sided values."""
    case = Case.drawn("plain", 1, {"nx": 5, "horizon": 6}, ("M", "m"))
    mpc, rng = case.mpc, case.rng
    blocks = {"M": case.data["M"] + tilt * rng.normal(size=(10, 5)), "m": 0.8 * case.data["m"]}
    state, setpoint = case.steady[:5], case.steady + 10 * rng.normal(size=len(case.steady))

    def value(block, index, step):
        moved = blocks[block].copy()
        moved[index] += step
        mpc.update(**blocks | {block: moved})
        return mpc.solve(state, setpoint).value

    mpc.update(**blocks)
    gradient = mpc.value_gradient(state, setpoint)
    for block, array in blocks.items():
        step, slopes = 1e-6 * np.abs(array).max(), gradient[block]
        assert slopes.any()
        for index in np.ndindex(array.shape):
            slope = (value(block, index, step) - value(block, index, -step)) / (2 * step)
            assert slopes[index] == pytest.approx(slope, abs=1e-4 * np.abs(slopes).max())


@pytest.mark.parametrize("flags", [[], ["-DCASE_NO_SIMD"]], ids=["packs", "plain C"])
def test_the_short_cuts_compile_cleanly_and_pass_the_self_test(flags, tmp_path):
    data, _ = random_data("mixed_rows", 0, nx=5, shape="turned")
    folder = tubegen.generate(as_problem(data, learn=("M", "m")), tmp_path)
    assert all((folder / "internal" / f"{name}.h").exists() for name in ("tableau", "skewed_box", "evidence"))
    run(folder, "cc", *STRICT, "-O2", *flags, "-I.", "selftest/main.c", "case.c", "-lm", "-o", "selftest/run")
    assert "passed" in run(folder, "selftest/run")
