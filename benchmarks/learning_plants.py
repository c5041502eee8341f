"""The plants that the learners are compared on. Each function takes the discount."""

import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium
import numpy as np
import scipy.linalg
import scipy.signal

import tubegen
from tubegen.arrays import Array
from tubegen.demos import heater
from tubegen.plants import Evaporator, LinearPlant, evaporator_problem, linear_problem
from tubegen.simulation.model_plant import ModelPlant
from tubegen.simulation.noise import Noise

LEARN = ("M", "m", "K", "h", "H")
EARLIER_SAMPLES = 30


@dataclass(frozen=True)
class Case:
    """`env` makes the plant anew, and `samples` gives earlier disturbances for a seed."""

    problem: Any
    env: Callable[[], Any]
    samples: Callable[[int], Array | None]


class Persistent:
    """Noise that keeps a share of its last value. It starts anew with each seed's generator."""

    def __init__(self, fresh: Noise, share: float) -> None:
        self._fresh, self._share, self._rng = fresh, share, None

    def __call__(self, rng: np.random.Generator) -> Array:
        last = self._last if rng is self._rng else 0.0
        self._rng, self._last = rng, self._share * last + (1 - self._share) * self._fresh(rng)
        return self._last


def linear_case(
    name: str,
    discount: float,
    A: Any,
    B: Any,
    dt: float,
    weights: Any,
    limits: Any,
    targets: dict[int, float],
    sizes: Any,
    shape: Noise,
    *,
    horizon: int = 15,
    box: float = 2.5,
    true_gain: float = 1.0,
    first_weights: Any = None,
    units: Any = 1.0,
    origin: Any = 0.0,
) -> Case:
    """Continuous `A` and `B` are held over `dt`. The reference is the true steady state with these `targets`.

    The noise is `sizes` times `shape`, and the first set is `box` times `sizes`. All is then put in `units`.
    """
    nx, B = len(A), np.reshape(B, (len(A), -1))
    A, B = scipy.signal.cont2discrete((np.array(A, float), B, np.eye(nx), 0 * B), dt)[:2]
    rest = scipy.linalg.null_space(np.hstack([A - np.eye(nx), true_gain * B]))
    steady = rest @ np.linalg.lstsq(rest[list(targets)], list(targets.values()))[0]
    units, origin, limits = (np.broadcast_to(each, steady.shape) for each in (units, origin, limits))
    widths, lower, upper = units[:nx] * sizes, origin - units * limits, origin + units * limits

    def stated(gain: float, diagonal: Any) -> tubegen.Problem:
        model = np.hstack([A, gain * B]) * units[:nx, None] / units
        return tubegen.Problem(
            name=name,
            A=model[:, :nx],
            B=model[:, nx:],
            b=origin[:nx] - model @ origin,
            H=np.diag(diagonal / units**2),
            horizon=horizon,
            discount=discount,
            constraints=tubegen.Constraints.bounds(
                state=(lower[:nx], upper[:nx]), action=(lower[nx:], upper[nx:])
            ),
            disturbance=tubegen.Polytope.box(-box * widths, box * widths),
            reference=origin + units * steady,
            terminal_center=(origin[:nx], origin[nx:]),
            learn=LEARN,
        )

    def noise(rng: np.random.Generator) -> Array:
        return widths * shape(rng)

    def samples(seed: int) -> Array:
        rng = np.random.default_rng(seed).spawn(1)[0]
        return np.array([noise(rng) for _ in range(EARLIER_SAMPLES)])

    truth, problem = (
        stated(true_gain, weights),
        stated(1.0, weights if first_weights is None else first_weights),
    )
    env = partial(ModelPlant, truth, noise, truth, origin[:nx].copy(), truth.reference)
    return Case(tubegen.fit_gain(problem), env, samples)


def tanks(discount: float) -> Case:
    def shape(rng: np.random.Generator) -> Array:
        return (rng.beta(2, 6, 2) - 0.25) / 0.75

    A = [[-0.5, 0], [0.5, -0.4]]
    return linear_case(
        "tanks", discount, A, [1, 0], 0.5, [0.1, 1, 0.05], [2, 1, 2], {1: 1}, [0.05, 0.04], shape
    )


def cut_normal(size: int, rng: np.random.Generator) -> Array:
    return np.clip(rng.normal(size=size), -3, 3) / 3


def reactor(discount: float) -> Case:
    A, B = [[-0.2, 0.02, 0.15], [0.3, -0.5, 0.05], [-0.15, 0, -0.3]], [[0.6, 0], [0, -0.8], [0, 0.1]]
    stated = ([1, 0.5, 0.1, 0.05, 0.05], [1, 1, 2, 2, 2], {0: 1, 1: 1}, [0.04, 0.05, 0.03])
    real = {"units": [10, 2e4, 50, 5e4, 0.01], "origin": [300, 1e5, 500, 1e5, 0.02]}
    return linear_case("reactor", discount, A, B, 0.5, *stated, partial(cut_normal, 3), **real)


def quadtank(discount: float) -> Case:
    def shape(rng: np.random.Generator) -> Array:
        return (0.6 * np.eye(4) + 0.1) @ (1.5 * (rng.beta(2, 4, 4) - 1 / 3))

    A = [[-0.16, 0, 0.42, 0], [0, -0.11, 0, 0.33], [0, 0, -0.42, 0], [0, 0, 0, -0.33]]
    B = [[0.4, 0], [0, 0.3], [0, 0.2], [0.15, 0]]
    stated = ([1, 1, 0.05, 0.05, 0.2, 0.2], [1, 1, 1.5, 1.5, 2, 2], {0: 1, 1: 1}, [0.04, 0.04, 0.02, 0.02])
    return linear_case("quadtank", discount, A, B, 0.6, *stated, shape, horizon=12, box=3, true_gain=0.8)


def pendulum(discount: float) -> Case:
    def shape(rng: np.random.Generator) -> Array:
        return rng.triangular(-1, 0, 1, 2)

    stated = ([10, 0.1, 0.03], [0.5, 2, 3], {0: 0.5}, [0.004, 0.02])
    A = [[0, 1], [2, -0.3]]
    return linear_case("pendulum", discount, A, [0, 2], 0.1, *stated, shape, first_weights=[10, 1, 0.9])


def linear(discount: float) -> Case:
    problem = linear_problem(LEARN).replace(discount=discount)
    return Case(problem, partial(LinearPlant, "held"), partial(LinearPlant().disturbances, EARLIER_SAMPLES))


def evaporator(discount: float) -> Case:
    return Case(evaporator_problem().replace(discount=discount), Evaporator, lambda seed: None)


class Lab(gymnasium.Env):
    """The tclab simulator under setpoints of which every other lies beyond the limit, at the loop's cost."""

    def __init__(self, loop: tubegen.Loop) -> None:
        self._loop = loop

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[float, dict[str, Any]]:
        with heater.simulator(seed or 0) as lab:
            self._heater = heater.Heater(lab, np.tile(np.repeat([45.0, 52.0], 100), 100))
        random.seed(seed)  # the simulator draws its noise from there
        self._reading, self._info = self._heater.reset()
        self._input = 0.0
        return self._reading, self._info

    def step(self, action: Array) -> tuple[float, float, bool, bool, dict[str, Any]]:
        cost = self._loop.output_weights[0] * (self._reading - self._info["setpoint"]) ** 2
        cost += self._loop.move_weights[0] * (action[0] - self._input) ** 2
        self._input, (self._reading, *_, self._info) = action[0], self._heater.step(action)
        return self._reading, -cost, False, False, self._info


def tclab(discount: float) -> Case:
    with heater.simulator(0) as lab:
        log = heater.step_test(lab, 0)
    loop = tubegen.Loop(
        name="heater",
        plant=tubegen.identify(log, inputs=["heater"], outputs=["temperature"], sampling_time=10),
        horizon=20,
        output_weights=1,
        move_weights=0.01,
        output_limits=(None, 50),
        input_limits=(0, 100),
        move_limits=30,
        discount=discount,
        learn=("output_weights", "move_weights", "bias_rate", "K", "m"),
    )
    return Case(loop, partial(Lab, loop), lambda seed: None)


def random_plant(seed: int, discount: float) -> Case:
    """Two to four states in random units, with one on its limit.

    A third each are unstable, have noise that persists, have a true gain that is off, or start from wrong
    weights. A draw whose tube cannot fit, or whose target cannot be held, is drawn again.
    """
    rng = np.random.default_rng([2024, seed])
    while True:
        nx = int(rng.integers(2, 5))
        nu = int(rng.integers(1, min(nx, 3)))
        is_unstable, persists, is_off, has_wrong_weights = rng.random(4) < 1 / 3
        A, B = rng.normal(size=(nx, nx)) / np.sqrt(nx), rng.normal(size=(nx, nu))
        A -= (np.linalg.eigvals(A).real.max() + (-0.15 if is_unstable else rng.uniform(0.1, 0.6))) * np.eye(
            nx
        )
        weights = 10 ** np.concatenate([[0], rng.uniform(-1.5, 0, nx - 1), rng.uniform(-2, -0.5, nu)])
        fresh = [
            partial(cut_normal, nx),
            lambda rng, nx=nx: rng.uniform(-1, 1, nx),
            lambda rng, nx=nx: (rng.beta(2, 6, nx) - 0.25) / 0.75,
        ][rng.integers(3)]
        stated = (weights, [1, *[2.5] * (nx - 1), *[3] * nu], {0: 1}, rng.uniform(0.01, 0.04, nx))
        units = 10 ** rng.uniform(-2, 3, nx + nu)
        options = {
            "horizon": int(rng.integers(8, 16)),
            "true_gain": 1 + is_off * rng.uniform(-0.04, 0.04),
            "first_weights": weights * 10 ** (has_wrong_weights * rng.uniform(-1, 1, nx + nu)),
            "units": units,
            "origin": units * rng.uniform(-10, 10, nx + nu),
        }
        shape = Persistent(fresh, 0.7) if persists else fresh
        try:
            case = linear_case(
                f"random{seed}", discount, A, B, rng.uniform(0.2, 0.5), *stated, shape, **options
            )
        except tubegen.Error:
            continue
        steady = (case.problem.reference - options["origin"]) / units
        if (np.abs(steady[1:]) < 0.7 * np.array(stated[1][1:])).all():
            return case


NAMED = {case.__name__: case for case in (tanks, reactor, quadtank, pendulum, linear, evaporator, tclab)}
