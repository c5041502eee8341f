"""What the compiler starts from, whichever of its three forms the user gave."""

from dataclasses import dataclass

import numpy as np

from tubegen.arrays import Array
from tubegen.compiler.identity import identity
from tubegen.errors import ArgumentError
from tubegen.loops.loop import Loop
from tubegen.loops.stored import loop_of, restored_loop
from tubegen.problem.problem import Problem, restored
from tubegen.runtime.controller import Controller
from tubegen.runtime.loop_controller import LoopController
from tubegen.runtime.manifest import Manifest


@dataclass(frozen=True)
class Source:
    """A controller starts as `problem` with its set grown by `enlargement`, which is `effective`."""

    problem: Problem
    effective: Problem
    enlargement: Array
    identity: str
    loop: Loop | None = None

    def fixed(self) -> "Source":
        """With nothing left to learn."""
        problem = self.effective.replace(learn=())
        return Source(problem, problem, np.empty(0), self.identity, self.loop)


def source_of(given: Problem | Loop | Controller) -> Source:
    if isinstance(given, Problem | Loop):
        problem, loop = (given.problem, given) if isinstance(given, Loop) else (given, None)
        return Source(problem, problem, np.empty(0), identity(problem), loop)
    if not isinstance(given, Controller):
        raise ArgumentError(
            "problem must be a tubegen.Problem or a tubegen.Loop; read a file with Problem.from_file(path) "
            "or Loop.from_file(path)"
        )
    with given.engine.exclusive():
        manifest, (blocks, enlargement) = given.engine.manifest, given.engine.changes()
        stated = Problem(**manifest.problem.arguments(blocks))
        loop = loop_of(given) if isinstance(given, LoopController) else None
        return Source(stated, given.current_problem(), enlargement, manifest.identity, loop)


def stored_source(manifest: Manifest) -> Source:
    problem, loop = restored(manifest.problem), restored_loop(manifest.loop) if manifest.loop else None
    return Source(problem, problem, np.empty(0), manifest.identity, loop)
