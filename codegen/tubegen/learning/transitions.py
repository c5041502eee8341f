"""Logged steps of a plant."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_array, frozen
from tubegen.errors import ArgumentError
from tubegen.problem.disturbances import disturbances_of

if TYPE_CHECKING:
    from tubegen.problem.problem import Problem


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

    def _residuals(self, problem: "Problem") -> Array:
        """The disturbances that these steps imply under the problem's model."""
        return disturbances_of(problem, self.states, self.actions, self.next_states)

    def _require_sizes(self, states: int, actions: int) -> None:
        found = (self.states.shape[1], self.actions.shape[1])
        if len(self) and found != (states, actions):
            raise ArgumentError(
                f"the transitions have {found[0]} states and {found[1]} actions, but the problem has "
                f"{states} and {actions}"
            )
