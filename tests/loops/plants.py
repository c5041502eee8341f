"""The named plants of the loop tests, and random loops that are known to have room for their noise."""

import copy
import random
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy.linalg
import scipy.signal
import tclab
from dense_loop import Model

import tubegen
from tubegen.loops.systems import Pair, realise_pairs


def _lags(gains, lags, dead_times, step, inputs, outputs, **others):
    pairs = [
        Pair(source, output, gains[i][j], (lags[i][j],), dead_times[i][j])
        for i, output in enumerate(outputs)
        for j, source in enumerate(inputs)
    ]
    model = realise_pairs(pairs, step, inputs, outputs)
    return tubegen.Plant(model.A, model.B, model.C, step, inputs=inputs, outputs=outputs, **others)


def wood_berry():
    plant = _lags(
        [[12.8, -18.9], [6.6, -19.4]],
        [[16.7, 21], [10.9, 14.4]],
        [[1, 3], [7, 3]],
        1.0,
        ["reflux", "steam"],
        ["top", "bottom"],
        noise=0.1,
    )
    limits = {"output_limits": (-1.5, 1.5), "input_limits": (-0.5, 0.5), "move_limits": 0.05}
    return tubegen.Loop(name="column", plant=plant, horizon=20, output_weights=1, move_weights=1, **limits)


def shell():
    plant = _lags(
        [[4.05, 1.77, 5.88], [5.39, 5.72, 6.9], [4.38, 4.42, 7.2]],
        [[50, 60, 50], [50, 60, 40], [33, 44, 19]],
        4 * np.round(np.array([[27, 28, 27], [18, 14, 15], [20, 22, 0]]) / 4),
        4.0,
        ["top draw", "side draw", "reflux"],
        ["top", "side", "bottom"],
        noise=0.02,
    )
    limits = {"output_limits": (-0.5, 0.5), "input_limits": (-0.5, 0.5), "move_limits": 0.2}
    return tubegen.Loop(name="shell", plant=plant, horizon=30, output_weights=1, move_weights=1, **limits)


def cart(horizon=3, **changes):
    stated = {"L": [0.5, 0.6], "noise": 0.005, "inputs": "force", "outputs": "position"} | changes
    plant = tubegen.Plant([[1, 0.1], [0, 1]], [0.005, 0.1], [1, 0], 0.1, **stated)
    limits = {"output_limits": (-25, 1), "input_limits": (-1, 1), "move_limits": 0.3}
    return tubegen.Loop(
        name="cart", plant=plant, horizon=horizon, output_weights=1, move_weights=0.1, **limits
    )


def oven(**changes):
    """In real units, with a dead time, a measured disturbance, and an output that has no sensor."""
    plant = tubegen.Plant(
        [[0.8, 0, 0.1], [0.15, 0.85, 0], [0, 0, 0]],
        [0, 0, 1],
        [[1, 0, 0], [0, 1, 0]],
        Bd=[0.1, 0, 0],
        noise=0.2,
        measured_set=2,
        measured_point=20,
        operating_point=(40, 60),
        inputs=["heater"],
        outputs=["air", "core"],
        measured=["room"],
        unmeasured=["core"],
    )
    stated = {
        "horizon": 8,
        "output_weights": {"air": 1},
        "move_weights": 0.1,
        "output_limits": {"air": (45, 80), "core": (None, 78)},
        "input_limits": (0, 100),
        "move_limits": 7.3,
    }
    return tubegen.Loop(name="oven", plant=plant, **stated | changes)


def vessel():
    """A pressure of 1e5 Pa, driven by a flow of 1e-3 cubic metres a second."""
    plant = _lags(
        [[4e7]], [[12]], [[2.5]], 1.0, ["flow"], ["pressure"], noise=30, operating_point=(1e-3, 1e5)
    )
    limits = {"output_limits": (0.9e5, 1.1e5), "input_limits": (0, 2e-3), "move_limits": 1e-4}
    return tubegen.Loop(
        name="vessel", plant=plant, horizon=2, output_weights=1e-6, move_weights=1e8, **limits
    )


class Lab:
    """The simulator of the tclab package, in steps of 10 s."""

    def __init__(self, seed):
        random.seed(seed)
        self._lab, self._time = tclab.TCLabModel(synced=False), 0.0
        self._lab.update(self._time)

    def read(self):
        return np.array([self._lab.T1, self._lab.T2])

    def apply(self, heaters):
        self._lab.Q1(heaters[0]), self._lab.Q2(heaters[1])
        self._time += 10
        self._lab.update(self._time)


def heaters(seed=0):
    lab, rows = Lab(seed), []
    for levels in np.repeat(np.random.default_rng(seed).uniform(0, 100, (24, 2)), 15, axis=0):
        rows.append([*levels, *lab.read()])
        lab.apply(levels)
    log = dict(zip(["Q1", "Q2", "T1", "T2"], np.transpose(rows), strict=True))
    plant = tubegen.identify(log, inputs=["Q1", "Q2"], outputs=["T1", "T2"], sampling_time=10)
    limits = {"output_limits": (None, 50), "input_limits": (0, 100), "move_limits": 30}
    return tubegen.Loop(name="lab", plant=plant, horizon=20, output_weights=1, move_weights=0.01, **limits)


def with_residuals(loop, seed=0, lengths=(150, 60)):
    """With a replay tube, from runs of coloured noise that stay inside the loop's sets."""
    rng, plant, runs = np.random.default_rng(seed), loop.plant, []
    points = Model(plant).corners + np.append(np.zeros(len(plant.sensors)), plant.measured_point)
    for length in lengths:
        weights = scipy.signal.lfilter([1], [1, -0.6], rng.random((length, len(points))) ** 8, axis=0)
        runs.append(weights / weights.sum(axis=1, keepdims=True) @ points)
    return loop.replace(plant=plant.replace(residuals=runs), tube="replay")


def built(name, precision="double"):
    """A named loop, and a fresh controller of it. Each is built once."""
    loop, control = _built(name, precision)
    return loop, copy.copy(control)


@cache
def _built(name, precision):
    loop = {make.__name__: make for make in (wood_berry, shell, cart, oven, vessel, heaters)}[name]()
    return loop, tubegen.compile(loop, precision)


@dataclass(frozen=True)
class Mix:
    """The features of a random loop."""

    inputs: int = 1
    outputs: int = 1
    slowest_pole: float = 0.85
    horizon: int = 6
    dead_time: float = 0.0
    measured: int = 0
    has_blind_output: bool = False
    noise: str = "box"  # or "vertices", "facets", "process", "none"
    has_move_limits: bool = True
    has_one_sided_limit: bool = False
    has_real_units: bool = False
    operating_point: str = "inside"  # or "on" a limit, or "outside"
    input_weight: float = 0.0


def random_mix(rng):
    outputs, inputs = int(rng.integers(1, 4)), int(rng.integers(1, 4))
    mix = Mix(
        inputs=inputs,
        outputs=outputs,
        slowest_pole=rng.choice([0.5, 0.85, 0.97, 1.0, 1.0, 1.05, 1.2]),
        horizon=int(rng.choice([1, 2, 5, 12])),
        dead_time=rng.choice([0, 0, 1, 2.5, 5]),
        measured=int(rng.choice([0, 0, 1, 2])),
        has_blind_output=outputs > 1 and rng.random() < 0.4,
        noise=rng.choice(["box", "box", "vertices", "facets", "process", "process", "none"]),
        has_move_limits=rng.random() < 0.7,
        has_one_sided_limit=rng.random() < 0.4,
        has_real_units=rng.random() < 0.5,
        operating_point=rng.choice(["inside", "inside", "on", "outside"]),
        input_weight=rng.choice([0, 0, 0.1]),
    )
    # Weights pull spare inputs toward the operating point, and cost an offset if limits keep them from it.
    return replace(mix, input_weight=0.0) if inputs > outputs and mix.operating_point != "inside" else mix


def random_loop(mix, seed, ampleness=(1.2, 4)):
    """The loop, and a steady stage well inside its limits.

    Each limit is `ampleness` times what the noise takes under a plain regulator, so some gain fits.
    """
    rng = np.random.default_rng(seed)
    units = [
        10.0 ** rng.uniform(-4, 4, count) if mix.has_real_units else np.ones(count)
        for count in (mix.inputs, mix.outputs, mix.measured)
    ]
    plant = _random_plant(mix, rng, *units)
    (u_units, y_units, _), model = units, Model(plant)
    signals = np.vstack(
        [model.y / y_units[:, None], model.u / u_units[:, None], model.move / u_units[:, None]]
    )
    K = _plain_regulator(model, signals, u_units)
    steady = model.steady(K, np.zeros(mix.inputs), model.corners.mean(axis=0))
    needs = (
        model.back_offs(K)[-1]
        + model.insets
        + model.rows @ (model.steady(K, 0 * u_units, 0 * model.corners[0]) - steady)
    )
    sizes = np.concatenate([y_units, u_units, u_units])
    needs = needs.reshape(2, -1).max(axis=0)
    # Beside the operating point, a narrower range would be too few steps of single precision.
    spans = np.where(needs > 0.03 * sizes, needs, 0.3 * sizes) * rng.uniform(*ampleness, len(sizes))
    if mix.operating_point != "inside":
        direction = model.steady(K, rng.normal(size=mix.inputs) * u_units, 0 * model.corners[0])
        shift = {"on": 1.0, "outside": 1.5}[mix.operating_point] * spans[0] * np.sign(model.y[0] @ direction)
        steady = steady + direction * (shift - model.y[0] @ steady) / (model.y[0] @ direction)
    middles = np.vstack([model.y, model.u, model.move]) @ steady
    offsets = middles + [[-1], [1]] * spans
    offsets[np.abs(offsets) < 1e-9 * spans] = 0.0
    on_outputs, on_inputs, _ = np.split(offsets, [mix.outputs, mix.outputs + mix.inputs], axis=1)
    if mix.has_one_sided_limit:
        side = rng.integers(2)
        on_outputs[side, -1] = (-np.inf, np.inf)[side]
    loop = tubegen.Loop(
        name="mixed",
        plant=plant,
        horizon=mix.horizon,
        output_weights=10 ** rng.uniform(-1, 1, mix.outputs) / y_units**2,
        move_weights=10 ** rng.uniform(-1.5, 0.5, mix.inputs) / u_units**2,
        input_weights=mix.input_weight / u_units**2,
        output_limits=on_outputs + plant.operating_point[1],
        input_limits=on_inputs + plant.operating_point[0],
        move_limits=spans[-mix.inputs :] if mix.has_move_limits else None,
    )
    return loop, steady


def _plain_regulator(model, signals, u_units):
    n, H, B = len(model.A), signals.T @ signals, model.B * u_units
    Q, S, R = H[:n, :n], H[:n, n:] * u_units, H[n:, n:] * u_units * u_units[:, None]
    P = scipy.linalg.solve_discrete_are(model.A, B, Q, R, s=S)
    return u_units[:, None] * np.linalg.solve(R + B.T @ P @ B, B.T @ P @ model.A + S.T)


def _random_plant(mix, rng, u_units, y_units, d_units):
    states, sensors = max(mix.inputs, mix.outputs) + int(rng.integers(2)), mix.outputs - mix.has_blind_output
    modes = np.diag([mix.slowest_pole, *rng.uniform(0.1, min(mix.slowest_pole, 0.85), states - 1)])
    if states > 2:
        modes[1, 2], modes[2, 1] = 0.3, -0.3
    turn = np.linalg.qr(rng.normal(size=(states, states)))[0]

    def couplings(*shape):  # no mode is nearly hidden
        return rng.uniform(0.3, 1, shape) * rng.choice([-1, 1], shape)

    drives = np.concatenate([0.3 * u_units**-1.0, 0.05 * d_units**-1.0])
    x_units = 10.0 ** (rng.uniform(-2, 2, states) * mix.has_real_units)
    basis, inverse = x_units[:, None] * turn, turn.T / x_units
    system = scipy.signal.StateSpace(
        basis @ modes @ inverse,
        basis @ couplings(states, len(drives)) * drives,
        y_units[:, None] * couplings(mix.outputs, states) @ inverse,
        np.zeros((mix.outputs, len(drives))),
        dt=1.0,
    )
    u0, y0, d0 = (100 * units * mix.has_real_units for units in (u_units, y_units, d_units))
    noise_sizes = 0.02 * y_units[:sensors] * rng.uniform(0.3, 1, sensors)
    stated = {"noise": _random_set(mix.noise, noise_sizes, rng)}
    if mix.noise == "process":
        stated = {"sensor_noise": noise_sizes, "process_noise": 0.005 * x_units * rng.uniform(0, 1, states)}
    if mix.measured:
        names = [f"d{i + 1}" for i in range(mix.measured)]
        stated |= {"measured": names, "measured_point": d0, "measured_set": 0.5 * d_units}
    delays = [mix.dead_time, *rng.uniform(0, mix.dead_time, mix.inputs - 1), *[0] * mix.measured]
    blind = [f"y{mix.outputs}"] * mix.has_blind_output
    return tubegen.Plant.from_system(
        system, delays=delays, operating_point=(u0, y0), unmeasured=blind, **stated
    )


def _random_set(kind, sizes, rng):
    count = len(sizes)
    if kind == "vertices":  # off centre
        return tubegen.Polytope.from_vertices(sizes * rng.uniform(-0.6, 1, (count + 3, count)))
    if kind == "facets":
        normals = np.array(np.meshgrid(*[[-1, 1]] * count)).reshape(count, -1).T
        return tubegen.Polytope(normals / sizes, np.ones(len(normals)))
    return sizes if kind == "box" else None
