"""Logged steps of a plant."""

from numpy.typing import ArrayLike

from tubegen.arrays import as_array, frozen


class Transitions:
    """Steps of a plant, one in each row. They need not follow one another.

    For a loop, a state is the readings and then the measured disturbances, and the predictor runs along the
    steps that do follow one another.
    """

    def __init__(self, states: ArrayLike, actions: ArrayLike, next_states: ArrayLike) -> None:
        self.states = frozen(as_array("states", states, (None, None), "one state in each row"))
        self.actions = frozen(as_array("actions", actions, (len(self.states), None), "a row for each state"))
        self.next_states = frozen(as_array("next_states", next_states, self.states.shape, "that of states"))

    def __len__(self) -> int:
        return len(self.states)

    def __repr__(self) -> str:
        return f"<{len(self)} transitions>"
