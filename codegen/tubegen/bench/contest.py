"""Runs solvers in turn over one loop. Each step keeps its best time of several passes."""

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from tubegen.arrays import Array
from tubegen.bench import peers, qp
from tubegen.bench.queries import Queries, Steps
from tubegen.bench.stopwatch import time_solves, time_steps
from tubegen.runtime.controller import Controller

# As a share of the loop's largest action.
AGREEMENT = 1e-4
# However slow a peer is, it gets past its cold start.
_LEAST_STEPS = 5


@dataclass(frozen=True, eq=False)
class Timing:
    """For each step: the action, NaN if there was none, and the seconds in C and from Python."""

    actions: Array
    in_c: Array
    from_python: Array

    def __len__(self) -> int:
        return len(self.actions)

    def best(self, other: "Timing") -> "Timing":
        in_c, from_python = np.minimum(self.in_c, other.in_c), np.minimum(self.from_python, other.from_python)
        return Timing(self.actions, in_c, from_python)


@dataclass(frozen=True, eq=False)
class Entry:
    """A peer in one form, and tubegen over the whole loop. The peer may have solved only its first steps."""

    form: str
    theirs: Timing
    ours: Timing

    @property
    def unsolved(self) -> int:
        return int(np.isnan(self.theirs.actions).any(axis=1).sum())

    @property
    def gap(self) -> float:
        """The largest difference in an action that the peer found, as a share of the largest action."""
        differences = np.abs(self.theirs.actions - self.ours.actions[: len(self.theirs)])
        return float(np.nanmax(differences, initial=0.0) / (np.abs(self.ours.actions).max() or 1.0))

    @property
    def agrees(self) -> bool:
        return self.gap <= AGREEMENT

    @property
    def ratio(self) -> float:
        """How many times faster tubegen is in C, on the same steps; NaN unless the two did the same work."""
        if self.unsolved or not self.agrees:
            return np.nan
        return float(self.theirs.in_c.mean() / self.ours.in_c[: len(self.theirs)].mean())


def tubegen_pass(mpc: Controller, loop: Queries, cold: bool = False) -> Timing:
    if loop.steps is not None:
        return _step_pass(loop.steps)
    actions, in_c = time_solves(mpc, loop, cold)
    from_python, act = [], mpc.act
    mpc.reset()
    for state, reference in zip(loop.states, loop.references, strict=True):
        if cold:
            mpc.reset()
        start = perf_counter()
        act(state, reference)
        from_python.append(perf_counter() - start)
    return Timing(actions, in_c, np.array(from_python))


def _step_pass(steps: Steps) -> Timing:
    """A loop is timed for its whole step: the predictor, the target and the references too."""
    inputs, in_c = time_steps(steps)
    from_python, step = [], copy.copy(steps.started).step
    for readings, setpoint, measured in steps.arguments:
        start = perf_counter()
        step(readings, setpoint, measured)
        from_python.append(perf_counter() - start)
    return Timing(
        (inputs - steps.input_point)[steps.kept], in_c[steps.kept], np.array(from_python)[steps.kept]
    )


def peer_pass(form: peers.Form, loop: Queries, seconds: float = np.inf) -> Timing:
    """Stops early once `seconds` have passed."""
    missing = np.full(loop.references.shape[-1] - loop.states.shape[1], np.nan)
    solve, actions, in_c, from_python = form().solve, [], [], []
    deadline = perf_counter() + seconds
    for state, reference in zip(loop.states, loop.references.reshape(len(loop), -1), strict=True):
        start = perf_counter()
        action, own_time = solve(state, reference)
        stop = perf_counter()
        actions.append(missing if action is None else action)
        in_c.append(own_time)
        from_python.append(stop - start)
        if stop > deadline and len(actions) >= _LEAST_STEPS:
            break
    return Timing(np.array(actions), np.array(in_c), np.array(from_python))


def compare(
    mpc: Controller,
    loop: Queries,
    names: Iterable[str],
    passes: int,
    seconds: float,
    tick: Callable[[], object] = lambda: None,
) -> tuple[Timing, dict[str, Entry]]:
    """Tubegen's times, and each named peer's in its best form. A peer's pass lasts about `seconds` at most.

    `tick` is called after each pass of each solver.
    """
    ours, chosen, theirs = tubegen_pass(mpc, loop), {}, {}
    tick()
    if names := list(names):
        dense = qp.condensed(mpc, loop.references.ndim == 3)
        staged = qp.staged(mpc, loop.references.ndim == 3)
        size = np.abs(np.append(loop.states, loop.references)).max(initial=1.0)
    for name in names:
        forms = peers.forms(name, dense, staged, size)
        entry = _best_form(forms, loop, ours, seconds)
        chosen[name], theirs[name] = (entry.form, forms[entry.form]), entry.theirs
        tick()
    for _ in range(passes - 1):
        ours = ours.best(tubegen_pass(mpc, loop))
        tick()
        for name, (_, form) in chosen.items():
            theirs[name] = theirs[name].best(peer_pass(form, loop.first(len(theirs[name]))))
            tick()
    return ours, {name: Entry(chosen[name][0], theirs[name], ours) for name in names}


def _best_form(forms: Mapping[str, peers.Form], loop: Queries, ours: Timing, seconds: float) -> Entry:
    """The fastest of the forms that agree and solve every step, or else the one that comes nearest."""
    entries = [Entry(label, peer_pass(form, loop, seconds), ours) for label, form in forms.items()]
    sound = [entry for entry in entries if entry.agrees and not entry.unsolved]
    if not sound:
        return min(
            entries, key=lambda entry: (not entry.agrees, entry.unsolved / len(entry.theirs), entry.gap)
        )
    shared = min(len(entry.theirs) for entry in sound)
    return min(sound, key=lambda entry: entry.theirs.in_c[:shared].sum())
