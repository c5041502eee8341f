"""A problem as the plain data that JSON holds, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tubegen.arrays import Array
from tubegen.problem.blocks import DISTURBANCE_BLOCKS, Entries
from tubegen.problem.constraints import Constraints
from tubegen.problem.disturbances import enters_directly
from tubegen.problem.polytope import Polytope
from tubegen.problem.problem import Problem


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray) else value


def to_plain(problem: Problem) -> dict[str, Any]:
    """Every argument at its value, and beside them the parameters and the blocks that are expressions."""
    stated = {key: _plain(value) for key, value in vars(problem).items() if not key.startswith("_")}
    if enters_directly(problem.Bw):
        del stated["Bw"]
    stated["penalty"] = _bounds(np.array(problem.penalty))
    stated["constraints"] = {
        key: _plain(getattr(problem.constraints, key)) for key in ("C", "D", "c", "names")
    }
    if problem.disturbance is not None:
        keys = ("M", "m") if problem.disturbance.vertices is None else ("vertices",)
        stated["disturbance"] = {key: _plain(getattr(problem.disturbance, key)) for key in keys}
    stated["parameters"] = {
        name: [_plain(declared.value), _bounds(declared.lower), _bounds(declared.upper)]
        for name, declared in problem._parameters.items()
    }
    stated["expressions"] = {}
    for block, entries in problem._expressions.items():
        from tubegen.problem import parameters, tape

        stated["expressions"][block] = tape.record(parameters.as_column(entries), problem._parameters)
    return stated


def _bounds(bounds: Array) -> Any:
    """JSON has no infinity."""
    return np.where(np.isinf(bounds), bounds.astype(str), bounds.astype(object)).tolist()


def from_plain(
    stated: Mapping[str, Any], values: Mapping[str, Array] | None = None, enlargement: Array | None = None
) -> Problem:
    """The problem, with `values` for some of its blocks and parameters, and W enlarged as in the C."""
    values = values or {}
    arguments = {**stated, **stated["constraints"], **(stated["disturbance"] or {})}
    arguments["penalty"] = float(stated["penalty"])
    if "vertices" in arguments and not {"M", "m"}.isdisjoint(values):
        arguments |= _facets(arguments.pop("vertices"))
    arguments |= {name: value for name, value in values.items() if name not in stated["parameters"]}
    arguments |= _expressions(arguments.pop("expressions"), arguments.pop("parameters"), values, arguments)

    arguments["constraints"] = Constraints(*(arguments.pop(key) for key in ("C", "D", "c", "names")))
    disturbance = {key: np.asarray(arguments.pop(key)) for key in DISTURBANCE_BLOCKS if key in arguments}
    if enlargement is not None and enlargement.any():
        disturbance = _enlarged(disturbance, enlargement, len(stated.get("Bw", stated["A"])[0]))
    if "vertices" in disturbance:
        arguments["disturbance"] = Polytope.from_vertices(disturbance["vertices"])
    elif disturbance:
        arguments["disturbance"] = Polytope(**disturbance)
    return Problem(**arguments)


def _facets(vertices: Any) -> dict[str, Array]:
    polytope = Polytope.from_vertices(vertices)
    return {"M": polytope.M, "m": polytope.m}


def _expressions(
    tapes: Mapping[str, Any],
    stated: Mapping[str, Any],
    values: Mapping[str, Array],
    blocks: Mapping[str, Any],
) -> dict[str, Entries]:
    if not tapes:
        return {}
    from tubegen.problem import parameters, tape

    declared = {
        name: parameters.declare(
            name, values.get(name, value), np.array(lower, float), np.array(upper, float)
        )
        for name, (value, lower, upper) in sorted(stated.items())
    }
    return {
        block: parameters.from_column(tape.replay(steps, declared), np.shape(blocks[block]))
        for block, steps in tapes.items()
    }


def _enlarged(blocks: dict[str, Entries], enlargement: Array, dimension: int) -> dict[str, Entries]:
    if "vertices" in blocks and len(enlargement) == 1:
        vertices = blocks["vertices"]
        return {"vertices": vertices + enlargement[0] * (vertices - vertices.sum(axis=0) / len(vertices))}
    if "vertices" in blocks:
        blocks = _facets(blocks["vertices"])
    nominal = Polytope.box(np.zeros(dimension), np.zeros(dimension))
    return {"M": blocks.get("M", nominal.M), "m": blocks.get("m", nominal.m) + enlargement}
