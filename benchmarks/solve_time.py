"""Time a warm solve of tubegen against DAQP, both in C, on the same QPs in the same order."""

import argparse
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import cffi
import numpy as np

from daqp_peer import DaqpPeer
from loops import PROBLEMS, STEPS, Loop, closed_loop
from tubegen.arrays import Array
from tubegen.runtime.library import pointer

# DAQP meets its rows to 1e-6 by default.
AGREEMENT = 1e-4


def build_stopwatch(folder: Path) -> Any:
    library = folder / "stopwatch.so"
    source = Path(__file__).with_name("stopwatch.c")
    subprocess.run([os.environ.get("CC", "cc"), "-O2", "-shared", "-fPIC", source, "-o", library], check=True)
    ffi = cffi.FFI()
    ffi.cdef("void time_solves(void *, void *, int, int, int, double *, double *, double *, double *);")
    return ffi.dlopen(str(library))


def tubegen_pass(loop: Loop, stopwatch: Any) -> tuple[Array, Array]:
    mpc, (steps, nx) = loop.mpc, loop.states.shape
    nu = loop.references.shape[1] - nx
    actions, seconds = np.full((steps, nu), np.nan), np.zeros(steps)
    mpc.reset()
    arrays = map(pointer, (loop.states, loop.references, actions, seconds))
    stopwatch.time_solves(mpc._c.act, mpc._workspace, steps, nx, nu, *arrays)
    return actions, seconds


def daqp_pass(loop: Loop, peer: DaqpPeer) -> tuple[list[Array | None], Array]:
    peer.restart()
    actions, seconds = zip(*map(peer.solve, loop.states, loop.references), strict=True)
    return list(actions), np.array(seconds)


def measure(name: str, stopwatch: Any, steps: int, passes: int) -> str:
    loop = closed_loop(name, steps)
    peer = DaqpPeer(loop.mpc)
    feasible = loop.mpc.solve_batch(loop.states, loop.references).status == "optimal"
    ours, theirs = np.full(steps, np.inf), np.full(steps, np.inf)
    for _ in range(passes):
        actions, seconds = tubegen_pass(loop, stopwatch)
        peer_actions, peer_seconds = daqp_pass(loop, peer)
        ours, theirs = np.minimum(ours, seconds), np.minimum(theirs, peer_seconds)
    gap = max(
        np.inf if peer_action is None else np.abs(action - peer_action).max()
        for action, peer_action, compared in zip(actions, peer_actions, feasible, strict=True)
        if compared
    )
    if not gap <= AGREEMENT:
        raise SystemExit(f"{name}: the solvers' actions differ by {gap:.2g}")
    ours, theirs = ours[feasible], theirs[feasible]
    times = [" / ".join(f"{1e6 * f(t):.2f}" for f in (np.mean, np.median, np.max)) for t in (ours, theirs)]
    ratio = theirs.mean() / ours.mean()
    return f"| {name} | {feasible.sum()} | {times[0]} | {times[1]} | {ratio:.1f} | {gap:.0e} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"any of {', '.join(PROBLEMS)} (default: all)")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--passes", type=int, default=15, help="each step keeps its best time")
    arguments = parser.parse_args()
    if unknown := set(arguments.problems) - set(PROBLEMS):
        parser.error(f"unknown problems: {', '.join(sorted(unknown))}")
    print("Microseconds a solve: mean / median / worst\n")
    print("| Problem | QPs | tubegen | DAQP | Ratio of means | Largest gap in action |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        stopwatch = build_stopwatch(Path(folder))
        for name in arguments.problems or PROBLEMS:
            print(measure(name, stopwatch, arguments.steps, arguments.passes), flush=True)


if __name__ == "__main__":
    main()
