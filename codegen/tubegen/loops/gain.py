"""The tube's gain for a loop. It is not the cost's: it has to take little of each limit's range."""

from collections.abc import Iterator

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import TerminalSetError, TubeError
from tubegen.loops.lowering import replayed_runs
from tubegen.loops.regulators import Regulators
from tubegen.loops.room import fitting_share, no_room, signal_rooms
from tubegen.loops.settings import Settings
from tubegen.problem import control
from tubegen.problem.problem import Problem
from tubegen.tube.gain_search import AMPLE
from tubegen.tube.tightening import refusal_of

# A slow feedback makes a plan's last correction act slowly, and takes many terminal rows.
_SLOWEST = 0.98
_MOST_SEARCHED_GAINS = 150
_CRAMPED = 0.8


def with_tube_gain(loop: Settings, regulated: Problem) -> Problem:
    """No feedback if that fits, and otherwise the gain whose largest share of any range is least."""
    last, refusal = _first_fit(loop, regulated.replace(learn=()))
    if not refusal:
        return regulated.replace(K=last.K)
    if isinstance(refusal, TerminalSetError):
        raise TubeError(
            f"the plant settles too slowly for its sampling time: the {refusal.constraint_name} would have "
            "to be checked over too many steps. Sample less often, or take out of the model what hardly moves"
        )
    reason, factor = no_room(loop, last), fitting_share(last)
    if not last.replay and (factor or loop.plant.residuals):
        reason += f". {_on_replay(loop, regulated)}"
    raise TubeError(reason, factor=factor)


def _first_fit(loop: Settings, problem: Problem) -> tuple[Problem, TubeError | None]:
    """With the first gain that fits or, if none does, with the last and its refusal."""
    refusal, last = None, problem
    for gain in _gains(loop, problem):
        if refusal and np.array_equal(gain, last.K):
            continue
        if not (refusal := refusal_of(last := problem.replace(K=gain))):
            break
    return last, refusal


def _on_replay(loop: Settings, regulated: Problem) -> str:
    """Whether the replay tube fits where the worst-case one does not."""
    if max(map(len, loop.plant.residuals), default=0) < loop.horizon:
        return "The replay tube may be thinner, but it needs a log's residuals, which identify gives a plant"
    last, refusal = _first_fit(loop, regulated.replace(learn=(), replay=replayed_runs(loop.plant)))
    fullest = max(signal_rooms(loop, last), key=lambda room: room.share)
    taken = f": it takes {fullest.share:.0%} of the range of {fullest.signal}" * (0 < fullest.share < np.inf)
    if refusal:
        return f"The replay tube would not fit either{taken}"
    return f'The replay tube would fit{taken}. It is measured from the log and is no proof; set tube="replay"'


def _gains(loop: Settings, problem: Problem) -> Iterator[Array]:
    """In the order of preference. The last comes nearest to fitting."""
    is_stable, no_feedback = control.is_stable(problem.A), 0 * problem.K
    if is_stable and not problem.replay:
        yield no_feedback
    regulators = Regulators(loop, problem)
    # A model's slow error can fill a replay tube that has no feedback, and leave next to no setpoints.
    if is_stable and problem.replay and regulators.fullness(no_feedback) <= AMPLE:
        yield no_feedback
    found = list(regulators.balanced())
    slowest = max(_SLOWEST, min(regulator.radius for regulator in found[:2]))
    quick = min((each for each in found if each.radius <= slowest), key=lambda each: each.share)
    if quick.share <= AMPLE:
        yield quick.K
        if regulators.fullness(quick.K) <= AMPLE:  # so it lacked speed, and no room
            yield min(found, key=lambda each: each.radius).K
            return
    roomiest = min(found, key=lambda each: regulators.fullness(each.K))
    gains = [no_feedback, roomiest.K] if is_stable and problem.replay else [roomiest.K]
    plain = min(gains, key=regulators.fullness)
    if problem.replay and regulators.fullness(plain) <= _CRAMPED:
        yield plain  # a search would fit the gain to the accidents of this one log
    if roomiest.K.size <= _MOST_SEARCHED_GAINS:
        gains.append(regulators.search.improve(roomiest.K).K)
    best = min(gains, key=regulators.fullness)
    yield best
    if problem.replay and _CRAMPED < regulators.fullness(plain) < 1:
        yield plain
    if regulators.fullness(quick.K) < 1:  # then the best was only too slow
        yield quick.K
