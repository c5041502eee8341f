"""`identify` on four public logs, beside SIPPY if that is installed: fitted to one half, judged on the other.

Usage: python benchmarks/identification.py FOLDER, where FOLDER has the files in `LOGS`.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import tubegen
from tubegen.arrays import Array
from tubegen.loops.residuals import miss_rates

# The columns of the inputs and of the outputs, from 0.
LOGS = {
    "tclab_1s.txt": ([1, 2], [3, 4]),
    "tclab_3s.txt": ([1, 2], [3, 4]),
    "dryer.dat": ([0], [1]),
    "tanks.csv": ([0], [2]),
}
AHEAD = 10


def read(path: Path) -> tuple[Array, Array]:
    has_header = path.suffix != ".dat"
    table = np.genfromtxt(path, delimiter="," if has_header else None, skip_header=has_header)
    return table[:, LOGS[path.name][0]], table[:, LOGS[path.name][1]]


def by_tubegen(u: Array, y: Array) -> tubegen.Identification:
    inputs, outputs = [f"u{i}" for i in range(u.shape[1])], [f"y{i}" for i in range(y.shape[1])]
    log = dict(zip(inputs + outputs, np.hstack([u, y]).T, strict=True))
    return tubegen.identify(log, inputs, outputs, sampling_time=1, full_output=True)


def by_sippy(u: Array, y: Array, method: str) -> tubegen.Plant:
    """With its own choice of order up to 10, by AIC."""
    from sippy_unipi import system_identification

    u0, y0 = u.mean(axis=0), y.mean(axis=0)
    model = system_identification(
        (y - y0).T, (u - u0).T, method, IC="AIC", SS_orders=[1, 10], SS_f=10, SS_p=10
    )
    return tubegen.Plant(model.A, model.B, model.C, L=model.K, operating_point=(u0, y0))


def timed(fit: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return fit(), time.process_time() - start


def error(plant: tubegen.Plant, u: Array, y: Array) -> float:
    errors = (y - plant.predict(u, y, AHEAD))[len(y) // 2 :] / np.ptp(y, axis=0)
    return 100 * float(np.sqrt(np.mean(errors**2)))


def replay_loop(found: tubegen.Identification) -> tubegen.Loop:
    """Within the log's ranges."""
    plant, ranges = found.plant, found.ranges
    return tubegen.Loop(
        name="log",
        plant=plant,
        horizon=20,
        output_weights=[np.ptp(ranges[name]) ** -2 for name in plant.outputs],
        move_weights=[0.1 * np.ptp(ranges[name]) ** -2 for name in plant.inputs],
        output_limits={name: ranges[name] for name in plant.outputs},
        input_limits={name: ranges[name] for name in plant.inputs},
        tube="replay",
    )


def tube(found: tubegen.Identification, u: Array, y: Array) -> str:
    """How much of the second half leaves the replay tube."""
    plant, loop = found.plant, replay_loop(found)
    warned = any("for its tube to hold" in warning for warning in found.warnings)
    try:
        missed = f"{miss_rates(loop, [plant.replay(u, y)[1][len(y) // 2 :]]).max():.1%} outside"
    except tubegen.TubeError:
        missed = "does not fit"
    return f"margin {plant.residual_margin:g}, {missed}, {'warned' if warned else 'no warning'}"


def main(folder: Path) -> None:
    warnings.simplefilter("ignore")
    methods = ("N4SID", "MOESP", "CVA", "PARSIM-K") if find_spec("sippy_unipi") else ()
    for module in ["tubegen.identification.identify", *["sippy_unipi"] * bool(methods)]:
        import_module(module)  # before the clock starts
    for name in LOGS:
        u, y = read(folder / name)
        first = u[: len(u) // 2], y[: len(y) // 2]
        found, seconds = timed(partial(by_tubegen, *first))
        print(f"{name}\n  tubegen   {error(found.plant, u, y):5.2f}% in {seconds:.2f} s; {tube(found, u, y)}")
        for method in methods:
            try:
                by_sippy(*first, method)  # its first call imports more
                plant, seconds = timed(partial(by_sippy, *first, method))
                print(f"  {method:9} {error(plant, u, y):5.2f}% in {seconds:.2f} s")
            except (ValueError, np.linalg.LinAlgError) as failure:
                print(f"  {method:9} failed: {failure}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
