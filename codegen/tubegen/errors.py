"""The errors that tubegen raises on purpose."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any


class Error(Exception):
    """Base of every deliberate error."""


class ArgumentError(Error, ValueError):
    """An argument or a file is wrong."""


class TubeError(Error, ValueError):
    """The tube does not fit inside the constraints, or its terminal set is not determined.

    `fit_gain` sets the attributes: the `factor` by which `W` must shrink, the row of the `constraint` that
    decides it, and the shrunk `problem`, which fits. A loop sets the `factor` for its tube. They are `None`
    where they are not known.
    """

    def __init__(
        self, *args: object, factor: float | None = None, constraint: int | None = None, problem: Any = None
    ) -> None:
        super().__init__(*args)
        self.factor, self.constraint, self.problem = factor, constraint, problem


class TerminalSetError(TubeError):
    """A tracking set needs too many rows, most of them for the constraint of this name."""

    constraint_name = ""


class BuildError(Error):
    """Sources could not be written, compiled or loaded."""


class SolveError(Error):
    """The solver has no usable answer."""


@contextmanager
def prefixed(prefix: str) -> Iterator[None]:
    """Says where an argument was wrong."""
    try:
        yield
    except ArgumentError as error:
        raise ArgumentError(f"{prefix}{error}") from None


class MisfitError(TubeError):
    """`misses` says which constraints the tube exceeds, without the advice."""

    misses = ""


def tube_does_not_fit(names: Sequence[str], excess: Iterable[float]) -> MisfitError:
    """The error for a tube that overshoots each constraint by `excess`, where that is positive."""
    misses = sorted(((-amount, row) for row, amount in enumerate(excess) if amount > 0))
    listed = [f"constraint {row} ({names[row]}) by {-amount:.4g}" for amount, row in misses[:4]]
    if len(misses) > len(listed):
        listed.append(f"and {len(misses) - len(listed)} more")
    amounts = ", ".join(listed) or "a constraint by little more than rounding"
    cure = "Shrink the disturbance set, or widen those constraints"
    if misses and misses[0][0] == -math.inf:
        cure = "They see a constant that no action moves, so the disturbance and b must leave it alone"
    error = MisfitError(f"the tube does not fit: it exceeds {amounts}. {cure}")
    error.misses = amounts
    return error


def terminal_set_undetermined(limit: int) -> TubeError:
    """The error for a terminal set that needs more than `limit` rows or steps."""
    return TubeError(
        f"the terminal set is not determined within {limit} rows. Choose a K under which A - B K decays "
        "faster, bound the constraints on both sides, leave more room around terminal_center, "
        "or raise max_terminal_rows"
    )


def tracking_set_undetermined(name: str, limit: int) -> TerminalSetError:
    error = TerminalSetError(
        f"the terminal set is not determined within {limit} rows: {name} settles too slowly. Choose a K "
        "under which A - B K decays faster, bound that quantity on both sides, or raise max_terminal_rows"
    )
    error.constraint_name = name
    return error
