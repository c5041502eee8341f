"""The tube's gain for a loop. It is not the cost's: it has to take little of each limit's range."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError, TerminalSetError, TubeError
from tubegen.loops.room import no_room
from tubegen.loops.settings import Settings
from tubegen.problem import control
from tubegen.problem.problem import Problem
from tubegen.tube.gain_search import AMPLE, GainSearch
from tubegen.tube.host_tube import refusal_of
from tubegen.tube.steady import room_of

_ROUNDS = 25
# A tube this thin costs nothing that a user would notice.
_THIN = 0.02
# A slow feedback makes a plan's last correction act slowly, and takes many terminal rows.
_SLOWEST = 0.98
_MOST_SEARCHED_GAINS = 150


def with_tube_gain(loop: Settings, regulated: Problem) -> Problem:
    """No feedback if that fits, and otherwise the gain whose largest share of any range is least."""
    refusals, fixed = [], regulated.replace(learn=())
    if control.is_stable(regulated.A):
        if not (refusal := refusal_of(fixed.replace(K=0 * fixed.K))):
            return regulated.replace(K=0 * fixed.K)
        refusals.append(refusal)
    search = GainSearch(fixed, move_center=True)
    for gain in _gains(fixed, search):
        if not (refusal := refusal_of(best := fixed.replace(K=gain))):
            return regulated.replace(K=gain)
        refusals.append(refusal)
    if isinstance(refusals[-1], TerminalSetError):
        raise TubeError(
            f"the plant settles too slowly for its sampling time: {refusals[-1].constraint_name} would have to be "
            "checked over too many steps. Sample less often, or give that signal a limit on both sides"
        )
    raise no_room(loop, best)


def _gains(problem: Problem, search: GainSearch) -> Iterator[Array]:
    """The best of the regulators, and where that leaves little room, what a search makes of it."""
    scored = list(_regulators(problem, search))
    slowest = max(_SLOWEST, scored[0][1])
    share, _, best = min((entry for entry in scored if entry[1] <= slowest), key=lambda entry: entry[0])
    if share <= AMPLE:
        yield best
    best = min(scored, key=lambda entry: entry[0])[2]
    if best.size <= _MOST_SEARCHED_GAINS:
        yield search.improve(best).K
    yield best


def _regulators(problem: Problem, search: GainSearch) -> Iterator[tuple[float, float, Array]]:
    """Shares, spectral radii and gains. Each round puts more weight on the limits that the tube crowds most."""
    room, gain = room_of(problem), problem.K
    spans = np.minimum(np.where(room.spans > 0, room.spans, np.inf), room.widths / 2)
    spans = np.where(spans > 0, spans, np.inf)
    rows = np.hstack([problem.constraints.C, problem.constraints.D]) / spans[:, None]
    # The cost sees to the modes and the inputs that have no limit.
    squares = [_mean_square(problem, weight) for weight in (rows.T @ rows, problem.H)]
    trace = 1e-3 * squares[0] / (squares[1] or 1.0) * problem.H
    weights = np.ones(len(rows))
    for _ in range(_ROUNDS):
        widths = search.assess(gain).width
        shares = (
            np.where(room.opposite >= 0, (widths + room.scales * widths[room.opposite]) / 2, widths) / spans
        )
        largest = float(shares.max(initial=0.0))
        yield largest, control.spectral_radius(problem.A - problem.B @ gain), gain
        if largest <= _THIN:
            return
        weights = np.maximum(weights * np.clip(shares / largest, 0.3, 1), 1e-6 * weights.max())
        weights /= weights.max()
        with suppress(ArgumentError):
            gain = control.lqr(problem.A, problem.B, rows.T * weights @ rows + trace)[1]


def _mean_square(problem: Problem, weight: Array) -> float:
    """Of a cost on the stage, under the regulator and the disturbances."""
    lower, upper = problem.disturbance.bounding_box if problem.disturbance else (0.0, 0.0)
    response, total = problem.Bw * (upper - lower), 0.0
    for _ in range(len(problem.A) + 50):
        stage = np.vstack([response, -problem.K @ response])
        total += float(np.vdot(stage, weight @ stage))
        response = problem.A @ response + problem.B @ stage[len(response) :]
    return total
