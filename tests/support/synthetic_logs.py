"""Logs whose truth comes from SciPy's filters, which share nothing with the fit."""

import numpy as np
from scipy.signal import lfilter

from tubegen.files.log_options import LogOptions
from tubegen.identification.identify import identify_log


def levels(random, rows, hold=3):
    return np.repeat(random.uniform(-1, 1, rows), hold)[:rows]


def lag(u, gain=2.0, pole=0.8, delay=0):
    return lfilter([0] * (delay + 1) + [gain * (1 - pole)], [1, -pole], u)


def fit(log, inputs="u", outputs="y", measured=(), margin=0.2):
    return identify_log(log, inputs, outputs, measured, None, margin, LogOptions())


def gain(plant, B=None):
    return plant.C @ np.linalg.solve(np.eye(len(plant.A)) - plant.A, plant.B if B is None else B)
