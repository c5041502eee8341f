"""The latest steps of a plant, in their order, and the replays that are made of them."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.typing import NDArray

from tubegen.arrays import Array
from tubegen.loops.lifted import Lifted
from tubegen.loops.plant import Plant
from tubegen.simulation.replay import Script, Sensors

CAPACITY = 4000
# A jump of the state restarts a replay only if so many steps follow on from there. Otherwise a shuffled log
# would show no action's consequence.
_SHORTEST_RUN = 10


@dataclass(frozen=True, eq=False)
class Stretch:
    """Steps in order. A row has the state, the action, the next state, the reference, the cost, and whether
    it follows on from the row before. A loop's are those of its tube problem, with its setpoint.

    `previews` counts the coming references, and measured disturbances, that the controller was shown at most.
    """

    rows: Array
    states: int
    actions: int
    previews: tuple[int, int] = (1, 1)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | NDArray[np.intp]) -> Self:
        return replace(self, rows=self.rows[which])

    @property
    def stages(self) -> Array:
        return self.rows[:, : self.states + self.actions]

    @property
    def next_states(self) -> Array:
        return self.rows[:, self.states + self.actions :][:, : self.states]

    @property
    def references(self) -> Array:
        return self.rows[:, 2 * self.states + self.actions : -2]

    @property
    def costs(self) -> Array:
        return self.rows[:, -2]

    def residuals(self, model: Array) -> Array:
        """What `[A B]` leaves unexplained."""
        return np.asarray(self.next_states - self.stages @ model.T)

    def script(self, model: Array, plant: Plant | None, length: int = 0) -> Script:
        """The model `[A B]` under these steps' residuals, which come round again until there are `length`."""
        jumps = [*np.flatnonzero(self.rows[:, -1] == 0).tolist(), len(self)]
        firsts = [0, *(row for row, end in pairwise(jumps) if min(row, end - row) >= _SHORTEST_RUN)]
        order = np.arange(max(length, len(self)) + (plant is not None))
        offsets = self.residuals(model)[order % len(self)]
        references = self.references[np.minimum(order, len(self) - 1)]
        if plant is None:
            starts = self.stages[firsts, : self.states]
            return Script(model, offsets, references, starts, firsts, self.previews[0])
        return self._loop_script(model, plant, offsets, references, firsts)

    def _loop_script(
        self, model: Array, plant: Plant, offsets: Array, setpoints: Array, firsts: list[int]
    ) -> Script:
        """A loop remembers the step before, so the first of each run only sets that memory."""
        lifted, (u0, y0), sensors = Lifted(plant), plant.operating_point, len(plant.sensors)
        kept = np.delete(np.arange(len(offsets)), firsts)
        e, d = np.hsplit(offsets[kept - 1] @ lifted.Bw, [sensors])
        before, sensing = self.stages[firsts], lifted.outputs[plant.sensed, : self.states]
        rests = np.tile(np.concatenate([y0[plant.sensed], u0, plant.measured_point]), (len(firsts), 1))
        rests[:, sensors : sensors + self.actions] += before[:, self.states :]  # for the move limit
        wiring = Sensors(
            sensing,
            np.tile(y0[plant.sensed], (len(kept), 1)),
            d + plant.measured_point,
            u0,
            rests,
            np.hstack([before, np.tile(e.mean(axis=0), (len(firsts), 1))]),
            self.previews[1],
        )
        starts, shifted = self.next_states[firsts], [row - run for run, row in enumerate(firsts)]
        return Script(model, offsets[kept], setpoints[kept], starts, shifted, self.previews[0], wiring)


class Experience:
    """Keeps the last `CAPACITY` steps. `count` is of all that it was given."""

    def __init__(self, states: int, actions: int, reference_size: int) -> None:
        self._sizes, self.count, self.previews = (states, actions), 0, (1, 1)
        self._ring = np.zeros((CAPACITY, 2 * states + actions + reference_size + 2))

    def add(
        self,
        transition: Array,
        reference: Array,
        cost: float,
        follows: bool | None = None,
        previews: tuple[int, int] = (1, 1),
    ) -> None:
        """`transition` is `(s, a, s_next)`. By default it follows on if it starts where the last ended."""
        row, (states, actions) = self._ring[self.count % CAPACITY], self._sizes
        if follows is None:
            ended = self._ring[(self.count - 1) % CAPACITY, states + actions : len(transition)]
            follows = ended.tobytes() == transition[:states].tobytes()
        row[: len(transition)], row[len(transition) : -2], row[-2], row[-1] = (
            transition,
            reference,
            cost,
            follows,
        )
        self.count += 1
        self.previews = max(previews[0], self.previews[0]), max(previews[1], self.previews[1])

    def stretch(self) -> Stretch:
        order = np.arange(max(self.count - CAPACITY, 0), self.count) % CAPACITY
        return Stretch(self._ring[order], *self._sizes, self.previews)

    def restore(self, rows: Array, count: int, previews: tuple[int, int]) -> None:
        self._ring[np.arange(count - len(rows), count) % CAPACITY] = rows
        self.count, self.previews = count, previews
