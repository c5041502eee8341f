"""Realisations of users' models, against each pair's own step response."""

import itertools
import math

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.special

from tubegen.errors import ArgumentError
from tubegen.loops.systems import Pair, realise_pairs, realise_system, system_labels, system_shape

STEPS = 40
INPUTS, OUTPUTS = ("fuel", "air", "water"), ("heat", "smoke", "level")


def realise(system, step=None, delays=None):
    outputs, inputs = system_shape(system)
    return realise_system(system, step, delays, INPUTS[:inputs], OUTPUTS[:outputs])


def step_response(model, count=STEPS, dtype=float):
    A, B, C = (matrix.astype(dtype) for matrix in (model.A, model.B, model.C))
    state, response = np.zeros_like(B), []
    for _ in range(count):
        response.append(C @ state)
        state = A @ state + B
    return np.array(response)


def continuous_response(A, B, C, D, step, delay):
    rates = np.pad(np.hstack([A, B]), [(0, 1), (0, 0)])
    times = step * np.arange(STEPS) - delay
    return np.array(
        [(np.hstack([C, D]) @ scipy.linalg.expm(t * rates))[0, -1] if t > -1e-9 * step else 0 for t in times]
    )


def discrete_response(numerator, denominator, steps):
    late = np.clip(np.arange(STEPS) - steps + 1, 0, 1)
    return scipy.signal.lfilter(np.pad(numerator, (len(denominator) - len(numerator), 0)), denominator, late)


def assert_responds(model, expected, delays, tolerance=1e-7):
    response = step_response(model)
    for i, j in np.ndindex(response.shape[1:]):
        wanted = expected[i][j]
        size = np.abs(wanted).max() or np.abs(response[:, i]).max()
        assert np.abs(response[:, i, j] - wanted).max() <= tolerance * size
        if wanted.any():
            assert not response[: math.ceil(delays[i][j] / model.sampling_time - 1e-9), i, j].any()


def assert_nothing_hidden(model, poles):
    for pole in poles:
        shifted = model.A - pole * np.eye(len(model.A))
        for pencil in (np.hstack([shifted, model.B]), np.vstack([shifted, model.C])):
            assert scipy.linalg.svdvals(pencil).min() > 1e-9


def table(gains, lags, dead_times):
    return [
        Pair(INPUTS[j], OUTPUTS[i], gains[i][j], (lags[i][j],), dead_times[i][j])
        for i, j in np.ndindex(np.shape(gains))
    ]


WOOD_BERRY = [[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]]
SHELL = (
    [[4.05, 1.77, 5.88], [5.39, 5.72, 6.9], [4.38, 4.42, 7.2]],
    [[50, 60, 50], [50, 60, 40], [33, 44, 19]],
    [[27, 28, 27], [18, 14, 15], [20, 22, 0]],
)


@pytest.mark.parametrize(("plant", "step", "states"), [(WOOD_BERRY, 1, 14), (SHELL, 1, 91), (SHELL, 4, 30)])
def test_columns_are_small_and_exact(plant, step, states):
    gains, lags, dead_times = map(np.array, plant)
    model = realise_pairs(table(*plant), step, INPUTS[: len(gains)], OUTPUTS[: len(gains)])
    elapsed = np.maximum(step * np.arange(STEPS) - dead_times[..., None], 0)
    assert len(model.A) == states
    assert_responds(model, gains[..., None] * -np.expm1(-elapsed / lags[..., None]), dead_times, 1e-13)


def random_pairs(rng):
    outputs, inputs = rng.integers(1, 4, 2)
    step = 10 ** rng.uniform(-2, 2)
    gains = rng.choice([-1, 1], (outputs, inputs)) * 10 ** rng.uniform(-6, 6, (outputs, inputs))
    if rng.random() < 0.4:
        gains = np.outer(gains[:, 0], rng.uniform(0.5, 2, inputs))
    delays = step * rng.choice([0.4, 1, 2, 3.7, 9], gains.shape)
    pairs, expected = [], np.zeros((outputs, inputs, STEPS))
    integrating = np.zeros(gains.shape, bool)
    for i, j in np.ndindex(gains.shape):
        if (i, j) != (0, 0) and rng.random() < 0.2:
            continue
        lags = tuple(step * 10 ** rng.uniform(-3, 3, rng.integers(3)))
        integrating[i, j] = rng.random() < 0.6
        pairs.append(Pair(INPUTS[j], OUTPUTS[i], gains[i, j], lags, delays[i, j], integrating[i, j]))
        poles = [-step / lag for lag in lags] + [0] * int(integrating[i, j])
        gain = math.prod(step / lag for lag in lags) * (step if integrating[i, j] else 1)
        own = scipy.signal.zpk2ss([], poles, 1)
        expected[i, j] = gains[i, j] * gain * continuous_response(*own, 1, delays[i, j] / step)
    model = realise_pairs(pairs, step, INPUTS[:inputs], OUTPUTS[:outputs])
    assert_responds(model, expected, delays, 1e-6)
    assert (np.abs(np.linalg.eigvals(model.A) - 1) < 1e-6).sum() == exact_rank(gains * integrating)


def exact_rank(matrix):
    """The order of the largest minor that is more than a cancellation of its terms."""
    for order in range(min(matrix.shape), 0, -1):
        for rows in itertools.combinations(range(len(matrix)), order):
            for columns in itertools.combinations(matrix.T, order):
                minor = np.array(columns)[:, rows]
                terms = [
                    np.linalg.det(np.eye(order)[list(turn)]) * minor[range(order), turn].prod()
                    for turn in itertools.permutations(range(order))
                ]
                if abs(sum(terms)) > 1e-9 * np.abs(terms).max():
                    return order
    return 0


FACTORS = ([0], [0], [0.1], [0.05 + 0.5j, 0.05 - 0.5j], [0.9j, -0.9j], [-0.3], [-2], [-0.2 + 1j, -0.2 - 1j])
LASTING = np.exp([0, 0.1, 0.05 + 0.5j, 0.9j])


def random_roots(rng, most):
    return [root for k in rng.integers(len(FACTORS), size=rng.integers(most + 1)) for root in FACTORS[k]]


def random_transfer_functions(rng):
    shape, discrete = tuple(rng.integers(1, 4, 2)), rng.random() < 0.5
    delays = rng.choice([1, 1.25, 2, 4.6], shape)
    numerators, denominators = ([[None] * shape[1] for _ in range(shape[0])] for _ in range(2))
    expected = np.zeros((*shape, STEPS))
    for i, j in np.ndindex(shape):
        poles, common = random_roots(rng, 2), random_roots(rng, 1)
        if discrete:
            poles, common = [*np.exp(poles), *[0] * rng.integers(3)], list(np.exp(common))
        top = rng.normal(size=rng.integers(len(poles) + 1) + 1)
        bottom = np.atleast_1d(np.poly(poles)).real
        numerators[i][j], denominators[i][j] = (np.convolve(p, np.poly(common).real) for p in (top, bottom))
        if discrete:
            expected[i, j] = discrete_response(top, bottom, delays[i, j])
        else:
            expected[i, j] = continuous_response(*scipy.signal.tf2ss(top, bottom), 1, delays[i, j])
    model = realise(control.tf(numerators, denominators, 1 if discrete else 0), 1, delays)
    assert_responds(model, expected, np.floor(delays) if discrete else delays)
    assert_nothing_hidden(model, LASTING)


def random_state_space(rng):
    outputs, inputs = rng.integers(2, 4), rng.integers(1, 4)
    modes = [[[0]], [[0, 1], [0, 0]], [[0.1]], [[0.05, 0.5], [-0.5, 0.05]], [[-0.3]], [[-2]]]
    A = scipy.linalg.block_diag(*(modes[k] for k in rng.integers(len(modes), size=rng.integers(1, 4))))
    B, C = rng.normal(size=(len(A), inputs)), rng.normal(size=(outputs, len(A)))
    C *= rng.random(C.shape) < 0.7
    D = rng.normal(size=(outputs, inputs))
    turn = np.linalg.qr(rng.normal(size=A.shape))[0] if rng.random() < 0.6 else np.eye(len(A))
    A, B, C = turn @ A @ turn.T, turn @ B, C @ turn.T
    units = 10 ** rng.uniform(-3, 3, (len(A), 1))
    delays = rng.choice([0.5, 1, 2, 4.6], D.shape)
    delays[0, 0] = 3
    expected = [
        [continuous_response(A, B[:, [j]], C[[i]], D[[i]][:, [j]], 1, delays[i, j]) for j in range(inputs)]
        for i in range(outputs)
    ]
    model = realise(control.ss(A, B, C, D), 1, delays)
    rescaled = realise(control.ss(units * A / units.T, units * B, C / units.T, D), 1, delays)
    assert_responds(model, expected, delays)
    assert_responds(rescaled, expected, delays)
    assert_nothing_hidden(model, LASTING)
    assert len(rescaled.A) == len(model.A)


@pytest.mark.parametrize("check", [random_pairs, random_transfer_functions, random_state_space])
@pytest.mark.parametrize("seed", range(15))
def test_random_models(check, seed):
    check(np.random.default_rng(seed))


@pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")
@pytest.mark.parametrize("step", [None, 0.5])
@pytest.mark.parametrize("form", ["to_ss", "to_tf", "to_zpk"])
def test_scipy_forms(form, step):
    system = scipy.signal.lti([2, 1], [1, 2, 5, 3])
    sampled = system.to_ss().to_discrete(0.5)
    model = realise(getattr(system if step else sampled, form)(), step)
    assert model.sampling_time == 0.5
    assert_responds(model, [[sampled.step(n=STEPS)[1][0][:, 0]]], [[0]])


def test_one_input_and_several_outputs():
    model = realise(scipy.signal.lti([[1, 2], [0, 3]], [1, 1, 0]), 1, [[0], [2.5]])
    own = [scipy.signal.tf2ss(top, [1, 1, 0]) for top in ([1, 2], [3])]
    expected = [[continuous_response(*own[0], 1, 0)], [continuous_response(*own[1], 1, 2.5)]]
    assert_responds(model, expected, [[0], [2.5]])
    assert_nothing_hidden(model, [1])


def test_own_states_stay_even_if_hidden():
    A, B, C = np.diag([1.0, 1.0, 0.5]), np.array([[1.0, 0], [1, 0], [0, 2]]), np.ones((1, 3))
    model = realise(control.ss(A, B, C, 0, dt=0.1), delays=[0, 0.3])
    assert len(model.A) == 6
    assert (model.A[:3, :3] == A).all()
    assert (np.pad(C, [(0, 0), (0, 3)]) == model.C).all()


def test_integrator_that_a_conversion_has_blurred():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    B, C = np.array([[1, 2], [1, 1], [3, 1]]), np.array([[1, 1, 1], [0, 2, 1], [2, -1, -1]])
    system = control.ss(turn @ np.diag([0, -1, -3]) @ turn.T, turn @ B, C @ turn.T, 0)
    model = realise(control.tf(system), 0.5)
    assert_nothing_hidden(model, [1])
    np.testing.assert_allclose(step_response(model), step_response(realise(system, 0.5)), atol=1e-9)


def test_slow_lags_survive_single_precision():
    model = realise(control.tf(1e6, np.poly([-1e-3] * 4) * 1e12), 1)
    single, double = (step_response(model, 8000, dtype) for dtype in (np.float32, float))
    assert np.abs(single - double).max() < 1e-3 * 1e6
    assert double[-1, 0, 0] == pytest.approx(1e6 * scipy.special.gammainc(4, 7.999))


def test_time_bases_and_labels():
    open_ended = control.tf(1, [1, -0.5], True, inputs="valve")
    assert (realise(open_ended).sampling_time, realise(open_ended, 3).sampling_time) == (1, 3)
    assert system_labels(open_ended) == (("valve",), None)
    assert system_labels(scipy.signal.lti(1, [1, 1])) == (None, None)
    for gain in (control.tf(2, 1), control.ss([], [], [], 2)):
        assert step_response(realise(gain, 1, 1.5), 4).ravel().tolist() == [0, 0, 2, 2]


LAG = control.tf(1, [1, 1])


@pytest.mark.parametrize(
    ("system", "step", "delays", "message"),
    [
        ([[1]], 1, None, "got list"),
        (LAG, None, None, "give sampling_time"),
        (control.tf(1, [1, 1], 0.1), 0.2, None, "dt=0.1"),
        (control.tf(1, [1, 1], None), 0.2, None, "dt=None"),
        (LAG, 1, [1, 2], r"delays has shape \(2,\)"),
        (LAG, 1, -1, "from fuel to heat is -1"),
        (LAG, 1, math.nan, "from fuel to heat is nan"),
        (LAG, 1, 1e6, "from fuel to heat.*longer sampling_time"),
        (LAG, 1, 200, "from fuel to heat.*longer sampling_time"),
        (control.tf([1, 2], [1, 1]), 1, None, "feedthrough from fuel to heat.*dead time"),
        (control.ss(0.5, 1, 1, 1, dt=1), 1, 0.5, "at least one step"),
        (control.tf([1, 2, 3], [1, 1]), 1, 5, "from fuel to heat is improper"),
        (scipy.signal.lti([], [1j], 1), 1, None, "conjugate"),
        (control.tf(0, [1, 1]), 1, None, "no input has any effect"),
    ],
)
def test_bad_systems(system, step, delays, message):
    with pytest.raises(ArgumentError, match=message):
        realise(system, step, delays)


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ([Pair("fuel", "heat", 1, (1,))] * 2, "from fuel to heat is given twice"),
        ([Pair("oil", "heat", 1, (1,))], "input has the unknown name 'oil'"),
        ([Pair("air", "heat", 1, (-1,))], "lag from air to heat"),
        ([Pair("air", "smoke", 1)], "feedthrough from air to smoke"),
        ([Pair("air", "smoke", math.inf, (1,))], "gain from air to smoke"),
    ],
)
def test_bad_pairs(pairs, message):
    with pytest.raises(ArgumentError, match=message):
        realise_pairs(pairs, 1, INPUTS, OUTPUTS)
