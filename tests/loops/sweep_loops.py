"""Tries random loops, each fourth in single precision: `python tests/loops/sweep_loops.py COUNT [SEED]`.

A horizon shorter than the time for which inputs saturate can leave an offset, as the manual says. Such a loop
is listed, and fails unless the manual's cure works.
"""

import os
import sys
import tempfile
import time

import numpy as np
import trials
from plants import random_loop, random_mix

import tubegen


def failures_of(seed, horizon=None):
    mix, is_single = random_mix(np.random.default_rng([seed, 1])), seed % 4 == 3
    try:
        loop, steady = random_loop(mix, seed)
        loop = loop.replace(horizon=horizon or loop.horizon)
        control = tubegen.compile(loop, "single" if is_single else "double")
    except tubegen.Error as error:
        yield f"refused: {error}"
        return
    for trial in trials.SINGLE if is_single else trials.DOUBLE:
        try:
            trial(loop, control, steady)
        except AssertionError as error:
            if horizon is None and "is left" in str(error) and plans_on_an_input_limit(loop, control):
                print(f"seed {seed}: with horizon {loop.horizon} and saturated inputs, {error}", flush=True)
                yield from failures_of(seed, loop.horizon + 20)
                return
            yield str(error)


def plans_on_an_input_limit(loop, control):
    inputs = control.solve(*control.last_query()).actions[0] + loop.plant.operating_point[0]
    return (np.abs(loop.input_limits - inputs) <= 1e-3 * trials.spans(loop.input_limits, 1.0)).any()


def main(count, first=0):
    os.environ.setdefault("CFLAGS", "-Og")
    failed, began = 0, time.monotonic()
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TUBEGEN_CACHE_DIR"] = cache
        for seed in range(first, first + count):
            if failures := list(failures_of(seed)):
                failed += 1
                print(f"seed {seed}: {'; '.join(failures)}", flush=True)
    print(f"{failed} of {count} loops failed, in {time.monotonic() - began:.0f} s")
    return failed > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
