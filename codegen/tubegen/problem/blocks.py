"""A problem's blocks by name: their values, their expressions, and which of them can change."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_symmetric
from tubegen.errors import ArgumentError
from tubegen.expressions.entries import declared, parameters_of
from tubegen.expressions.values import Entries
from tubegen.sets.polytope import Polytope

COST_BLOCKS = ("initial_hessian", "initial_gradient", "initial_offset", "h", "p", "H", "P")
DISTURBANCE_BLOCKS = ("M", "m", "vertices")
BLOCKS = (*COST_BLOCKS, "A", "B", "b", "K", "c", *DISTURBANCE_BLOCKS)
SYMMETRIC_BLOCKS = ("H", "P", "initial_hessian")


def parameter(name: str, value: ArrayLike, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Any:
    """A CasADi symbol shaped like `value`, to write a problem's blocks with.

    List its name in `learn` to update it, between its bounds, and to get gradients in it.
    """
    if isinstance(name, str) and name in (*BLOCKS, "state", "action", "self"):
        raise ArgumentError(f"the name {name!r} is taken; give the parameter another")
    return declared(name, value, lower, upper).shaped


class Blocks:
    """`W` is the disturbance set, which is a single point in nominal MPC."""

    def __init__(
        self,
        values: Mapping[str, Array],
        disturbance: Polytope | None,
        expressions: Mapping[str, Entries],
        learn: Iterable[str],
    ) -> None:
        self._values, self.expressions = values, expressions
        self.W = disturbance or Polytope.box(*np.zeros((2, values["Bw"].shape[1])))
        self.parameters = parameters_of("the problem", expressions.values())
        self.learned = _as_learned(learn, expressions, self.parameters, disturbance)
        self._varying = set(self.learned) | {
            block
            for block, entries in expressions.items()
            if parameters_of(block, [entries]).keys() & self.learned
        }
        if self.vary("vertices"):
            _require_solid(self["vertices"])

    def __getitem__(self, name: str) -> Array:
        """The stated value of a block or a parameter."""
        if name in self.parameters:
            return self.parameters[name].value
        return np.asarray(getattr(self.W, name) if name in DISTURBANCE_BLOCKS else self._values[name])

    def vary(self, *names: str) -> bool:
        """Whether any of these can change after generation: by itself, or through a parameter."""
        return not self._varying.isdisjoint(names)


def _as_learned(
    learn: Iterable[str],
    expressions: Collection[str],
    parameters: Collection[str],
    disturbance: Polytope | None,
) -> tuple[str, ...]:
    if not isinstance(learn, Iterable):
        raise ArgumentError(f'learn must list block names, as in learn=("M", "m"); got {learn!r}')
    names, known = [learn] if isinstance(learn, str) else list(learn), (*BLOCKS, *parameters)
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise ArgumentError(f"learn names {name!r}; choose from: {', '.join(known)}")
        if name in expressions:
            raise ArgumentError(f"learn names {name!r}, which is an expression; name its parameters instead")
        if name in DISTURBANCE_BLOCKS and disturbance is None:
            raise ArgumentError(
                f"learn names {name!r} but disturbance is None; give a Polytope to start from"
            )
    if "vertices" in names and disturbance is not None and disturbance.vertices is None:
        raise ArgumentError("learn names 'vertices'; give the disturbance as Polytope.from_vertices(V)")
    if "vertices" in (*names, *expressions) and ("M" in names or "m" in names):
        raise ArgumentError("learn names facets of a set that moves by its vertices; use one or the other")
    # One order, however the user lists them, gives one parameter layout and one build.
    return tuple(name for name in known if name in names)


def _require_solid(vertices: Array) -> None:
    """Stretching is the one way to enlarge a set without adding a vertex."""
    spread = np.ptp(vertices, axis=0)
    if not spread.all() or np.linalg.matrix_rank((vertices - vertices[0]) / spread, 1e-9) < len(spread):
        raise ArgumentError(
            "the vertices span a flat set, which could not be stretched over a sample beside it; "
            "add vertices, or learn M and m instead"
        )


def as_cost(name: str, matrix: Array, tolerance: float = 1e-8) -> Array:
    """Symmetric and, if only single precision's rounding has made it indefinite, semidefinite."""
    # Weights that stand alone on the diagonal may have been typed beside a single-precision block.
    is_coupled = (matrix != np.diag(np.diag(matrix))).any(axis=1)
    with np.errstate(over="ignore"):
        is_single = is_coupled.any() and np.array_equal(
            matrix[is_coupled], matrix[is_coupled].astype(np.float32)
        )
    rounding = 4 * len(matrix) * np.finfo(np.float32).eps * is_single
    matrix = as_symmetric(name, matrix, max(tolerance, float(rounding)))
    units = np.sqrt(np.abs(np.diag(matrix))) if rounding else np.zeros(len(matrix))
    if (used := units > 0).any():
        scales = np.outer(units[used], units[used])
        values, axes = np.linalg.eigh(matrix[np.ix_(used, used)] / scales)
        if -rounding <= values[0] < -1e-12:
            excess = axes * np.minimum(values, 0) @ axes.T
            matrix[np.ix_(used, used)] -= (excess + excess.T) / 2 * scales
    return matrix
