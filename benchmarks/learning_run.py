"""Q-learning of (M, m) on a benchmark problem's own model, for as long as it is asked."""

from collections.abc import Iterator
from itertools import count
from time import perf_counter

import numpy as np

import tubegen
from loops import setting


def learning_steps(learner: tubegen.QLearning) -> Iterator[float]:
    """The seconds of each `act` and `observe`. The noise fills a ball of half the first set's inradius.

    A ball has no corners, so the samples' hull keeps gaining vertices.
    """
    problem, rng = learner.mpc.problem, np.random.default_rng(0)
    nx, model = len(problem.A), np.hstack([problem.A, problem.B])
    radius = (problem.disturbance.m / np.linalg.norm(problem.disturbance.M, axis=1)).min() / 2
    state, block = np.zeros(nx), 1000
    for step in count():
        if step % block == 0:
            # A point on a sphere, with two coordinates dropped, is uniform in the ball.
            draws = rng.normal(size=(block, nx + 2))
            noise = radius * draws[:, :nx] / np.linalg.norm(draws, axis=1, keepdims=True)
        state, reference = setting(problem, step, state, rng)
        start = perf_counter()
        action = learner.act(state, reference)
        acted = perf_counter()
        stage = np.concatenate([state, action])
        error = stage - reference
        cost, next_state = float(error.dot(problem.H).dot(error)), model.dot(stage) + noise[step % block]
        resumed = perf_counter()
        learner.observe(state, action, cost, next_state, reference)
        yield perf_counter() - resumed + acted - start
        state = next_state
