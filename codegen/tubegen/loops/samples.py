"""What a loop's plant was seen to do, in the terms of its tube problem."""

from typing import Any

import numpy as np

from tubegen.arrays import Array, as_array, as_floats
from tubegen.errors import ArgumentError
from tubegen.loops.noise_sets import inner_point
from tubegen.loops.plant import Plant
from tubegen.problem.disturbances import disturbances_of
from tubegen.problem.problem import Problem
from tubegen.problem.transitions import Transitions


def disturbances_in(model: Problem | Plant, samples: Any) -> Array:
    """A row for each sample, from none, from transitions, or from such rows."""
    if isinstance(model, Plant):
        return innovations_of(model, samples)
    if isinstance(samples, Transitions):
        return disturbances_of(model, samples)
    shape = (None, model.Bw.shape[1])
    return as_array("samples", [] if samples is None else samples, shape, "one disturbance in each row")


def innovations_of(plant: Plant, samples: Any) -> Array:
    """Rows of `(e, d)`. Rows that are given may leave `d` out."""
    sensors, width = len(plant.sensors), len(plant.sensors) + len(plant.measured)
    if isinstance(samples, Transitions):
        return lifted_steps(plant, samples)[2][:, len(plant.A) :][:, :width]
    given = as_floats("samples", np.empty((0, width)) if samples is None else samples)
    given = given.reshape(-1, sensors) if given.ndim == 1 and (sensors == 1 or not given.size) else given
    if plant.measured_set is not None and given.shape[1:] == (sensors,):
        given = np.hstack([given, np.tile(usual_measured(plant) - plant.measured_point, (len(given), 1))])
    return as_array(
        "samples", given, (None, width), f"a row of innovations of {', '.join(plant.sensors)} each"
    )


def usual_measured(plant: Plant) -> Array:
    return np.empty(0) if plant.measured_set is None else inner_point(plant.measured_set)


def lifted_steps(plant: Plant, steps: Transitions) -> tuple[Array, Array, Array]:
    """The tube problem's states, actions and next states. Transitions that follow one another make one run.

    The states of `steps` are the readings, or all outputs, and then the measured disturbances.
    """
    inputs, loads = len(plant.inputs), len(plant.measured)
    size = len(plant.A) + len(plant.sensors) + loads + inputs
    if not len(steps.states):
        return np.empty((0, size)), np.empty((0, inputs)), np.empty((0, size))
    outputs = steps.states.shape[1] - loads
    if outputs not in (len(plant.sensors), len(plant.outputs)) or steps.actions.shape[1] != inputs:
        raise ArgumentError(
            f"the transitions of this loop need the states {', '.join(plant.sensors + plant.measured)} "
            f"and the actions {', '.join(plant.inputs)}; "
            f"got {steps.states.shape[1]} and {steps.actions.shape[1]}"
        )
    sensed = plant.sensed if outputs == len(plant.outputs) else list(range(outputs))
    breaks = 1 + np.flatnonzero((steps.states[1:] != steps.next_states[:-1]).any(axis=1))
    runs = []
    for rows in np.split(np.arange(len(steps.states)), breaks):
        signals = np.vstack([steps.states[rows], steps.next_states[rows[-1:]]])
        u, d = steps.actions[[*rows, rows[-1]]], signals[:, outputs:]
        x, e = plant.replay(u, signals[:, sensed], d if loads else None)
        last = np.vstack([u[:1], u[:-1]]) - plant.operating_point[0]
        runs.append(np.hstack([x, e, d - plant.measured_point, last]))
    before, after = (np.vstack([run[part] for run in runs]) for part in (slice(-1), slice(1, None)))
    return before, after[:, -inputs:], after
