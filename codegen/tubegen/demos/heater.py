"""The tclab simulator, from a step test to a loop that holds a limit."""

import contextlib
import io
import random
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np
import tclab
from matplotlib.figure import Figure

from tubegen.arrays import Array
from tubegen.compiler.pipeline import compile
from tubegen.demos import Demo
from tubegen.identification.identify import identify
from tubegen.loops.loop import Loop
from tubegen.report.canvas import BLUE, GREY, RED
from tubegen.runtime.solution import Status
from tubegen.simulation.runner import simulate

_SECONDS, _TEST_STEPS, _LIMIT, _AHEAD = 10, 360, 50.0, 10
# The second is beyond the limit.
_SETPOINTS, _STEPS_EACH = (40.0, 60.0, 35.0), 120


def run_heater_demo(seed: int) -> Demo:
    with simulator(seed) as lab:
        log = step_test(lab, seed)
    plant = identify(log, inputs=["heater"], outputs=["temperature"], sampling_time=_SECONDS)
    limits: dict[str, Any] = {"output_limits": (None, _LIMIT), "input_limits": (0, 100), "move_limits": 30}
    loop = Loop(name="heater", plant=plant, horizon=20, output_weights=1, move_weights=0.01, **limits)
    control, setpoints = compile(loop), np.repeat(_SETPOINTS, _STEPS_EACH)
    with simulator(seed + 1) as lab:
        statuses = []
        history = simulate(
            control,
            Heater(lab, setpoints),
            len(setpoints),
            callback=lambda *_: statuses.append(control.status),
        )
    run = {"heater": history.actions[:, 0], "temperature": history.states[:, 0]}
    optimal = statuses.count(Status.OPTIMAL)

    settled = run["temperature"].reshape(len(_SETPOINTS), -1)[:, _STEPS_EACH // 2 :].mean(axis=1)
    peak, outliers = run["temperature"].max(), control.report.outliers
    lines = [
        f"The tclab heater, identified from a step test of {_TEST_STEPS * _SECONDS // 60} minutes",
        *(
            f"  setpoint {wanted:g} C: holds {held:.2f}"
            for wanted, held in zip(_SETPOINTS, settled, strict=True)
        ),
        f"  highest reading {peak:.2f}, under a limit of {_LIMIT:g}",
        f"  {optimal} of {len(setpoints)} steps optimal; {outliers} readings outside the identified noise",
    ]
    data = {"setpoints": _SETPOINTS, "held": settled, "peak": peak, "limit": _LIMIT, "optimal": optimal}
    predicted = plant.predict(log["heater"], log["temperature"], _AHEAD)[:, 0]
    predicted[: len(plant.A) + _AHEAD] = np.nan  # the predictor has yet to find the plant
    figures = {
        "step_test.png": _draw(log, {f"predicted {_AHEAD} steps ahead": (predicted, RED, "--")}),
        "heater_loop.png": _draw(
            run, {"setpoint": (setpoints, GREY, ":"), "limit": (0 * setpoints + _LIMIT, RED, "-")}
        ),
    }
    return Demo({**data, "outliers": outliers}, "\n".join(lines), figures)


@contextlib.contextmanager
def simulator(seed: int) -> Iterator[Any]:
    """It greets on standard output, and draws its noise from Python's shared generator."""
    before = random.getstate()
    random.seed(seed)
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            yield tclab.TCLabModel(synced=False)
    finally:
        random.setstate(before)


def step_test(lab: Any, seed: int) -> dict[str, Array]:
    rng = np.random.default_rng(seed)
    levels = np.repeat(rng.uniform(0, 100, _TEST_STEPS), rng.integers(5, 30, _TEST_STEPS))[
        :_TEST_STEPS
    ].round()
    readings = []
    for step, level in enumerate(levels):
        lab.update(_SECONDS * step)
        readings.append(lab.T1)
        lab.Q1(level)
    return {"heater": levels, "temperature": np.array(readings)}


class Heater(gymnasium.Env[float, Array]):
    def __init__(self, lab: Any, setpoints: Array) -> None:
        self._lab, self._setpoints, self._step = lab, np.append(setpoints, setpoints[-1]), 0

    def reset(self, *, seed: int | None = None, options: object = None) -> tuple[float, dict[str, Any]]:
        return self._lab.T1, {"setpoint": self._setpoints[0], "input": 0}

    def step(self, action: Array) -> tuple[float, float, bool, bool, dict[str, Any]]:
        self._lab.Q1(action[0])
        self._step += 1
        self._lab.update(_SECONDS * self._step)
        return self._lab.T1, 0.0, False, False, {"setpoint": self._setpoints[self._step]}


def _draw(run: dict[str, Array], beside: dict[str, tuple[Array, str, str]]) -> Figure:
    figure = Figure(figsize=(8, 5), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    minutes = np.arange(len(run["heater"])) * _SECONDS / 60
    above.plot(minutes, run["temperature"], color=BLUE, linewidth=1, label="reading")
    for label, (values, colour, style) in beside.items():
        above.plot(minutes, values, style, color=colour, linewidth=1, label=label)
    above.set_ylabel("temperature, C")
    above.legend(frameon=False)
    below.step(minutes, run["heater"], where="post", color=BLUE, linewidth=1)
    below.set(xlabel="minutes", ylabel="heater, %")
    return figure
