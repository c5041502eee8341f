"""The fit's arithmetic, against plain loops over the rows and against finite differences."""

import numpy as np
import pytest

from synthetic_logs import lag, levels
from tubegen.identification.arx import Structure, Window, fit_arx
from tubegen.identification.held_out import fold_labels, held_out_errors, own_errors
from tubegen.identification.model import Model, behind_delays
from tubegen.identification.predictions import Replay
from tubegen.identification.record import Record
from tubegen.identification.refinement import _Trial, refine
from tubegen.identification.subspace import Subspace

A = np.array([[0.8, 0.3, 0], [-0.3, 0.8, 0.1], [0, 0, 0.6]])
L = np.array([[0.3, 0], [0.1, 0.2], [0, 0.1]])
B = np.array([[1, 0], [0, 0.5], [0.5, -1]])
C = np.array([[1, 0, 0.5], [0, 1, 0]])
TRUTH = Model(np.column_stack([A, L, B, [0.1, 0, -0.2]]), C, np.ones((3, 8), dtype=bool), 2)


def simulated(random, lengths, noise, model=TRUTH):
    runs = []
    for length in lengths:
        state, rows = random.normal(size=model.states), []
        for v, e in zip(random.normal(size=(length, 2)), random.normal(0, noise, (length, 2)), strict=True):
            rows.append([*(model.C @ state + e), *v])
            state = model.A @ state + model.L @ e + model.B @ v + model.b
        runs.append(np.array(rows))
    return Record.of_runs(runs, 2)


def test_each_run_finds_its_own_start():
    record = simulated(np.random.default_rng(0), [40, 1, 3, 700, 25], 0.0)
    assert np.abs(Replay(TRUTH, record).innovations).max() < 1e-7


def test_errors_ahead_are_those_of_running_the_model_blind():
    record = simulated(np.random.default_rng(0), [30, 50], 0.3)
    states, errors = Replay(TRUTH, record).states, own_errors(TRUTH, record, [1, 7])[1]
    for row in np.flatnonzero(record.ages >= 8):
        state = states[row - 6]
        for v in record.drivers[row - 6 : row]:
            state = A @ state + B @ v + TRUTH.b
        np.testing.assert_allclose(errors[row], record.readings[row] - C @ state, atol=1e-10)
    assert np.isnan(errors[record.ages < 8]).all()


def test_the_slope_of_the_many_step_loss():
    record = simulated(np.random.default_rng(0), [400], 0.3)
    # Far from the start, whose own slope is left out on purpose.
    counted = dict.fromkeys([1, 6], record.ages > 150)
    differences = [
        (_Trial(TRUTH.moved(step), record, counted).loss - _Trial(TRUTH.moved(-step), record, counted).loss)
        / 2e-6
        for step in 1e-6 * np.eye(24)
    ]
    # The loss is a mean over two outputs and two look-aheads.
    slope = _Trial(TRUTH, record, counted).normal_equations()[1] * 2 / 4
    np.testing.assert_allclose(slope, differences, atol=1e-6)


def test_refining_on_many_steps_lowers_their_error():
    random = np.random.default_rng(0)
    u = levels(random, 600, hold=10)
    record = Record.of_runs([np.column_stack([lag(lag(u), 1, 0.7), u])], 1)
    rows = np.ones(600, dtype=bool)
    too_small = refine(fit_arx(record, rows, [Structure(0, (Window(0, 1), Window(0, 1)))]), record, rows, [1])
    before, after = (
        np.nanstd(own_errors(model, record, [10]))
        for model in (too_small, refine(too_small, record, rows, [10]))
    )
    assert after < 0.9 * before


@pytest.mark.parametrize("delays", [[0, 0], [3, 1]])
def test_the_subspace_fit_finds_the_poles_and_the_gains(delays):
    truth = behind_delays(TRUTH, delays)
    record = simulated(np.random.default_rng(0), [1500, 1500], 0.05, truth)
    model = Subspace(record, np.ones(3000, dtype=bool), delays, 15).model(3)
    assert model.delays.min(axis=0).tolist() == delays
    np.testing.assert_allclose(np.poly(model.A[:3, :3]), np.poly(A), atol=0.01)
    gains = model.C @ np.linalg.solve(np.eye(model.states) - model.A, model.B)
    np.testing.assert_allclose(gains, C @ np.linalg.solve(np.eye(3) - A, B), atol=0.05)


def test_held_out_errors_are_those_of_least_squares_without_the_fifth():
    random = np.random.default_rng(0)
    y, u = random.normal(size=(2, 100))
    record = Record.of_runs([np.column_stack([y, u])], 1)
    labels, structure = fold_labels(record), Structure(0, (Window(0, 1), Window(0, 1)))
    models = [fit_arx(record, labels != fold, [structure]) for fold in range(5)]
    errors, causes = held_out_errors(models, record, labels, [1])[0, 1:, 0], np.c_[y, u, np.ones(100)][:-1]
    for fold in range(5):
        out = np.arange(1, 100) // 20 == fold
        weights = np.linalg.lstsq(causes[~out], y[1:][~out])[0]
        np.testing.assert_allclose(errors[out], y[1:][out] - causes[out] @ weights, atol=1e-12)
