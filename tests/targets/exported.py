"""The controllers that every target is tried with, and their runs in Python."""

import copy
import os
import re
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import tubegen
from cases import cart
from tools import ROOT

# Each would end a string, a comment or a tag somewhere, or is a keyword or a name that a target uses itself.
AWKWARD = ["a\"<&>'%s */ ??/ °C\\", "status", "end", "status_setpoint"]


def oven(names=("heater", "air", "core", "room"), **changes):
    """With a dead time, a measured disturbance, and a second output that has no sensor."""
    heater, air, core, room = names
    plant = tubegen.Plant(
        [[0.8, 0, 0.1], [0.15, 0.85, 0], [0, 0, 0]],
        [0, 0, 1],
        [[1, 0, 0], [0, 1, 0]],
        sampling_time=0.1,
        Bd=[0.1, 0, 0],
        noise=0.2,
        measured_set=2,
        measured_point=20,
        operating_point=(40, 60),
        inputs=[heater],
        outputs=[air, core],
        measured=[room],
        unmeasured=[core],
    )
    stated = {
        "name": "oven",
        "horizon": 8,
        "output_weights": [1, 0],
        "move_weights": 0.1,
        "output_limits": ([45, -np.inf], [80, 78]),
        "input_limits": (0, 100),
        "move_limits": 7.3,
    }
    return tubegen.Loop(plant=plant, **stated | changes)


def awkward_replay():
    """A loop with a replay tube, whose own name is a keyword of C++ and of MATLAB."""
    loop, rng = oven(AWKWARD, name="switch"), np.random.default_rng(0)
    residuals = [rng.uniform([-0.2, 18], [0.2, 22], (150, 2))]
    return loop.replace(plant=loop.plant.replace(residuals=residuals), tube="replay")


def tuned_oven():
    return copy.copy(_tuned_oven())


@cache
def _tuned_oven():
    control = tubegen.compile(oven(learn=["output_weights", "bias_rate", "m"]))
    blocks = control.parameters
    control.update(output_weights=3 * blocks["output_weights"], bias_rate=0.3, m=1.1 * blocks["m"])
    control.set_limits(move=6)
    return control


def tuned_cart():
    return copy.copy(_tuned_cart())


@cache
def _tuned_cart():
    mpc = tubegen.compile(cart(learn=["H", "m"], state_names=["position", "speed"], action_names=["force"]))
    mpc.update(H=np.diag([2, 0.1, 0.02]), m=0.5 * mpc.parameters["m"])
    return mpc


class Step(NamedTuple):
    readings: np.ndarray
    setpoint: np.ndarray
    measured: np.ndarray
    input: np.ndarray
    status: str


def closed_loop(plant, step, count=40):
    """`step` gives the input and the status. The setpoints are far out, and one reading is lost."""
    rng, (u0, y0), x, steps = np.random.default_rng(0), plant.operating_point, np.zeros(len(plant.A)), []
    for k in range(count):
        readings = (y0 + plant.C @ x)[plant.sensed] + rng.uniform(-0.03, 0.03, len(plant.sensors))
        load = rng.uniform(-1, 1, len(plant.measured))
        given = (
            readings * (np.nan if k == 3 else 1),
            y0 + (30 if k < count / 2 else -8),
            plant.measured_point + load,
        )
        steps.append(Step(*given, *step(*given)))
        x = plant.A @ x + plant.B @ (steps[-1].input - u0) + plant.Bd @ load
    return steps


def stepping(control):
    def step(readings, setpoint, measured):
        return control.step(readings, setpoint, measured if len(measured) else None), control.status.value

    return step


def assert_same_steps(steps, expected, tolerance=1e-9):
    assert [step.status for step in steps] == [step.status for step in expected]
    inputs = [[step.input for step in run] for run in (steps, expected)]
    np.testing.assert_allclose(*inputs, rtol=0, atol=tolerance)


def snippets(page, language):
    text = (ROOT / "docs" / "how-to" / f"{page}.md").read_text("utf-8")
    return "\n".join(re.findall(rf"(?ms)^```{language}\n(.*?)^```$", text))


def run_commands(page, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = ["bash", "-ec", snippets(page, "sh")]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
