"""Derivatives with a tracking set, Bw and previews, in each phase of the ranking."""

import numpy as np
import pytest
from test_gradients import check_derivatives

from cases import PLAIN_BLOCKS
from feature_cases import EXACT, NARROW, TRACKING, WIDE, Case

pytestmark = pytest.mark.usefixtures("unoptimised")


def situation(case, reference, state, setpoint):
    """The phase that V ends in, and the kinds of terminal row that hold its plan."""
    answer, rows = reference.solve(state, setpoint), np.column_stack([reference.G, reference.g])
    if answer.phase == "path alone" or reference.terminal_set != "tracking":
        return {answer.phase}
    active = rows[np.abs(rows @ [*answer.states[-2], *answer.actions[-1], 1]) < 1e-9]
    is_steady = [np.abs(reference.steady - row).max(axis=1).min() < 1e-6 for row in active]
    return {answer.phase, *("steady row" if steady else "step row" for steady in is_steady)}


def settled(case, state, setpoint):
    """Where the plant has come to after a while, which is at a steady row if the setpoint is out of reach."""
    for _ in range(10):
        state = case.mpc.solve(state, setpoint).states[1]
    return state


@pytest.mark.parametrize(
    ("options", "learn", "wanted"),
    [
        (TRACKING | NARROW, (*PLAIN_BLOCKS, "M", "m"), {"path hard", "steady row", "step row"}),
        (TRACKING | EXACT | WIDE, ("b", "c", "M", "m"), {"all hard", "path hard", "steady row", "step row"}),
        (NARROW, ("A", "B", "K", "b", "m"), {"path hard"}),
    ],
    ids=["learned rows", "fixed rows", "fixed centre"],
)
def test_every_block_in_each_situation(options, learn, wanted):
    """A random problem need not have every situation, so they are drawn until each was checked."""
    options = options | {"nx": 3, "nu": 1, "horizon": 2, "radius": 1.1}
    wanted, seen = wanted | {"as stated", "path alone"}, set()
    for seed in range(40):
        case = Case.drawn("off_centre_terminal_set", seed, options, learn)
        reference, queries = case.reference(), list(case.queries(30))
        for state, setpoint in queries + [(settled(case, *query), query[1]) for query in queries[:10]]:
            if found := situation(case, reference, state, setpoint) - seen:
                check_derivatives(case.mpc, state, setpoint)
                seen |= found
        if seen >= wanted:
            break
    assert seen >= wanted
