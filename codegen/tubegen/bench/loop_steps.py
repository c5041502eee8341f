"""A loop's run, recorded as the steps that tubegen takes and as the QPs that they solve."""

import copy

import numpy as np

from tubegen.bench.queries import Queries, Steps
from tubegen.runtime.loop_controller import LoopController
from tubegen.simulation.loop_plant import LoopPlant


def recorded_steps(control: LoopController, plant: LoopPlant, steps: int, seed: int) -> Queries:
    readings, info = plant.reset(seed=seed)
    control = copy.copy(control)
    control.start(readings, info["input"], info.get("measured"))
    started, arguments, solved = copy.copy(control), [], []
    for _ in range(steps):
        arguments.append((readings, info["setpoint"], info.get("measured")))
        u = control.step(*arguments[-1])
        solved.append(control.last_query())
        readings, _, _, _, info = plant.step(u)
    states, references = map(np.array, zip(*solved, strict=True))
    return Queries(
        states, references, Steps(started, arguments, np.arange(steps), plant.loop.plant.operating_point[0])
    )
