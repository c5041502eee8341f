"""The tube's gain for a loop. It is not the cost's: it has to take little of each limit's range."""

from collections.abc import Iterator

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import TerminalSetError, TubeError
from tubegen.loops.regulators import Regulators
from tubegen.loops.room import no_room
from tubegen.loops.settings import Settings
from tubegen.problem import control
from tubegen.problem.problem import Problem
from tubegen.tube.gain_search import AMPLE
from tubegen.tube.tightening import refusal_of

# A slow feedback makes a plan's last correction act slowly, and takes many terminal rows.
_SLOWEST = 0.98
_MOST_SEARCHED_GAINS = 150


def with_tube_gain(loop: Settings, regulated: Problem) -> Problem:
    """No feedback if that fits, and otherwise the gain whose largest share of any range is least."""
    fixed, refusal, last = regulated.replace(learn=()), None, regulated
    for gain in _gains(loop, fixed):
        if refusal and np.array_equal(gain, last.K):
            continue
        if not (refusal := refusal_of(last := fixed.replace(K=gain))):
            return regulated.replace(K=gain)
    if isinstance(refusal, TerminalSetError):
        raise TubeError(
            f"the plant settles too slowly for its sampling time: the {refusal.constraint_name} would have "
            "to be checked over too many steps. Sample less often, or take out of the model what hardly moves"
        )
    raise no_room(loop, last)


def _gains(loop: Settings, problem: Problem) -> Iterator[Array]:
    """In the order of preference. The last comes nearest to fitting."""
    if control.is_stable(problem.A):
        yield 0 * problem.K
    regulators = Regulators(loop, problem)
    found = list(regulators.balanced())
    slowest = max(_SLOWEST, min(regulator.radius for regulator in found[:2]))
    quick = min((each for each in found if each.radius <= slowest), key=lambda each: each.share)
    if quick.share <= AMPLE:
        yield quick.K
        if regulators.fullness(quick.K) <= AMPLE:  # so it lacked speed, and no room
            yield min(found, key=lambda each: each.radius).K
            return
    roomiest = min(found, key=lambda each: regulators.fullness(each.K))
    gains = [roomiest.K]
    if roomiest.K.size <= _MOST_SEARCHED_GAINS:
        gains.append(regulators.search.improve(roomiest.K).K)
    best = min(gains, key=regulators.fullness)
    yield best
    if regulators.fullness(quick.K) < 1:  # then the best was only too slow
        yield quick.K
