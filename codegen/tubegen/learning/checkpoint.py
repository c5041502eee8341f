"""A learner, with its controller, as the content of a checkpoint."""

import json
import os
import warnings
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from tubegen.compiler.pipeline import compile_source
from tubegen.compiler.render import Source
from tubegen.errors import TubeError
from tubegen.learning import archive
from tubegen.learning.learner import Learner
from tubegen.learning.policy_gradient import PolicyGradient
from tubegen.learning.q_learning import QLearning
from tubegen.loops import stored
from tubegen.problem.stored import from_plain
from tubegen.runtime.controller import Controller
from tubegen.runtime.library import pointer
from tubegen.runtime.manifest import digest

_LEARNERS: dict[str, type[Learner]] = {"QLearning": QLearning, "PolicyGradient": PolicyGradient}


def save(learner: Learner, path: str | os.PathLike[str], run: dict[str, Any] | None = None) -> None:
    mpc = learner.mpc
    with mpc._lock:
        content = {
            "learner": kind_of(learner),
            "settings": learner._settings(),
            "state": learner._state(),
            "manifest": json.dumps(asdict(mpc._manifest)),
            "blob": np.frombuffer(mpc.to_blob(), dtype=np.uint8),
            "layout": _layout(mpc),
            "workspace": mpc._memory,
            "running_state": mpc._running_state(),
            "run": run,
        }
        archive.write(archive.as_path(path), content, learner.steps)


def load_checkpoint(path: str | os.PathLike[str]) -> Learner:
    """The learner that was saved to `path`, with a controller of its own as `.mpc`."""
    content = archive.read(archive.as_path(path))
    manifest = json.loads(content["manifest"])
    problem = from_plain(manifest["problem"])
    loop = stored.from_plain(manifest["loop"]) if manifest.get("loop") else None
    source = Source(problem, problem, np.empty(0), manifest["identity"], loop)
    mpc = compile_source(source, manifest["precision"], manifest["terminal_capacity"])
    if '"function"' in json.dumps(archive.encode(content["settings"], None, 0)):
        warnings.warn(
            f"{path} was saved with a function as a schedule; it keeps its last value", stacklevel=2
        )
    learner = object.__new__(_LEARNERS[content["learner"]])
    learner.mpc = mpc
    learner._configure(**content["settings"])
    restore(learner, content)
    return learner


def kind_of(learner: Learner) -> str:
    return next(name for name, kind in _LEARNERS.items() if isinstance(learner, kind))


def restore(learner: Learner, content: dict[str, Any]) -> None:
    """With the same C, the workspace brings back the warm start too, and so every bit of later results."""
    mpc = learner.mpc
    with mpc._lock:
        if content["layout"] == _layout(mpc):
            mpc._memory[...] = content["workspace"]
        else:
            running_state = content.get("running_state", np.empty(0))
            with suppress(
                TubeError
            ):  # wider limits have to come before the noise set, and narrower ones after
                mpc._resume(running_state)
            try:
                mpc.load_blob(content["blob"].tobytes())
            except TubeError:  # it was uncertified, and covering its samples below makes it so again
                mpc.reset()
            mpc._resume(running_state)
        learner._restore(content["state"])
        if content["layout"] != _layout(mpc):
            learner._record(pointer(None), 0)


def _layout(mpc: Controller) -> str:
    """Default values do not change the workspace's layout or meaning."""
    code = [digest(text) for name, text in sorted(mpc._sources.items()) if name != "internal/data.h"]
    return digest(repr([code, mpc._manifest.identity, mpc._manifest.problem["K"], np.little_endian]).encode())
