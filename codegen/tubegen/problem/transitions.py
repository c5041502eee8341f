"""Logged steps of a plant."""

from numpy.typing import ArrayLike

from tubegen.arrays import as_array, as_floats, frozen


class Transitions:
    """Steps of a plant, one in each row. They need not follow one another.

    For a loop, a state is the readings and then the measured disturbances, and the predictor runs along the
    steps that do follow one another.
    """

    def __init__(self, states: ArrayLike, actions: ArrayLike, next_states: ArrayLike) -> None:
        states, actions = as_floats("states", states, copy=False), as_floats("actions", actions, copy=False)
        # Flat states are one step, or one number for each step. The actions may tell which.
        rows = len(actions) if actions.ndim == 2 else 1 if actions.size == 1 else None
        shape = (rows if states.ndim == 1 else None, None)
        self.states = frozen(as_array("states", states, shape, "one state in each row"))
        self.actions = frozen(as_array("actions", actions, (len(self.states), None), "a row for each state"))
        self.next_states = frozen(as_array("next_states", next_states, self.states.shape, "that of states"))

    def __len__(self) -> int:
        return len(self.states)

    def __repr__(self) -> str:
        return f"<{len(self)} transitions>"
