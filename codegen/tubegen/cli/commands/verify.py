"""Check a controller with SciPy's LP solver, and try it in closed loop.

W must hold a checkpoint's own samples, and any that are given. Exits with 1 if a check fails.
"""

import argparse
from dataclasses import asdict
from pathlib import Path

import numpy as np
from tqdm import tqdm

import tubegen
from tubegen.arrays import Array
from tubegen.cli.controllers import add_controller_argument, open_controller
from tubegen.cli.log_options import add_log_options, as_read, read_log_with_options
from tubegen.cli.options import add_option
from tubegen.cli.outcome import Outcome
from tubegen.files.matrices import read_samples
from tubegen.learning.account import UNPROVEN_MODEL
from tubegen.loops.samples import disturbances_in
from tubegen.loops.stored import model_of
from tubegen.verification.report import Check, Report


def configure(parser: argparse.ArgumentParser) -> None:
    add_controller_argument(parser)
    given = parser.add_mutually_exclusive_group()
    add_option(given, "--samples", Path, "FILE", "a .npy file of disturbances that W must hold, one a row")
    add_option(given, "--log", Path, "LOG.csv", "a log whose disturbances W must hold")
    add_log_options(parser)


def run(arguments: argparse.Namespace) -> Outcome:

    listed = None if arguments.samples is None else read_samples(arguments.samples)
    mpc, learner = open_controller(arguments.controller)
    model = model_of(mpc)
    log = None if arguments.log is None else read_log_with_options(arguments.log, model, arguments)
    samples: Array | tubegen.Transitions | None = log.transitions if log else listed
    lines = [f"Read {log}"] * (log is not None)
    if learner is not None and not mpc.problem.replay:  # whose samples count in order
        own = learner.hull.outermost(mpc.disturbance)
        lines.append(f"The samples end with {len(own)} points of the checkpoint's hull")
        samples = np.vstack([disturbances_in(model, samples), own])
    with tqdm(desc="verifying", unit="part", leave=False, miniters=0) as bar:

        def show(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        report = tubegen.verify(mpc, samples, progress=show)
    if learner is not None and learner.report.has_unproven_model and report["certified"].status == "passed":
        doubt = Check("certified", "warning", f"no: the tube fits the learned model. {UNPROVEN_MODEL}")
        report = Report(tuple(doubt if check.name == doubt.name else check for check in report.checks))
    lines.append(str(report))
    if log and report["samples"].status == "failed":
        lines.append(log.largest_residual(model))
    return Outcome({"name": mpc.problem.name, **asdict(report), **as_read(log)}, "\n".join(lines), report.ok)
