"""Closed loops of the model, differentiated through the policy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from tubegen.arrays import Array
from tubegen.runtime.controller import Controller

# From rows (s, a) and their references, to the costs and their gradients in (s, a).
StageCost: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Scenario:
    """For each step: the controller's `references`, the cost's `aims`, and b plus the disturbance."""

    start: Array
    references: Array
    aims: Array
    offsets: Array


def roll_out(
    mpc: Controller, model: Array, cost: StageCost, scenario: Scenario, differentiate: bool
) -> tuple[float, int, Array]:
    """The mean cost, the number of plans with slack, and the cost's gradient in the parameters."""
    steps, nx = scenario.offsets.shape
    probe, stages, state = mpc.engine.probe(steps), np.empty((steps, model.shape[1])), scenario.start
    for step, stage in enumerate(stages):
        stage[:nx], stage[nx:] = state, probe.solve(step, state, scenario.references[step], differentiate)
        state = model @ stage + scenario.offsets[step]
    costs, slopes = cost(stages, scenario.aims)
    in_actions, costate = np.zeros_like(probe.actions), np.zeros(nx)
    for step in reversed(range(steps * differentiate)):
        slope = slopes[step] + costate @ model
        in_actions[step] = slope[nx:]
        costate = slope[:nx] + slope[nx:] @ probe.in_state[step]
    gradient = np.einsum("ki,kij->j", in_actions, probe.in_parameters) / steps
    return float(costs.mean()), int(steps - probe.is_optimal.sum()), gradient
