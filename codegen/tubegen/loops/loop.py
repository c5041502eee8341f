"""A control loop around a plant with measured outputs."""

from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from tubegen.arrays import as_number, frozen
from tubegen.errors import ArgumentError, prefixed
from tubegen.files.storage import PathName, write_new
from tubegen.loops import gain, loop_reader, loop_writer, lowering
from tubegen.loops.plant import Plant
from tubegen.loops.settings import Settings, as_learned, as_tube
from tubegen.problem.frozen import ReadOnly
from tubegen.problem.problem import Problem, as_controller_name, as_horizon
from tubegen.problem.signals import Limits, Signals, as_limits, as_move_limits, as_sizes


class Loop(Settings, ReadOnly):
    """Holds a plant's outputs at their setpoints, within limits on the outputs, the inputs and their moves.

    A step costs `|y - setpoint|^2`, `|u - last u|^2` and `|u - steady u|^2`, each with its weights.
    Limits are in the user's units. Every argument is checked here and is then a read-only attribute, with
    defaults filled in.
    """

    def __init__(
        self,
        *,
        name: str,
        plant: Plant,
        horizon: int,
        output_weights: Signals,
        move_weights: Signals,
        input_weights: Signals = 0.0,
        output_limits: Limits = None,
        input_limits: Limits = None,
        move_limits: Signals | None = None,
        bias_rate: float = 0.1,
        discount: float = 1.0,
        tube: str = "worst-case",
        learn: Iterable[str] = (),
    ) -> None:
        if not isinstance(plant, Plant):
            raise ArgumentError(f"plant must be a tubegen.Plant; got {type(plant).__name__}")
        self.name, self.plant = as_controller_name(name), plant
        self.horizon = as_horizon(horizon, len(plant.inputs))
        self.output_weights = frozen(as_sizes("output_weights", output_weights, plant.outputs, 0.0))
        self.move_weights = frozen(as_sizes("move_weights", move_weights, plant.inputs, 0.0))
        self.input_weights = frozen(as_sizes("input_weights", input_weights, plant.inputs, 0.0))
        self.output_limits = frozen(as_limits("output_limits", output_limits, plant.outputs))
        self.input_limits = frozen(as_limits("input_limits", input_limits, plant.inputs))
        self.move_limits = frozen(as_move_limits("move_limits", move_limits, plant.inputs, np.inf))
        self.bias_rate, self.discount = as_number("bias_rate", bias_rate), as_number("discount", discount)
        if not 0 <= self.bias_rate <= 1:
            raise ArgumentError(f"bias_rate must be between 0 and 1; got {self.bias_rate:g}")
        self.tube = as_tube(tube, plant)
        self.learn = as_learned(learn, plant, self.tube)
        self._regulated = lowering.lower(self)
        self._seal()

    @cached_property
    def problem(self) -> Problem:
        """The tube problem that the loop becomes. Raises `TubeError` if the limits leave no room."""
        return gain.with_tube_gain(self, self._regulated)

    @classmethod
    def from_file(cls, path: PathName) -> "Loop":
        """Read a TOML problem file that has a `[plant]`."""
        with prefixed(f"{path}: "):
            return cls(**loop_reader.read_arguments(path))

    def to_file(self, path: PathName) -> Path:
        """Write a new TOML problem file that reads back as this loop. Never overwrites."""
        return write_new(path, loop_writer.as_toml(self))

    def replace(self, **changes: Any) -> "Loop":
        """A loop with some arguments changed."""
        return Loop(**self._arguments(changes))

    def __repr__(self) -> str:
        inputs, outputs = ", ".join(self.plant.inputs), ", ".join(self.plant.outputs)
        return f"<Loop {self.name}: {inputs} to {outputs}, horizon {self.horizon}>"
