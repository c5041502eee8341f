"""A controller as a PyTorch module. Nothing else in tubegen imports torch."""

import copy
from typing import Any

import numpy as np

from tubegen.adapters.batch import Output, solve_with_derivatives
from tubegen.arrays import Array, as_array, as_floats
from tubegen.errors import ArgumentError
from tubegen.problem.blocks import SYMMETRIC_BLOCKS
from tubegen.runtime.controller import Controller, as_controller

try:
    import torch
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"tubegen.torch needs PyTorch ({error}); run pip install torch", name=error.name
    ) from None

__all__ = ["MPCLayer"]


class MPCLayer(torch.nn.Module):
    """A copy of `mpc` whose learnable blocks are the parameters `blocks[name]`.

    States may have any leading axes; actions and references are broadcast to them.
    """

    def __init__(self, mpc: Controller) -> None:
        super().__init__()
        self._mpc = copy.copy(as_controller(mpc))
        self.blocks = torch.nn.ParameterDict()
        for name, value in mpc.parameters.items():
            if hasattr(self.blocks, name):
                raise ArgumentError(f"PyTorch's modules use the name {name!r}; give the parameter another")
            self.blocks[name] = torch.nn.Parameter(torch.tensor(value))

    def forward(self, states: Any, references: Any = None) -> torch.Tensor:
        """The policy's actions."""
        return self._evaluate("action", states, references, None)

    def value(self, states: Any, references: Any = None, actions: Any = None) -> torch.Tensor:
        """`V(states)` or, given the first `actions`, `Q(states, actions)`."""
        return self._evaluate("value", states, references, actions).squeeze(-1)

    def controller(self) -> Controller:
        """A controller of its own with the present parameters."""
        with self._mpc.engine.exclusive():
            self._adopt(self._symmetric_blocks())
            return copy.copy(self._mpc)

    def _symmetric_blocks(self) -> dict[str, torch.Tensor]:
        return {
            name: (block + block.T) / 2 if name in SYMMETRIC_BLOCKS else block
            for name, block in self.blocks.items()
        }

    def _adopt(self, blocks: dict[str, torch.Tensor]) -> None:
        values, present = {name: _numbers(block) for name, block in blocks.items()}, self._mpc.parameters
        if not all(np.array_equal(values[name], present[name]) for name in values):
            self._mpc.update(**values)

    def _evaluate(self, output: Output, states: Any, references: Any, actions: Any) -> torch.Tensor:
        nx, nu = self._mpc.engine.states, self._mpc.engine.actions
        inputs = {"state": _as_batch("states", states, nx)}
        batch = inputs["state"].shape[:-1]
        if actions is not None:
            inputs["action"] = _as_batch("actions", actions, nu, batch)
        if references is not None:
            references = _as_batch("references", references, nx + nu, batch)
            if references.requires_grad and torch.is_grad_enabled():
                raise ArgumentError("there is no gradient in references; pass references.detach()")
        rows = [
            None if tensor is None else as_array(name, _numbers(tensor).reshape(-1, size), (None, size))
            for name, tensor, size in (
                ("references", references, nx + nu),
                ("actions", inputs.get("action"), nu),
            )
        ]
        points = as_array("states", _numbers(inputs["state"]).reshape(-1, nx), (None, nx))
        blocks = self._symmetric_blocks()
        tracked = {
            name: tensor
            for name, tensor in (inputs | blocks).items()
            if tensor.requires_grad and torch.is_grad_enabled()
        }
        with self._mpc.engine.exclusive():
            self._adopt(blocks)
            results, derivatives = solve_with_derivatives(
                self._mpc, output, points, rows[0], rows[1], tracked
            )
        attached = _Linearised.apply(results, derivatives, *tracked.values())
        return attached.reshape(*batch, results.shape[1]).to(inputs["state"])


class _Linearised(torch.autograd.Function):
    """Results with derivatives that are already known, so that backward never asks the controller."""

    @staticmethod
    def forward(context: Any, results: Array, derivatives: dict[str, Array], *inputs: torch.Tensor) -> Any:
        context.derivatives = derivatives
        context.kinds = [(tensor.shape, tensor.dtype, tensor.device) for tensor in inputs]
        return torch.tensor(results)

    @staticmethod
    def backward(context: Any, slope: torch.Tensor) -> Any:
        if torch.is_grad_enabled():  # the second derivatives would be taken as zero
            raise ArgumentError("MPCLayer has first derivatives only; differentiate without create_graph")
        gradients = []
        for (name, derivative), (shape, dtype, device) in zip(
            context.derivatives.items(), context.kinds, strict=True
        ):
            pattern = "bo,bo...->b..." if name in ("state", "action") else "bo,bo...->..."
            gradient = torch.einsum(pattern, slope, torch.from_numpy(derivative))
            gradients.append(gradient.reshape(shape).to(dtype=dtype, device=device))
        return None, None, *gradients


def _numbers(tensor: torch.Tensor) -> Array:
    return np.asarray(tensor.detach().to(device="cpu", dtype=torch.float64).numpy())


def _as_batch(name: str, value: Any, size: int, batch: tuple[int, ...] | None = None) -> torch.Tensor:
    tensor = value
    if not (torch.is_tensor(value) and value.is_floating_point()):
        tensor = torch.tensor(as_floats(name, value.tolist() if torch.is_tensor(value) else value))
    if tensor.shape[-1:] != (size,):
        raise ArgumentError(f"{name} has shape {tuple(tensor.shape)}; give its last axis {size} entries")
    if batch is None:
        return tensor
    try:
        return tensor.broadcast_to((*batch, size))
    except RuntimeError:
        raise ArgumentError(
            f"{name} has shape {tuple(tensor.shape)}; give it shape {(*batch, size)}, one for each state"
        ) from None
