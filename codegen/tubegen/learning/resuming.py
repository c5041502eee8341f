"""Saves a training run as it goes, and takes one up again."""

import json
import os
import signal
import threading
import time
from dataclasses import dataclass
from types import FrameType
from typing import Any, Self

import numpy as np

from tubegen.arrays import as_number
from tubegen.errors import ArgumentError
from tubegen.learning import archive
from tubegen.learning.history import History
from tubegen.learning.learner import Learner


@dataclass
class Progress:
    """With `has_acted`, the next step's action is chosen and the environment has yet to answer."""

    history: History
    seed: int | None
    done: int = 0
    has_acted: bool = False


class Checkpointer:
    """Holds Ctrl-C back until the step ends, so that the run resumes exactly. A second is not held."""

    def __init__(
        self, path: str | os.PathLike[str], seconds: float, learner: Learner, progress: Progress
    ) -> None:
        self._path, self._seconds = archive.as_path(path), as_number("checkpoint_seconds", seconds)
        self._learner, self._progress = learner, progress
        self._is_running = self._is_interrupted = self._holds_signal = False
        self._first_parameters = learner.mpc._flatten(learner.mpc.parameters)
        if self._path.exists():
            self._resume(archive.read(self._path))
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
        from tubegen.learning import checkpoint  # CasADi is slow to import

        progress, start = self._progress, time.monotonic()
        rows = {name: array[: progress.done + 1] for name, array in progress.history._arrays().items()}
        run = {
            "seed": progress.seed,
            "done": progress.done,
            "has_acted": progress.has_acted,
            "history": rows,
            "first_parameters": self._first_parameters,
        }
        checkpoint.save(self._learner, self._path, run)
        self._due = 2 * time.monotonic() - start + self._seconds

    def _resume(self, content: dict[str, Any]) -> None:
        from tubegen.learning import checkpoint

        learner, progress, run = self._learner, self._progress, content["run"]
        settings = [
            json.dumps(_without_functions(archive.encode(given, None, 0)))
            for given in (content["settings"], learner._settings())
        ]
        faults = {
            "is of another problem": json.loads(content["manifest"])["identity"]
            != learner.mpc._manifest.identity,
            "is of another kind of learner": content["learner"] != checkpoint.kind_of(learner),
            "is of a learner with other settings": json.loads(settings[0]) != json.loads(settings[1]),
            "was not saved by train": run is None,
            "is of a run that began with other parameters": run and not self._has_same_start(run),
            "is of a run with another seed": run and progress.seed not in (None, run["seed"]),
            "has more steps than were asked for": run and run["done"] > len(progress.history.costs),
        }
        for fault, is_present in faults.items():
            if is_present:
                raise ArgumentError(
                    f"the checkpoint {self._path} {fault}; repeat its call, or choose another file"
                )
        checkpoint.restore(learner, content)
        self._first_parameters = run["first_parameters"]
        progress.seed, progress.done, progress.has_acted = run["seed"], run["done"], run["has_acted"]
        for name, array in progress.history._arrays().items():
            rows = run["history"][name][: len(array)]
            array[: len(rows)] = rows

    def _has_same_start(self, run: dict[str, Any]) -> bool:
        """A learner that has taken steps no longer shows where it began."""
        ours, theirs = self._first_parameters, run["first_parameters"]
        rounding = 1e-12 * np.abs(theirs).max(initial=0.0)
        return self._learner.steps > 0 or (
            ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-6, rounding)
        )


def _without_functions(encoded: Any) -> Any:
    if isinstance(encoded, dict):
        return {key: None if key == "function" else _without_functions(item) for key, item in encoded.items()}
    return encoded
