"""A problem as generated folders and checkpoints hold it. Reading one imports neither SciPy nor CasADi."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from tubegen import limits
from tubegen.arrays import Array, as_json
from tubegen.expressions.entries import declared, recorded, replayed
from tubegen.expressions.values import Entries, Step
from tubegen.files.storage import is_count, require, unless_damaged
from tubegen.problem.blocks import BLOCKS, DISTURBANCE_BLOCKS
from tubegen.problem.constraints import Constraints
from tubegen.problem.disturbances import enters_directly
from tubegen.problem.statement import Statement
from tubegen.sets.polytope import Polytope, polytope_of

_SETTINGS = ("name", "horizon", "discount", "terminal_set", "max_terminal_rows", "sampling_time")
_NAMES = ("learn", "state_names", "action_names")
_AS_STATED = (*_SETTINGS, *_NAMES, "penalty", "terminal_center")
_ARRAYS = (*(block for block in BLOCKS if block not in ("c", *DISTURBANCE_BLOCKS)), "reference")


class StoredParameter(NamedTuple):
    value: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class StoredProblem:
    """`arrays` has the blocks at their stated values, and `expressions` the steps of those that have any."""

    name: str
    horizon: int
    discount: float
    terminal_set: bool | Literal["tracking"]
    max_terminal_rows: int | None
    sampling_time: float | None
    penalty: float
    learn: tuple[str, ...]
    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    constraint_names: tuple[str, ...]
    terminal_center: tuple[Array, ...]
    arrays: dict[str, Array]
    parameters: dict[str, StoredParameter]
    expressions: dict[str, list[Step]]
    replay: tuple[Array, ...] = ()

    @classmethod
    def of(cls, problem: Statement) -> Self:
        blocks, constraints = problem.blocks, problem.constraints
        names = [*_ARRAYS, "c", *["Bw"] * (not enters_directly(problem.Bw))]
        W = problem.disturbance.stated if problem.disturbance else {}
        return cls(
            **{key: getattr(problem, key) for key in _AS_STATED},
            constraint_names=constraints.names,
            arrays={name: blocks[name] for name in names} | W | {"C": constraints.C, "D": constraints.D},
            parameters={
                name: StoredParameter(own.value, own.lower, own.upper)
                for name, own in blocks.parameters.items()
            },
            expressions=recorded(blocks.expressions, blocks.parameters),
            replay=problem.replay,
        )

    @classmethod
    def from_json(cls, stated: Mapping[str, Any]) -> Self:
        flat = {**stated, **stated["constraints"], **(stated["disturbance"] or {})}
        settings: dict[str, Any] = {key: stated[key] for key in _SETTINGS} | {
            key: tuple(stated[key]) for key in _NAMES
        }
        stored = cls(
            **settings,
            penalty=float(stated["penalty"]),
            constraint_names=tuple(flat["names"]),
            terminal_center=tuple(map(_array, stated["terminal_center"])),
            arrays={
                name: _array(flat[name]) for name in (*BLOCKS, "reference", "Bw", "C", "D") if name in flat
            },
            parameters={
                name: StoredParameter(*map(_array, own)) for name, own in stated["parameters"].items()
            },
            expressions=stated["expressions"],
            replay=tuple(map(_array, stated.get("replay", ()))),
        )
        stored._require_sound()
        return stored

    def _require_sound(self) -> None:
        """What the runtime relies on. `Problem` checks the rest, if it is asked for."""
        arrays, nx, nu = self.arrays, len(self.state_names), len(self.action_names)
        names = (self.name, *self.learn, *self.state_names, *self.action_names, *self.constraint_names)
        require(all(isinstance(name, str) for name in names) and is_count(self.horizon, limits.DECISIONS))
        require(arrays.keys() >= {*_ARRAYS, "C", "D", "c"} and len(self.terminal_center) == 2)
        require((arrays["A"].shape, arrays["B"].shape) == ((nx, nx), (nx, nu)) and self.disturbances)
        require(arrays["c"].shape == (len(self.constraint_names),))
        require(arrays.keys() & set(DISTURBANCE_BLOCKS) in (set(), {"M", "m"}, {"vertices"}))
        require(self.expressions.keys() <= arrays.keys())

    def to_json(self) -> dict[str, Any]:
        stated = {key: getattr(self, key) for key in _AS_STATED}
        stated |= {"replay": self.replay} if self.replay else {}
        arrays = dict(self.arrays)
        stated["constraints"] = {key: arrays.pop(key) for key in "CDc"} | {"names": self.constraint_names}
        stated["disturbance"] = {key: arrays.pop(key) for key in DISTURBANCE_BLOCKS if key in arrays} or None
        return dict(as_json(stated | arrays | {"parameters": self.parameters}), expressions=self.expressions)

    @property
    def disturbances(self) -> int:
        return int(self.arrays.get("Bw", self.arrays["A"]).shape[1])

    def arguments(
        self, values: Mapping[str, Array] | None = None, enlargement: Array | None = None
    ) -> dict[str, Any]:
        """Those of `Problem`, with `values` for some blocks and parameters, and W enlarged as in the C."""
        values, blocks = values or {}, dict(self.arrays)
        if "vertices" in blocks and not {"M", "m"}.isdisjoint(values):
            blocks |= _facets(blocks.pop("vertices"))
        blocks |= {name: value for name, value in values.items() if name not in self.parameters}
        own = {
            name: declared(name, values.get(name, value), lower, upper)
            for name, (value, lower, upper) in sorted(self.parameters.items())
        }
        with unless_damaged("a stored expression is damaged; generate the controller into a new folder"):
            blocks |= {
                key: replayed(steps, own, blocks[key].shape) for key, steps in self.expressions.items()
            }
        constraints = Constraints(blocks.pop("C"), blocks.pop("D"), blocks.pop("c"), self.constraint_names)
        W = {key: blocks.pop(key) for key in DISTURBANCE_BLOCKS if key in blocks}
        if enlargement is not None and enlargement.any():
            W = _enlarged(W, enlargement, self.disturbances)
        settings = {key: getattr(self, key) for key in (*_AS_STATED, "replay")}
        return settings | blocks | {"constraints": constraints, "disturbance": polytope_of(W) if W else None}


def _array(numbers: Any) -> Array:
    return np.array(numbers, dtype=float)


def _facets(vertices: Any) -> dict[str, Array]:
    polytope = Polytope.from_vertices(vertices)
    return {"M": polytope.M, "m": polytope.m}


def _enlarged(blocks: dict[str, Entries], enlargement: Array, dimension: int) -> dict[str, Entries]:
    if "vertices" in blocks and len(enlargement) == 1:
        vertices = blocks["vertices"]
        return {"vertices": vertices + enlargement[0] * (vertices - vertices.sum(axis=0) / len(vertices))}
    if "vertices" in blocks:
        blocks = _facets(blocks["vertices"])
    nominal = Polytope.box(np.zeros(dimension), np.zeros(dimension))
    return {"M": blocks.get("M", nominal.M), "m": blocks.get("m", nominal.m) + enlargement}
