"""The truth comes from SciPy's filters, which share nothing with the fit."""

import numpy as np
import pytest
from scipy.signal import lfilter

from synthetic_logs import fit, gain, lag, levels
from tubegen.errors import ArgumentError
from tubegen.identification.identify import identify


@pytest.fixture
def random():
    return np.random.default_rng(0)


def markov(plant, count=60):
    return np.array([plant.C @ np.linalg.matrix_power(plant.A, k) @ plant.B for k in range(count)])


PULSE = np.eye(1, 61)[0]


@pytest.mark.parametrize(("rows", "delay"), [(60, 0), (60, 3), (300, 7), (400, 35)])
def test_a_noise_free_log_gives_the_true_model(random, rows, delay):
    u = levels(random, rows + 50)
    result = fit({"u": u[50:] + 4, "y": lag(u, delay=delay)[50:] + 20})
    plant, (u0, y0) = result.plant, result.plant.operating_point
    assert (result.fits["y"].order, result.fits["y"].delays, len(plant.A)) == (1, {"u": delay}, delay + 1)
    np.testing.assert_allclose(markov(plant)[:, 0, 0], lag(PULSE, delay=delay)[1:], atol=1e-9)
    assert not markov(plant)[:delay].any()
    np.testing.assert_allclose([u0, y0], [[u[50:].mean() + 4], 20 + 2 * (u0 - 4)])
    assert np.all((plant.noise.m > 0) & (plant.noise.m < 1e-5))


def test_each_pair_of_a_column_has_its_own_dead_time(random):
    gains, delays = [[12.8, -18.9], [6.6, -19.4]], [[1, 3], [7, 3]]
    poles = np.exp(-1 / np.array([[16.7, 21], [10.9, 14.4]]))
    log = {"r": levels(random, 300), "s": levels(random, 300)}
    for i, name in enumerate("ab"):
        log[name] = sum(lag(log[u], gains[i][j], poles[i, j], delays[i][j]) for j, u in enumerate("rs"))
    result = fit(log, ["r", "s"], ["a", "b"])
    assert [list(output.delays.values()) for output in result.fits.values()] == delays
    np.testing.assert_allclose(gain(result.plant), gains, rtol=1e-6)


def test_the_innovations_are_the_equations_noise_and_set_the_box(random):
    u, e = levels(random, 2000), random.uniform(-0.01, 0.01, 2000)
    y = lfilter([0, 0, 0.5, 0.3], [1, -1.2, 0.5], u) + lfilter([1], [1, -1.2, 0.5], e)
    result = fit({"u": u, "y": y}, margin=0.5)
    plant, states = result.plant, len(result.plant.A)
    assert not np.linalg.matrix_power(plant.A - plant.L @ plant.C, states).any()
    innovations = (y - plant.predict(u[:, None], y[:, None], steps=1)[:, 0])[states:]
    assert np.std(innovations - e[states:]) < 0.2 * e.std()
    assert np.all(plant.noise.m >= 1.4999 * np.array([innovations.max(), -innovations.min()]))
    np.testing.assert_allclose(plant.noise.m, 0.015, rtol=0.1)
    assert result.fits["y"].one_step_error == pytest.approx(e.std(), rel=0.02)
    spread_ahead = e.std() * np.linalg.norm(lfilter([1], [1, -1.2, 0.5], PULSE[:10]))
    assert result.fits["y"].ten_step_error == pytest.approx(spread_ahead, rel=0.15)


def test_an_output_that_another_drives_takes_its_past(random):
    u = levels(random, 500)
    upper = lag(u) + lfilter([1], [1, -0.8], random.normal(0, 0.2, 500))
    lower = lag(upper, 1.5, 0.6) + random.normal(0, 1e-3, 500)
    result = fit({"u": u, "upper": upper, "lower": lower}, outputs=["upper", "lower"])
    assert result.fits["lower"].one_step_error < 2e-3


def test_real_units_and_a_measured_disturbance(random):
    u, d = levels(random, 200), levels(random, 200)
    log = {"flow": 1e-3 + 1e-4 * u, "air": 290 + 5 * d, "p": 1e5 + 100 * (lag(u) + lag(d, -1, delay=2))}
    result = fit(log, "flow", "p", "air")
    plant = result.plant
    np.testing.assert_allclose([gain(plant).item(), gain(plant, plant.Bd).item()], [2e6, -20], rtol=1e-6)
    np.testing.assert_allclose(plant.measured_point, log["air"].mean())
    np.testing.assert_allclose(plant.measured_set.m, [log["air"].max(), -log["air"].min()])
    assert result.fits["p"].delays == {"flow": 0, "air": 2}
    assert result.ranges == {name: (column.min(), column.max()) for name, column in log.items()}


def test_a_quantised_sensor(random):
    u = levels(random, 600, hold=15)
    plant = fit({"u": u, "y": np.round(lag(u, 10, 0.9) / 0.3) * 0.3}).plant
    assert gain(plant).item() == pytest.approx(10, rel=0.05)


def test_no_fit_reaches_across_runs(random):
    runs = [levels(random, 30) for _ in range(6)]
    y = np.concatenate([lag(u, delay=1)[15:] for u in runs])
    result = fit({"run": np.arange(90) // 15, "u": np.concatenate([u[15:] for u in runs]), "y": y})
    assert result.fits["y"].one_step_error < 1e-9
    assert gain(result.plant).item() == pytest.approx(2)


def test_a_step_test_with_little_rest():
    u = 1.0 * (np.arange(100) >= 4)
    assert gain(fit({"u": u, "y": 20 + lag(u, delay=1)}).plant).item() == pytest.approx(2)
    assert any("longer dead time" in warning for warning in fit({"u": u, "y": lag(u, delay=12)}).warnings)


def test_an_integrator_rests_near_the_log(random):
    u = levels(random, 200) + 0.2
    y = 50 + lfilter([0, 0.1], [1, -1], u)
    result = fit({"u": u + 3, "y": y})
    u0, y0 = result.plant.operating_point
    assert u0 == pytest.approx(3) and y0 == pytest.approx(y.mean())
    assert result.fits["y"].ten_step_error < 1e-8
    assert any("integrates" in warning for warning in result.warnings)


def test_a_plant_that_is_plainly_unstable_stays_so(random):
    u = levels(random, 80)
    result = fit({"u": u, "y": lfilter([0, 1], [1, -1.05], u + random.normal(0, 1e-3, 80))})
    assert np.abs(np.linalg.eigvals(result.plant.A)).max() == pytest.approx(1.05, abs=1e-3)
    assert any("unstable" in warning for warning in result.warnings)


def test_a_stable_model_wins_where_the_log_cannot_tell(random):
    # The noise is made so that least squares finds the pole 1.0001, which 200 rows cannot tell from 1.
    u, e = levels(random, 200), random.normal(0, 0.05, 200)
    for _ in range(30):
        y = lfilter([0, 1], [1, -1.0001], 0.3 * u + e)
        causes = np.column_stack([y, u, np.ones(200)])[:-1]
        e[:-1] -= 0.5 * causes @ np.linalg.lstsq(causes, e[:-1])[0]
    assert np.linalg.lstsq(causes, y[1:])[0][0] > 1
    result = fit({"u": u, "y": y})
    assert np.abs(np.linalg.eigvals(result.plant.A)).max() < 1
    assert any("nearly integrates" in warning for warning in result.warnings)


def test_sensor_noise_does_not_bias_the_model_or_swell_it(random):
    u = levels(random, 1500, hold=12)
    result = fit({"u": 40 + 10 * u, "y": 300 + lag(u, 5, 0.9, delay=9) + random.normal(0, 0.2, 1500)})
    response = result.fits["y"].responses["u"]
    assert response.gain == pytest.approx(0.5, rel=0.03)
    assert response.time_constant == pytest.approx(-1 / np.log(0.9), rel=0.1)
    assert response.dead_time == pytest.approx(9, abs=0.5)
    assert result.fits["y"].order <= 2
    assert result.fits["y"].ten_step_error < 1.1 * 0.2


def test_a_log_taken_under_feedback_with_moving_setpoints(random):
    setpoints, drift = levels(random, 1500, hold=30), lfilter([0.02], [1, -0.9], random.normal(size=1500))
    # A PI controller around lag(u, delay=2), with the drift on its reading.
    loop = np.array([1, -1.8, 0.8, 0, 0]) + np.convolve([0, 0, 0, 0.4], [0.4, -0.32])
    u = lfilter(np.convolve([0.4, -0.32], [1, -0.8]), loop, setpoints - drift)
    result = fit({"u": u, "y": lag(u, delay=2) + drift})
    assert gain(result.plant).item() == pytest.approx(2, rel=0.05)
    assert result.fits["y"].responses["u"].dead_time == pytest.approx(2, abs=0.5)


def test_a_lightly_damped_plant_with_gaps(random):
    u, denominator = levels(random, 900), [1, -2 * 0.98 * np.cos(0.4), 0.98**2]
    y = lfilter([0, 0.1, 0.1], denominator, u) + random.normal(0, 0.1, 900)
    y[[100, 101, 340, 600]] = np.nan
    result = fit({"u": u, "y": y})
    poles = np.linalg.eigvals(result.plant.A)
    assert np.abs(poles - 0.98 * np.exp(0.4j)).min() < 0.005
    assert len(result.plant.residuals) == 4


def test_a_long_log_is_fitted_where_it_moves_and_bounded_everywhere(random):
    u = np.zeros(30_000)
    for start in range(4000, 30_000, 6000):
        u[start : start + 300] = levels(random, 300)
    y = lag(u) + lfilter(
        [1], [1, -0.8], random.uniform(-0.01, 0.01, len(u)) + 0.1 * (np.arange(len(u)) == 900)
    )
    result = fit({"u": u, "y": y})
    assert gain(result.plant).item() == pytest.approx(2, rel=0.01)
    assert result.fits["y"].deciding[1].line == 901


def test_numbered_columns_are_named_by_role(random, tmp_path):
    u, d = levels(random, 80), levels(random, 80)
    np.savetxt(tmp_path / "log.dat", np.column_stack([lag(u + d), d, u]))
    result = fit(tmp_path / "log.dat", 3, "1", [2])
    plant = result.plant
    assert (plant.inputs, plant.outputs, plant.measured, plant.sampling_time) == (
        ("u1",),
        ("y1",),
        ("d1",),
        1,
    )
    assert result.signals.names == ["u1", "y1", "d1"] and "no clock" in result.notes[0]
    named = identify(tmp_path / "log.dat", "heater", 1, 2, sampling_time=4, columns={"heater": 3})
    assert (named.inputs, named.sampling_time) == (("heater",), 4)


def test_an_input_without_effect_is_pointed_out(random):
    result = fit({"u": levels(random, 200), "y": random.normal(size=200)})
    assert any("little better than its mean" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"inputs": ["u", "still"]}, "still never changes from 5.*vary it"),
        ({"measured": "still"}, "still never changes"),
        ({"outputs": ["y", "still"]}, "still never changes.*check its sensor"),
        ({"inputs": ["u", "copy"]}, "u and copy move together.*vary each"),
        ({"inputs": "feedback"}, "feedback moves together with y.*add a random signal"),
        ({"outputs": "u"}, "'u' is used twice"),
        ({"outputs": "z"}, "lacks z"),
        ({"inputs": []}, "inputs is empty"),
        ({"outputs": "seldom"}, "too few rows to fit seldom.*at least 19"),
        ({"margin": -0.1}, "margin must not be negative"),
    ],
)
def test_a_log_that_leaves_the_model_open_is_refused(random, arguments, message):
    u = levels(random, 100)
    log = {"u": u, "y": lag(u), "still": [5] * 100, "copy": np.round(3 * u + 1, 3), "feedback": -2 * lag(u)}
    log["seldom"] = np.where(np.arange(100) < 10, lag(u), np.nan)
    with pytest.raises(ArgumentError, match=message):
        fit(log, **arguments)
