"""What learning has to respect."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_choice, as_count, as_range, spread_over, spread_positive
from tubegen.errors import ArgumentError
from tubegen.learning import native
from tubegen.learning.scaling import parameter_scales
from tubegen.problem.disturbances import enters_directly, left_inverse
from tubegen.problem.problem import Problem
from tubegen.runtime.controller import Controller
from tubegen.sets.hull import vertices_of
from tubegen.sets.polytope import Polytope

_HALVINGS = 6
# H and P stay above this fraction of what they were when learning began.
_FLOOR = 1e-6
# A set of vertices is tested on each corner of a box.
_MOST_BOX_AXES = 10


@dataclass(frozen=True, kw_only=True)
class SafeDesign:
    """Limits on a learner's steps, beyond the samples that the disturbance set always holds.

    `bounds` maps a block to `(lower, upper)`, and `scale` to a factor on how readily it moves.
    `feasibility` says what becomes of a step that would need more slack: it is shortened, rejected, or
    solved again with that as a constraint. `max_vertices` caps the hull. The set also holds a box of
    half-widths `margin` around each sample, and all of `prior`.
    """

    bounds: Mapping[str, tuple[ArrayLike, ArrayLike]] = field(default_factory=dict)
    scale: Mapping[str, ArrayLike] = field(default_factory=dict)
    feasibility: Literal["backtrack", "reject", "constrain"] = "backtrack"
    max_vertices: int | None = None
    margin: ArrayLike = 0.0
    prior: Polytope | None = None

    def __post_init__(self) -> None:
        as_choice("feasibility", self.feasibility, ("backtrack", "reject", "constrain"))
        if self.max_vertices is not None:
            as_count("max_vertices", self.max_vertices)
        if not isinstance(self.prior, Polytope | None):
            raise ArgumentError("prior must be a Polytope or None")
        for name in ("bounds", "scale"):
            if not isinstance(getattr(self, name), Mapping):
                raise ArgumentError(f"{name} must be a dictionary with block names as keys")


def fixed_arrays(mpc: Controller, design: SafeDesign) -> dict[str, Array]:
    """The arrays of the C `setting`, from the controller as it is now."""
    problem, values, manifest = mpc.current_problem(), mpc.parameters, mpc.engine.manifest
    for name in (design.bounds.keys() | design.scale.keys()) - values.keys():
        raise ArgumentError(
            f"design names {name!r}, which is not learned here; choose from: {', '.join(values)}"
        )
    if design.max_vertices is not None and manifest.support == "vertices":
        raise ArgumentError("max_vertices needs a disturbance set that is learned by its facets")
    lower, upper = problem.blocks.W.bounding_box
    least_c = np.minimum(problem.constraints.c, mpc.problem.constraints.c)
    scales = parameter_scales(mpc, problem)
    for name, factor in design.scale.items():
        factors = spread_over(f"scale[{name!r}]", factor, values[name].shape)
        if factors.min() < 0:
            raise ArgumentError(f"scale[{name!r}] must not be negative; zero holds an entry still")
        scales[name] = scales[name] * factors
    least, greatest = _bounds(problem, values, design, least_c)
    size = problem.Bw.shape[1]
    if not enters_directly(problem.Bw) and not {"model", "b"}.isdisjoint(manifest.data_starts):
        raise ArgumentError(
            "A, B or b is learned, and Bw w cannot stand for their errors; "
            "state the disturbance on the states, without Bw"
        )
    return {
        "model": np.hstack([problem.A, problem.B]),
        "drift": problem.b.copy(),
        "normals": np.empty(0) if manifest.support == "vertices" else problem.blocks["M"].copy(),
        "widths": upper - lower,
        "scale": manifest.parameters.flatten(scales),
        "lower": manifest.parameters.flatten(least),
        "upper": manifest.parameters.flatten(greatest),
        "least_H": _FLOOR * problem.H,
        "least_P": _FLOOR * problem.P,
        "least_c": least_c,
        **_duties(design, size, manifest.support == "vertices"),
        "rounding": np.zeros(size),
        "entry_inverse": np.ascontiguousarray(left_inverse(problem.Bw)),
    }


def _duties(design: SafeDesign, states: int, by_vertices: bool) -> dict[str, Array]:
    """The margin, and the prior as points with a box around each."""
    margin, prior = spread_positive("margin", design.margin, (states,), or_zero=True), design.prior
    points, half_widths = np.empty((0, states)), np.zeros(states)
    if prior is not None:
        lower, upper = prior.bounding_box
        if len(lower) != states or not (np.isfinite(upper - lower).all() and (lower <= upper).all()):
            raise ArgumentError(f"prior must be a bounded set that is not empty, with {states} columns")
        if prior.is_box:
            points, half_widths = np.array([lower + upper]) / 2, (upper - lower) / 2
        else:
            points = vertices_of(prior)
    if by_vertices and max(np.count_nonzero(margin), np.count_nonzero(half_widths)) > _MOST_BOX_AXES:
        raise ArgumentError(
            f"a set of vertices takes a margin or a box on at most {_MOST_BOX_AXES} states; use facets"
        )
    return {"margin": margin, "prior": points, "prior_margin": half_widths}


def _bounds(
    problem: Problem, values: Mapping[str, Array], design: SafeDesign, least_c: Array
) -> tuple[dict[str, Array], dict[str, Array]]:
    least, greatest = {}, {}
    for name, value in values.items():
        least[name], greatest[name] = as_range(name, design.bounds.get(name, (-np.inf, np.inf)), value)
        if declared := problem.blocks.parameters.get(name):
            least[name] = np.maximum(least[name], declared.lower)
            greatest[name] = np.minimum(greatest[name], declared.upper)
    if "c" in values:
        least["c"] = np.maximum(least["c"], least_c)
    return least, greatest


def c_setting(mpc: Controller, design: SafeDesign, arrays: Mapping[str, Array]) -> Any:
    """The C `setting`. It points into `arrays`, which must outlive it."""
    manifest, setting = mpc.engine.manifest, native.ffi.new("setting *")
    names = [name for name, _ in native.ffi.typeof("controller").fields]
    for name, entry in zip(names, mpc.engine.for_c(*names[1:]), strict=True):
        setattr(setting.mpc, name, entry)
    for name, array in arrays.items():
        setattr(setting, name, native.ffi.from_buffer("double[]", array))
    for block in ("H", "P", "model", "b", "c", "M", "m", "vertices"):
        setattr(setting, f"at_{block}", manifest.data_starts.get(block, -1))
    indices = manifest.parameters.split(np.arange(manifest.parameters.size, dtype=float))
    for block in ("H", "P", "M", "m", "vertices"):
        setattr(setting, f"own_{block}", int(indices[block].flat[0]) if block in indices else -1)
    setting.states, setting.actions = mpc.engine.states, mpc.engine.actions
    setting.constraints = len(arrays["least_c"])
    setting.parameters, setting.data = manifest.parameters.size, manifest.data_size
    setting.set_size = manifest.set_size
    setting.disturbances = len(arrays["widths"])
    setting.prior_count = len(arrays["prior"])
    setting.halvings = 0 if design.feasibility == "reject" else _HALVINGS
    setting.constrains_slack = design.feasibility == "constrain"
    setting.rescales_rows = {"M", "m"} <= indices.keys() - design.bounds.keys() - design.scale.keys()
    setting.penalty = mpc.engine.slack_price
    # Membership in a set of vertices is itself found by iteration, and so less sharply.
    setting.clearance = 1e-9 if manifest.support == "vertices" else 1e-12
    if manifest.precision == "single":
        setting.clearance = 1e-5
    return setting
