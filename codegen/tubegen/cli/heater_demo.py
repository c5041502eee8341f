"""`tubegen demo`: the tclab simulator, from a step test to a loop that holds a limit."""

import contextlib
import io
import random
from collections.abc import Iterator
from typing import Any

import numpy as np
import tclab
from matplotlib.figure import Figure

import tubegen
from tubegen.arrays import Array
from tubegen.cli.outcome import Outcome
from tubegen.report.canvas import BLUE, GREY, RED

_SECONDS, _TEST_STEPS, _LIMIT, _AHEAD = 10, 360, 50.0, 10
# The second is beyond the limit.
_SETPOINTS, _STEPS_EACH = (40.0, 60.0, 35.0), 120


def run_heater_demo(seed: int) -> tuple[Outcome, dict[str, Figure]]:
    with _simulator(seed) as lab:
        log = _step_test(lab, seed)
    plant = tubegen.identify(log, inputs=["heater"], outputs=["temperature"], sampling_time=_SECONDS)
    loop = tubegen.Loop(
        name="heater",
        plant=plant,
        horizon=20,
        output_weights=1,
        move_weights=0.01,
        output_limits=(-np.inf, _LIMIT),
        input_limits=(0, 100),
        move_limits=30,
    )
    control, setpoints = tubegen.compile(loop), np.repeat(_SETPOINTS, _STEPS_EACH)
    with _simulator(seed + 1) as lab:
        run, optimal = _closed_loop(lab, control, setpoints)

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
    return Outcome({**data, "outliers": outliers}, "\n".join(lines)), figures


@contextlib.contextmanager
def _simulator(seed: int) -> Iterator[Any]:
    """It greets on standard output, and draws its noise from Python's shared generator."""
    before = random.getstate()
    random.seed(seed)
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            yield tclab.TCLabModel(synced=False)
    finally:
        random.setstate(before)


def _step_test(lab: Any, seed: int) -> dict[str, Array]:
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


def _closed_loop(lab: Any, control: tubegen.LoopController, setpoints: Array) -> tuple[dict[str, Array], int]:
    readings, levels, optimal = [], [], 0
    control.start(lab.T1, 0)
    for step, setpoint in enumerate(setpoints):
        lab.update(_SECONDS * step)
        readings.append(lab.T1)
        levels.append(control.step(readings[-1], setpoint)[0])
        lab.Q1(levels[-1])
        optimal += control.status == "optimal"
    return {"heater": np.array(levels), "temperature": np.array(readings)}, optimal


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
