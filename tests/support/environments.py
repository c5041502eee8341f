"""Environments as other people write them, and a small loop."""

import gymnasium
import numpy as np

import tubegen

ANY = (-np.inf, np.inf)


def box(bounds, size, dtype):
    return gymnasium.spaces.Box(*(np.full(size, end, dtype) for end in bounds), dtype=dtype)


class Clipping(gymnasium.Env):
    """A problem's model under the disturbance `w`. It clips its actions and observations to their spaces."""

    def __init__(self, problem, actions=ANY, seen=ANY, acting="f8", seeing="f8"):
        self.A, self.B, self.w, self.got = problem.A, problem.B, 0.0, []
        self.observation_space = box(seen, len(self.A), seeing)
        self.action_space = box(actions, self.B.shape[1], acting)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.zeros(len(self.A))
        return self._observation(), {}

    def step(self, action):
        self.got.append(action)
        applied = np.clip(action, self.action_space.low, self.action_space.high)
        self.state = self.A @ self.state + self.B @ applied + self.w
        return self._observation(), -float(self.state @ self.state), False, False, {}

    def _observation(self):
        space = self.observation_space
        return self.state.clip(space.low, space.high).astype(space.dtype)


def tank_loop(**changes):
    plant = tubegen.Plant([[0.9]], [[0.1]], [[1]], noise=0.01)
    stated = {"output_limits": (-1, 1), "input_limits": (-1.7, 1.1), "move_limits": 0.3}
    return tubegen.Loop(
        name="tank", plant=plant, horizon=4, output_weights=1, move_weights=0.01, **stated | changes
    )
