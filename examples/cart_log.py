"""Write cart_log.csv into the current folder: two simulated runs of the cart of cart.toml."""

from pathlib import Path

import numpy as np

import tubegen

problem = tubegen.Problem.from_file(Path(__file__).with_name("cart.toml"))
rng = np.random.default_rng(0)

lines = ["run,time,position,speed,force"]
for run, start in enumerate(([0.5, 0.0], [-0.5, 0.2]), 1):
    state = np.array(start)
    for step in range(151):
        # The random part of the force is what lets A and B be told apart.
        force = np.round(-state @ [2.0, 2.0] + rng.uniform(-2, 2), 3)
        lines.append(f"{run},{step / 10:.1f},{state[0]:.5f},{state[1]:.5f},{force:.3f}")
        state = problem.A @ state + problem.B @ [force] + rng.uniform(-0.005, 0.005, 2)
Path("cart_log.csv").write_text("\n".join(lines) + "\n")
