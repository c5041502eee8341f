"""Write a commented problem file to start from. Never overwrites."""

import argparse
from pathlib import Path

from tubegen.cli.controllers import name_after
from tubegen.cli.options import add_switch
from tubegen.cli.outcome import Outcome
from tubegen.files.storage import write_new

_STARTER = """\
# A cart on a rail. Put your own plant in its place, then run `tubegen check` on this file.
format = 1
name = "{name}"  # the prefix of every C name

# Weights, bounds and the columns of logs go by these names.
state_names = ["position", "speed"]
action_names = ["force"]

# The model ds/dt = A s + B a, with the action held for sampling_time.
# With continuous = false, A s + B a is the next state instead.
# A matrix may also be a file beside this one: "A.csv", "A.npy", "model.npz" or "model.mat:Ac".
continuous = true
sampling_time = 0.1
A = [[0.0, 1.0], [0.0, 0.0]]
B = [[0.0], [1.0]]

# The cost of a step: a weight for each square, or a full matrix over states and actions.
H = { position = 1.0, speed = 0.1, force = 0.01 }
horizon = 20
discount = 0.95

# For a plant that works away from zero: the model's constant term, and what the cost aims at.
# Set [terminal_center] below as well.
b = [0.0, 0.0]
reference = { position = 0.0, speed = 0.0, force = 0.0 }

# The blocks that may change after the C is generated. M and m are the disturbance set.
learn = ["M", "m"]

# A steady state well inside the limits. Every plan ends in a safe set around it.
[terminal_center]
state = { position = 0.0, speed = 0.0 }
action = { force = 0.0 }

# Leave out a side, or a name, that has no limit.
[constraints.bounds]
position = { lower = -1.0, upper = 1.0 }
speed = { lower = -2.0, upper = 2.0 }
force = { lower = -5.0, upper = 5.0 }

# A limit on a weighted sum. Repeat the table for each one.
[[constraints.rows]]
name = "stopping distance"
terms = { position = 1.0, speed = 0.2 }
upper = 1.2

# How far the next state can be from the model's. `tubegen fit` finds this from a log.
[disturbance]
lower = { position = -0.02, speed = -0.02 }
upper = { position = 0.02, speed = 0.02 }
"""

_LOOP_STARTER = """\
# An oven. Put your own plant in its place, then run `tubegen check` on this file.
# With a log of the plant, `tubegen identify` writes such a file for you.
format = 1
name = "{name}"  # the prefix of every C name
horizon = 20

# A step costs the squares of each output's error and of each input's move, times these weights.
output_weights = { temperature = 1.0 }
move_weights = { heater = 0.01 }

# What may change after the C is generated. m is the size of the noise set.
learn = ["m"]

# Leave out a side, or a name, that has no limit. `move` is the largest change in one step.
[limits]
temperature = { lower = 15.0, upper = 70.0 }
heater = { lower = 0.0, upper = 100.0, move = 20.0 }

[plant]
sampling_time = 10.0
inputs = ["heater"]
outputs = ["temperature"]
# A point at which the plant can rest. The model describes changes from there.
operating_point = { heater = 40.0, temperature = 45.0 }
# How far a reading can be from the model's prediction, either way.
noise = { temperature = 0.5 }

# How one input moves one output, with times in the unit of sampling_time. Repeat the table for each pair.
# In their place, [plant] may have the matrices A, B and C.
[[plant.pairs]]
input = "heater"
output = "temperature"
gain = 0.6
lags = [140.0, 20.0]
dead_time = 15.0
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, nargs="?", default="problem.toml", metavar="FILE", help="default: %(default)s"
    )
    add_switch(parser, "--loop", "for a plant with measured outputs, and not states")


def run(arguments: argparse.Namespace) -> Outcome:

    name = name_after(arguments.file)
    path = write_new(arguments.file, (_LOOP_STARTER if arguments.loop else _STARTER).replace("{name}", name))
    return Outcome({"name": name, "file": path}, f"Wrote {path}. Edit it, then run tubegen check on it.")
