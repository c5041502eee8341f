"""The safe-design constraints, `M w <= m` at every vertex of the sample hull, and steps that keep them."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from tubegen.arrays import Array
from tubegen.learning.hull import SampleHull
from tubegen.learning.least_distance import shortest_vector
from tubegen.runtime.controller import Controller

Blocks: TypeAlias = Mapping[str, Array]

# Lengths are in the scaled norm, where one is the size of the disturbance set.
_CLEARANCE = 1e-9  # kept between a facet and the samples, so that rounding cannot cut one off
_LONGEST_STEP = 0.5
# The weight of a step's length against its miss. Small, so that a step nearly meets its aim.
_PROXIMITY = 0.03
_MAX_ROUNDS = 50


class SafeDesign:
    """Keeps a controller's disturbance set around the samples."""

    def __init__(self, mpc: Controller, hull: SampleHull) -> None:
        self._mpc, self._hull = mpc, hull
        lower, upper = mpc.disturbance._bounding_box
        self._first_widths = upper - lower

    def cover_hull(self) -> None:
        """Enlarge `m` wherever a vertex lies outside."""
        disturbance, vertices = self._mpc.disturbance, self._hull.vertices
        if len(vertices):
            reach = vertices @ disturbance.M.T
            for vertex in np.unique(reach.argmax(axis=0)[reach.max(axis=0) > disturbance.m]):
                self._mpc.cover(vertices[vertex])

    def holds_samples(self, blocks: Blocks) -> bool:
        M, m = self._facets(blocks)
        return bool((self._hull.vertices @ M.T <= m).all())

    def tightest(self) -> Array:
        """The least `m` that holds the samples, for the present `M`."""
        M, m = self._facets({})
        units, _ = self._scale(M, m)
        return np.asarray((self._hull.vertices @ M.T).max(axis=0) + _CLEARANCE * _lengths(M * units))

    def step(self, blocks: Blocks, gradient: Blocks, change: float) -> Blocks | None:
        """The safe blocks nearest to `blocks` that move a function with this gradient by about `change`.

        A facet's change is measured across the samples, in units of the set's size. So the step does
        not depend on the units of the states, on the lengths of M's rows, or on where the set lies.
        """
        M, m = self._facets(blocks)
        units, pivot = self._scale(M, m)
        lengths = _lengths(M * units)
        if "m" not in blocks:
            pivot = np.zeros_like(pivot)
        # Columns: the facet's tilt about the pivot, and then its shift.
        free = np.append(np.full(len(units), "M" in blocks), "m" in blocks)
        in_m = gradient.get("m", np.zeros_like(m))
        in_M = gradient.get("M", np.zeros_like(M)) + np.outer(in_m, pivot)
        slope = np.column_stack([in_M / units, in_m]) * lengths[:, None] * free
        steepness = np.linalg.norm(slope)
        if not 0 < steepness < np.inf:
            return None
        vertices = self._hull.vertices
        approach = np.column_stack([(vertices - pivot) / units, -np.ones(len(vertices))]) * free
        room = (m[:, None] - M @ vertices.T) / lengths[:, None] - _CLEARANCE
        aim = min(abs(change) / steepness, _LONGEST_STEP)
        move = _shortest_move(np.sign(change) * slope / steepness, aim, approach, room)
        if move is None:
            return None
        tilt = move[:, :-1] * lengths[:, None] / units
        moved = {"M": M + tilt, "m": m + move[:, -1] * lengths + tilt @ pivot}
        return {block: moved[block] for block in blocks}

    @staticmethod
    def rescaled(blocks: Blocks, like: Blocks) -> Blocks:
        """The same set, with rows as long as those of `like`; steps would let the lengths drift."""
        if not {"M", "m"} <= blocks.keys():
            return blocks
        factors = _lengths(like["M"]) / _lengths(blocks["M"])
        return {"M": blocks["M"] * factors[:, None], "m": blocks["m"] * factors}

    def _facets(self, blocks: Blocks) -> tuple[Array, Array]:
        if {"M", "m"} <= blocks.keys():
            return blocks["M"], blocks["m"]
        disturbance = self._mpc.disturbance
        return blocks.get("M", disturbance.M), blocks.get("m", disturbance.m)

    def _scale(self, M: Array, m: Array) -> tuple[Array, Array]:
        """The set's half-width along each axis, roughly, and a point in its middle."""
        vertices = self._hull.vertices
        middle = vertices.mean(axis=0)
        widths = np.maximum(self._first_widths, np.ptp(vertices, axis=0))
        # What rounding leaves across a flat set is no width.
        widths = np.where(widths > 1e-12 * widths.max(), widths, widths.max() or 1.0)
        size = np.mean(np.abs(m - M @ middle) / _lengths(M * widths))
        return widths * max(size, 1e-6), middle


def _lengths(rows: Array) -> Array:
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    return np.where(lengths > 0, lengths, 1.0)


def _shortest_move(slope: Array, aim: float, approach: Array, room: Array) -> Array | None:
    """The shortest move of the facets that gains about `aim` along `slope`, with `move approach' <= room`.

    Of the facets-by-vertices constraints few matter, so they are added as they are violated.
    """
    facets, width = slope.shape
    rows, bounds = [np.append(-slope.ravel(), -_PROXIMITY)], [-aim]
    move = aim * slope / (1 + _PROXIMITY**2)
    for _ in range(_MAX_ROUNDS):
        overshoot = move @ approach.T - room
        violated = np.flatnonzero(overshoot.max(axis=1) > _CLEARANCE / 2)
        if len(violated) == 0:
            return move
        for facet in violated:
            for vertex in np.argsort(-overshoot[facet])[: width + 1]:
                rows.append(np.zeros(facets * width + 1))
                rows[-1][facet * width : (facet + 1) * width] = approach[vertex]
                bounds.append(room[facet, vertex])
        solution = shortest_vector(np.array(rows), np.array(bounds))
        if solution is None:
            return None
        move = solution[:-1].reshape(facets, width)
    return None
