"""A learner in closed loop, saved as it goes and taken up again."""

import json
import math
import signal
import threading
import time
from dataclasses import replace
from types import FrameType
from typing import Any, Self

import numpy as np

from tubegen.arrays import as_number
from tubegen.errors import ArgumentError
from tubegen.files.storage import PathName, as_path, is_count, require
from tubegen.learning import archive
from tubegen.learning.checkpoint import Checkpoint
from tubegen.learning.learner import Learner
from tubegen.simulation.history import History
from tubegen.simulation.runner import Callback, ClosedLoop, Environment, Progress


def train(
    learner: Learner,
    env: Environment,
    steps: int = 1000,
    *,
    seed: int | None = None,
    callback: Callback | None = None,
    checkpoint: PathName | None = None,
    checkpoint_seconds: float = 30.0,
) -> History:
    """Reset `env` with `seed`, then act and learn for `steps` steps, across episodes if they end.

    The observation is the state, the cost is minus the reward, and `info["reference"]`, if present, is
    the reference for the next action. `callback(step, history)` runs after each step. With a `checkpoint`
    file, the run is saved now and then, on Ctrl-C and at the end, and the same call resumes it.

    For a loop, the observation is the readings and `info["setpoint"]` the setpoint, or `env` is a `Plant`.
    """
    if not isinstance(learner, Learner):
        raise ArgumentError("learner must be a learner, such as tubegen.QLearning(mpc)")
    run = ClosedLoop(learner.mpc, learner, env, steps, seed)
    if checkpoint is None:
        return run.start().finish(callback)
    with Checkpointer(checkpoint, checkpoint_seconds, learner, run.progress) as checkpointer:
        run.start()
        checkpointer.begin()
        return run.finish(callback, lambda step, history: checkpointer.after_step())


class Checkpointer:
    """Holds Ctrl-C back until the step ends, so that the run resumes exactly. A second is not held."""

    def __init__(self, path: PathName, seconds: float, learner: Learner, progress: Progress) -> None:
        self._path, self._seconds = as_path(path, "the checkpoint"), as_number("checkpoint_seconds", seconds)
        self._learner, self._progress = learner, progress
        self._is_running = self._is_interrupted = self._holds_signal = False
        self._first_parameters = learner.first_parameters
        if self._path.exists():
            self._resume(Checkpoint.read(self._path))
        elif progress.seed is None:
            progress.seed = int(np.random.default_rng().integers(2**31))

    def __enter__(self) -> Self:
        return self

    def begin(self) -> None:
        """Saving at once shows a path that cannot be written before any work is at stake."""
        self._save()
        self._is_running = True
        in_main = threading.current_thread() is threading.main_thread()
        self._holds_signal = in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if self._holds_signal:
            signal.signal(signal.SIGINT, self._interrupt)

    def after_step(self) -> None:
        if self._is_interrupted:
            raise KeyboardInterrupt(f"saved to {self._path}")
        if time.monotonic() >= self._due:
            self._save()

    def __exit__(self, *exception: object) -> None:
        try:
            if self._is_running:
                self._save()
        finally:
            if self._holds_signal:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    def _interrupt(self, number: int, frame: FrameType | None) -> None:
        if self._is_interrupted:
            raise KeyboardInterrupt
        self._is_interrupted = True

    def _save(self) -> None:
        progress, start = self._progress, time.monotonic()
        rows = {name: array[: progress.done + 1] for name, array in _arrays(progress.history).items()}
        run = {
            "seed": progress.seed,
            "done": progress.done,
            "has_acted": progress.has_acted,
            "history": rows,
            "first_parameters": self._first_parameters,
        }
        replace(self._learner.to_checkpoint(), run=run).write(self._path)
        self._due = 2 * time.monotonic() - start + self._seconds

    def _resume(self, saved: Checkpoint) -> None:
        progress, run = self._progress, saved.run or {}
        with archive.reading(self._path):
            fault = self._fault_of(saved)
        if fault:
            raise ArgumentError(
                f"the checkpoint {self._path} {fault}; repeat its call, or choose another file"
            )
        with archive.reading(self._path):
            require(is_count(run["done"]) and is_count(run["seed"], math.inf))
            for name, array in _arrays(progress.history).items():
                rows = run["history"][name][: len(array)]
                require(
                    (rows.shape[1:], rows.dtype) == (array.shape[1:], array.dtype)
                    and len(rows) >= run["done"]
                )
                array[: len(rows)] = rows
            self._learner.resume(saved)
            self._first_parameters = run["first_parameters"]
            progress.seed, progress.done, progress.has_acted = (
                run["seed"],
                run["done"],
                bool(run["has_acted"]),
            )

    def _fault_of(self, saved: Checkpoint) -> str | None:
        progress, ours, run = self._progress, self._learner.to_checkpoint(), saved.run or {}
        settings = [
            json.dumps(_without_functions(archive.encode(each, None, 0)))
            for each in (saved.settings, self._learner.settings_beside(saved))
        ]
        faults = {
            "is of another problem": saved.controller.manifest.identity != ours.controller.manifest.identity,
            "is of another kind of learner": saved.kind != ours.kind,
            "is of a learner with other settings": json.loads(settings[0]) != json.loads(settings[1]),
            "was not saved by train": not run,
            "is of a run that began with other parameters": run and not self._has_same_start(run),
            "is of a run with another seed": run and progress.seed not in (None, run["seed"]),
            "has more steps than were asked for": run and run["done"] > len(progress.history.costs),
        }
        return next((fault for fault, is_present in faults.items() if is_present), None)

    def _has_same_start(self, run: dict[str, Any]) -> bool:
        """A learner that has taken steps no longer shows where it began."""
        ours, theirs = self._first_parameters, run["first_parameters"]
        rounding = 1e-12 * np.abs(theirs).max(initial=0.0)
        return self._learner.steps > 0 or (
            ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-6, rounding)
        )


def _arrays(history: History) -> dict[str, Any]:
    plain = {name: array for name, array in vars(history).items() if name != "parameters"}
    return plain | {f"parameter {block}": array for block, array in history.parameters.items()}


def _without_functions(encoded: Any) -> Any:
    if isinstance(encoded, dict):
        return {key: None if key == "function" else _without_functions(item) for key, item in encoded.items()}
    return encoded
