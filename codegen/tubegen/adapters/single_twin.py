"""Safe actions for an environment that rounds to float32."""

from contextlib import suppress

from numpy.typing import ArrayLike

from tubegen.adapters.safety_filter import SafetyFilter
from tubegen.arrays import Array
from tubegen.compiler.pipeline import compile
from tubegen.errors import Error, SolveError
from tubegen.runtime.controller import Controller


class SingleTwin:
    """A controller's build in single precision, whose margins take up the rounding of states and actions.

    In double precision the nearest safe action leaves no margin, so one rounding can leave no safe action.
    """

    def __init__(self, weight: ArrayLike) -> None:
        self._weight, self._is_tried, self._is_current = weight, False, False
        self._filter: SafetyFilter | None = None

    def follow(self, mpc: Controller) -> None:
        """Not every problem has such a build, and not every tube fits inside its margins."""
        self._is_current = False
        if not mpc.certified:
            return
        with suppress(Error):
            if not self._is_tried:
                self._is_tried = True
                self._filter = SafetyFilter(compile(mpc, "single"), self._weight)
            if self._filter is not None:
                self._filter.mpc.load_blob(mpc.to_blob())
                self._is_current = True

    def reset(self) -> None:
        if self._filter is not None:
            self._filter.mpc.reset()

    def safe_action(self, state: Array, proposed: Array) -> Array | None:
        if self._filter is None or not self._is_current:
            return None
        with suppress(SolveError):
            # In single precision the problem's own cost pulls visibly; aiming off by as much cancels that.
            if (first := self._filter(state, proposed)).safe:
                second = self._filter(state, proposed + (proposed - first.action).clip(-1e30, 1e30))
                return (second if second.safe else first).action
        return None
