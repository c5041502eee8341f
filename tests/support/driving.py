"""A cart that is held near its limit while a learner watches."""

import numpy as np

import tubegen
from cases import cart

NOISE = 0.005
DIAMOND = 0.02 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])


def drive(learner, steps, check=None, plant=None, seed=0):
    """Holds a cart near its limit. Returns the rows (s, a, s_next) and the temporal-difference errors."""
    plant, rng = plant or cart(), np.random.default_rng(seed)
    state, reference, rows, errors = np.zeros(2), np.array([1.0, 0, 0]), [], []
    for _ in range(steps):
        action = learner.act(state, reference)
        following = plant.A @ state + plant.B @ action + rng.uniform(-NOISE, NOISE, 2)
        error = np.concatenate([state, action]) - reference
        errors.append(learner.observe(state, action, error @ plant.H @ error, following, reference))
        rows.append([*state, *action, *following])
        state = following
        if check:
            check(np.array(rows))
    return np.array(rows), np.array(errors)


def learner_for(learn, step_size=0.1, problem=None, **options):
    mpc = tubegen.compile((problem or cart(discount=0.9)).replace(learn=learn))
    corners = NOISE * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    return tubegen.QLearning(mpc, step_size, corners, seed=0, **{"guard": False} | options)
