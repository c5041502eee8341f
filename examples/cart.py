"""Drive the cart of cart.toml to the end of its rail, and learn how near to it is safe."""

from pathlib import Path

import numpy as np

import tubegen

problem = tubegen.Problem.from_file(Path(__file__).with_name("cart.toml"))
mpc = tubegen.compile(problem)

rng = np.random.default_rng(0)
noise = rng.uniform(-0.005, 0.005, (1000, 2))
learner = tubegen.ReplayLearning(mpc)

state, reference, positions = np.zeros(2), np.array([1.0, 0.0, 0.0]), []
for w in noise:
    action = learner.act(state, reference)
    error = np.concatenate([state, action]) - reference
    next_state = problem.A @ state + problem.B @ action + w
    learner.observe(state, action, error @ problem.H @ error, next_state, reference)
    state = next_state
    positions.append(state[0])

print(f"mean position: {np.mean(positions[20:30]):.3f} at first, {np.mean(positions[-100:]):.3f} at the end")
print(f"farthest position: {max(positions):.3f} (the limit is 1)")
print(learner.report)
