"""What slack costs in the generated solver, which needs a finite price even where the penalty is infinite."""

from dataclasses import dataclass

import numpy as np

from tubegen.arrays import Array
from tubegen.compiler.host_qp import path_lengths, riccati_stages
from tubegen.problem.problem import Problem
from tubegen.tube.propagation import Tube

# Times the multiplier that it takes to move a row across its room.
_STEEPNESS = 1e4
_MOVES_FIRST = 10
# Slack on a move also saves slack on the terminal rows, for about this long after the dead times.
_STEPS_BEYOND = 200


@dataclass(frozen=True, eq=False)
class Penalty:
    """A unit of slack on a row costs `price` times the row's weight."""

    is_infinite: bool
    price: float
    weights: Array


def penalty_of(problem: Problem, spans: Array, is_loop: bool) -> Penalty:
    """A loop weighs each limit by its room, so that units do not matter."""
    count, is_infinite = len(problem.constraints.c), problem.penalty == np.inf
    if not is_infinite or not count:
        return Penalty(is_infinite, 1.0 if is_infinite else problem.penalty, np.ones(max(count, 1)))
    # A unit of v costs a half, and moves a row by its length.
    lengths = path_lengths(problem, riccati_stages(problem))[0].max(axis=0)
    spans = np.where(spans > 0, spans, np.where(lengths > 0, lengths, 1.0))
    efforts = np.divide(spans, lengths, out=np.ones(count), where=lengths > 0)
    if not is_loop:
        return Penalty(
            True, _STEEPNESS * float((efforts * np.maximum(efforts, 1) / spans).max()), np.ones(count)
        )
    on_outputs = ~problem.constraints.D.any(axis=1)
    price = _STEEPNESS * float(efforts[on_outputs].max(initial=1.0)) ** 2
    return Penalty(True, price, np.maximum(1 / spans, _MOVES_FIRST * _worth_of_moves(problem, 1 / spans)))


def _worth_of_moves(problem: Problem, weights: Array) -> Array:
    """The most slack on outputs that slack on each other row could save. The actuator would not follow."""
    C, D = problem.constraints.C, problem.constraints.D
    on_outputs, saved = ~D.any(axis=1), np.zeros(D.shape[1])
    beyond = Tube(problem).closed_loop, len(problem.A) + _STEPS_BEYOND
    for dynamics, steps in ((problem.A, problem.horizon), beyond):
        response = np.zeros_like(problem.B)
        for _ in range(steps):
            response = dynamics @ response + problem.B
            saved += weights[on_outputs] @ np.abs(C[on_outputs] @ response)
    return np.asarray(np.abs(D) @ saved)
