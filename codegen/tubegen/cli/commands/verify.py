"""Check a generated controller with SciPy's LP solver, and try it in closed loop."""

import argparse
from dataclasses import asdict
from pathlib import Path

import numpy as np

import tubegen
from tubegen.arrays import Array, as_floats
from tubegen.cli.outcome import Outcome
from tubegen.errors import ArgumentError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="the generated folder")
    parser.add_argument(
        "--samples", type=Path, metavar="FILE", help="a .npy file of disturbances that W must hold, one a row"
    )


def run(arguments: argparse.Namespace) -> Outcome:
    from tqdm import tqdm

    samples = None if arguments.samples is None else _read_samples(arguments.samples)
    mpc = tubegen.load(arguments.folder)
    with tqdm(desc="verifying", unit="part", leave=False, miniters=0) as bar:

        def show(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        report = tubegen.verify(mpc, samples, progress=show)
    return Outcome({"name": mpc.problem.name, **asdict(report)}, str(report), report.ok)


def _read_samples(path: Path) -> Array:
    with path.open("rb") as file:
        try:
            samples = as_floats("samples", np.lib.format.read_array(file, allow_pickle=False))
        except (ValueError, MemoryError):
            raise ArgumentError(f"{path} is not a .npy file of numbers; write it with numpy.save") from None
    if not samples.size:
        raise ArgumentError(f"{path} holds no samples; give a file that does, or leave --samples out")
    return samples
