"""Which blocks of a problem can change after it is generated."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.problem.blocks import BLOCKS, DISTURBANCE_BLOCKS, Entries
from tubegen.problem.polytope import Polytope


def as_learned_blocks(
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


def varying_blocks(learn: Collection[str], expressions: Mapping[str, Entries]) -> frozenset[str]:
    varying = {name for name in learn if name in BLOCKS}
    for block, entries in expressions.items():
        from tubegen.problem.parameters import parameters_in

        if not parameters_in(block, [entries]).keys().isdisjoint(learn):
            varying.add(block)
    return frozenset(varying)


def require_solid(vertices: Array) -> None:
    """Stretching is the one way to enlarge a set without adding a vertex."""
    spread = np.ptp(vertices, axis=0)
    if not spread.all() or np.linalg.matrix_rank((vertices - vertices[0]) / spread, 1e-9) < len(spread):
        raise ArgumentError(
            "the vertices span a flat set, which could not be stretched over a sample beside it; "
            "add vertices, or learn M and m instead"
        )
