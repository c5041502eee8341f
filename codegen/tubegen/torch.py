"""A controller as a PyTorch module. Nothing else in tubegen imports torch."""

import copy
import math
from collections.abc import Sequence
from functools import partial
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

_NOT_IN_REFERENCES = "there is no gradient in references; pass references.detach()"


class MPCLayer(torch.nn.Module):
    """A copy of `mpc` whose learnable blocks are the parameters `blocks[name]`.

    States may have any leading axes; actions and references are broadcast to them.
    """

    def __init__(self, mpc: Controller) -> None:
        super().__init__()
        self._mpc = copy.copy(as_controller(mpc))
        # Like the blocks, what is loaded beside them reaches the controller at the next call.
        self._beside_blocks = self._adopted = self._mpc.engine.beside_parameters()
        self.blocks = torch.nn.ParameterDict()
        for name, value in self._mpc.parameters.items():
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

    def get_extra_state(self) -> torch.Tensor:
        """What `cover` has added to W, and a loop's limits. No buffer, which `float()` would round."""
        return torch.tensor(self._beside_blocks)

    def set_extra_state(self, state: Any) -> None:
        if not torch.is_tensor(state) or state.shape != self._beside_blocks.shape:
            raise ArgumentError("this state_dict is of another problem; make the layer from that problem")
        self._beside_blocks = _numbers(state).copy()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        """Earlier releases saved the blocks alone."""
        given = {f"{prefix}_extra_state": self.get_extra_state(), **state_dict}
        super()._load_from_state_dict(given, prefix, *others)

    def _symmetric_blocks(self) -> list[torch.Tensor]:
        return [
            (block + block.T) / 2 if name in SYMMETRIC_BLOCKS else block
            for name, block in self.blocks.items()
        ]

    def _adopt(self, blocks: Sequence[torch.Tensor]) -> None:
        engine, values = self._mpc.engine, dict(zip(self.blocks, map(_numbers, blocks), strict=True))
        if not np.array_equal(self._beside_blocks, self._adopted):
            engine.adopt(engine.manifest.parameters.flatten(values), self._beside_blocks)
            self._adopted = self._beside_blocks
        present = self._mpc.parameters
        if not all(np.array_equal(values[name], present[name]) for name in values):
            self._mpc.update(**values)

    def _evaluate(self, output: Output, states: Any, references: Any, actions: Any) -> torch.Tensor:
        nx, nu = self._mpc.engine.states, self._mpc.engine.actions
        states = _as_batch("states", states, nx)
        batch = states.shape[:-1]
        if actions is not None:
            actions = _as_batch("actions", actions, nu, batch).reshape(-1, nu)
        if references is not None:
            references = _as_batch("references", references, nx + nu, batch).reshape(-1, nx + nu)
            if _is_tracked(references):
                raise ArgumentError(_NOT_IN_REFERENCES)
        inputs = references, states.reshape(-1, nx), actions, *self._symmetric_blocks()
        results, _ = _Linearised.apply(partial(self._solve, output), _is_tracked(*inputs), *inputs)
        return results.reshape(*batch, results.shape[1]).to(states)

    def _solve(self, output: Output, differentiate: bool, *inputs: Any) -> tuple[torch.Tensor, torch.Tensor]:
        """The results, and their derivatives in the state, the action and the blocks, along one last axis."""
        references, states, actions = (
            None if rows is None else as_array(name, _numbers(rows), (None, rows.shape[1]))
            for name, rows in zip(("references", "states", "actions"), inputs, strict=False)
        )
        assert states is not None
        wanted = ["state", *["action"] * (actions is not None), *self.blocks] if differentiate else []
        with self._mpc.engine.exclusive():
            self._adopt(inputs[3:])
            results, derivatives = solve_with_derivatives(
                self._mpc, output, states, references, actions, wanted
            )
        flat = [part.reshape(*results.shape, math.prod(part.shape[2:])) for part in derivatives.values()]
        return torch.tensor(results), torch.tensor(np.concatenate([np.empty((*results.shape, 0)), *flat], 2))


class _Linearised(torch.autograd.Function):
    """Results with derivatives that are already known, so that backward never asks the controller.

    Under `torch.func`, only `forward` is given tensors whose numbers can be read. The derivatives are its
    second result, so a second derivative shows as a slope in that.
    """

    @staticmethod
    def forward(solve: Any, differentiate: bool, *inputs: Any) -> Any:
        return solve(differentiate, *inputs)

    @staticmethod
    def setup_context(context: Any, arguments: Any, results: Any) -> None:
        context.set_materialize_grads(False)
        context.save_for_backward(results[1])
        context.kinds = [None if x is None else (x.shape, x.dtype, x.device) for x in arguments[3:]]

    @staticmethod
    def backward(context: Any, slope: Any, slope_in_derivatives: Any) -> Any:
        (derivatives,) = context.saved_tensors
        if slope_in_derivatives is not None:
            raise ArgumentError("MPCLayer has first derivatives only; leave its gradient out of the loss")
        if context.needs_input_grad[2]:
            raise ArgumentError(_NOT_IN_REFERENCES)
        gradients: list[Any] = [None] * (3 + len(context.kinds))
        if slope is None:
            return tuple(gradients)
        if not derivatives.shape[2]:
            raise ArgumentError(
                "MPCLayer could not see that this gradient is wanted; do not nest torch.func.grad"
            )
        rows, start = torch.einsum("bo,bon->bn", slope, derivatives), 0
        for index, kind in enumerate(context.kinds):
            if kind is not None:
                (shape, dtype, device), is_block = kind, index >= 2
                size = math.prod(shape) if is_block else shape[1]
                part, start = rows[:, start : start + size], start + size
                gradient = (part.sum(0) if is_block else part).reshape(shape)
                gradients[3 + index] = gradient.to(dtype=dtype, device=device)
        return tuple(gradients)

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> Any:
        raise ArgumentError(
            "MPCLayer has first derivatives only, in reverse mode; use backward, torch.func.grad or jacrev"
        )

    @staticmethod
    def vmap(info: Any, axes: Any, solve: Any, differentiate: bool, *inputs: Any) -> Any:
        # A tensor that vmap has wrapped does not show that it requires a gradient.
        differentiate, pairs = differentiate or _is_tracked(*inputs), list(zip(inputs, axes[2:], strict=True))
        calls = [
            _Linearised.apply(
                solve, differentiate, *(x if at is None else x.select(at, i) for x, at in pairs)
            )
            for i in range(info.batch_size)
        ]
        return tuple(map(torch.stack, zip(*calls, strict=True))), (0, 0)


def _is_tracked(*tensors: Any) -> bool:
    return torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in tensors)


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
