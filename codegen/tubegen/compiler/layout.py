"""Where a problem's numbers live in the C: constants, the parameters, and the data that follow from them."""

from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import casadi as ca
import numpy as np

from tubegen.arrays import Array
from tubegen.expressions.symbols import as_column, at_defaults
from tubegen.problem.blocks import COST_BLOCKS, SYMMETRIC_BLOCKS
from tubegen.problem.problem import Problem


@dataclass(frozen=True)
class Block:
    """`start` is its place in the data, if it varies. `expression` gives its entries from the parameters."""

    value: Array
    expression: ca.SX
    varies: bool
    start: int


class Layout:
    """The data begin with the cost and end with the tube, so that an update can tell what it must redo."""

    def __init__(self, problem: Problem, can_grow: bool) -> None:
        self._problem = problem
        disturbance = problem.blocks.W
        if problem.blocks.vary("vertices"):
            self.support, set_blocks = "vertices", ["vertices"]
        else:
            is_box = disturbance.is_box and not problem.blocks.vary("M")
            self.support, set_blocks = "box" if is_box else "facets", ["M", "m"]
        self.set_size = len(problem.blocks[set_blocks[-1]])

        self._symbols = {name: self._symbol(name) for name in problem.learn}
        self.parameters = ca.vertcat(ca.SX(0, 1), *self._symbols.values())
        starts = accumulate((symbol.numel() for symbol in self._symbols.values()), initial=0)
        self.parameter_starts = dict(zip(self._symbols, starts, strict=False))
        # Unless it is a parameter itself, the set grows by this when it has to cover a sample.
        self.enlarges_parameter = set_blocks[-1] in problem.learn
        growths = (can_grow and not self.enlarges_parameter) * (
            1 if self.support == "vertices" else self.set_size
        )
        self.enlargement = ca.SX.sym("enlargement", growths)

        self.blocks: dict[str, Block] = {}
        self.data_size = 0
        for name in (*COST_BLOCKS, "model", "b", "K", "c", *set_blocks):
            value, expression = self._model() if name == "model" else self._stated(name)
            varies = not expression.is_constant()
            self.blocks[name] = Block(value, expression, varies, self.data_size)
            self.data_size += varies * value.size
        self.data = ca.SX.sym("data", self.data_size)
        self.closed_loop_varies = self.blocks["model"].varies or self.blocks["K"].varies
        self.rows = problem.constraints.rows if len(problem.constraints.c) else np.zeros((1, len(problem.H)))
        model = self.matrix("model")
        # Whether SIMD over the whole model beats a kernel that skips its zeros.
        self.is_dense = bool(model.nnz() >= max(64, model.numel() / 3))

    def expanded(self) -> ca.SX:
        """The data, from the parameters and the enlargement."""
        return ca.vertcat(*(block.expression for block in self.blocks.values() if block.varies))

    def matrix(self, name: str) -> ca.SX:
        """A block as kernels see it: constant entries as numbers, and the others read from the data."""
        block = self.blocks[name]
        if not block.varies:
            return ca.SX(ca.sparsify(ca.DM(block.value)))
        entries = [
            entry if entry.is_constant() else self.data[block.start + index]
            for index, entry in enumerate(block.expression.elements())
        ]
        return ca.sparsify(_as_matrix(ca.vertcat(*entries), block.value))

    def parameter_column(self, field: str) -> Array:
        """The parameters' `value`, `lower` or `upper`."""
        problem, parts = self._problem, [np.empty(0)]
        for name in problem.learn:
            value = problem.blocks[name]
            plain: Any = {"value": value, "lower": -np.inf, "upper": np.inf}[field]
            parts.append(
                np.broadcast_to(getattr(problem.blocks.parameters.get(name), field, plain), value.shape)
            )
        return np.concatenate([part.ravel() for part in parts])

    def _symbol(self, name: str) -> ca.SX:
        declared = self._problem.blocks.parameters.get(name)
        return declared.symbols if declared else ca.SX.sym(name, self._problem.blocks[name].size)

    def _stated(self, name: str) -> tuple[Array, ca.SX]:
        problem = self._problem
        value = problem.blocks[name]
        if name == "c" and value.size == 0:  # C has no empty arrays, so one row that always holds stands in
            return -np.ones(1), ca.SX(-1)
        if not problem.blocks.vary(name):
            expression = as_column(value)
        elif name in problem.learn:
            expression = self._symbols[name]
        else:
            fixed = [
                declared for key, declared in problem.blocks.parameters.items() if key not in problem.learn
            ]
            expression = at_defaults(as_column(problem.blocks.expressions[name]), fixed)

        if name in SYMMETRIC_BLOCKS and problem.blocks.vary(name):
            square = _as_matrix(expression, value)
            expression = ca.vec(square + square.T) / 2
        if name == "m" and self.enlargement.numel():
            expression = expression + self.enlargement
        if name == "vertices" and self.enlargement.numel():
            points = _as_matrix(expression, value)
            centroid = ca.repmat(ca.sum1(points) / len(value), len(value), 1)
            expression = ca.vec((points + self.enlargement * (points - centroid)).T)
        return value, ca.densify(expression)

    def _model(self) -> tuple[Array, ca.SX]:
        (A, in_A), (B, in_B) = self._stated("A"), self._stated("B")
        return np.hstack([A, B]), ca.vec(ca.horzcat(_as_matrix(in_A, A), _as_matrix(in_B, B)).T)


def _as_matrix(column: ca.SX, like: Array) -> ca.SX:
    return ca.reshape(column, like.shape[::-1]).T if like.ndim == 2 else column
