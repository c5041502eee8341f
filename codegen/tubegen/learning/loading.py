"""Opens a checkpoint, as the kind of learner that it holds."""

import json
import warnings
from typing import Any

from tubegen.compiler.pipeline import compile_source
from tubegen.compiler.source import stored_source
from tubegen.files.storage import PathName
from tubegen.learning import archive
from tubegen.learning.checkpoint import Checkpoint
from tubegen.learning.learner import Learner
from tubegen.learning.policy_gradient import PolicyGradient
from tubegen.learning.q_learning import QLearning
from tubegen.learning.replay_learning import ReplayLearning

_LEARNERS: dict[str, type[Learner]] = {
    kind.__name__: kind for kind in (QLearning, PolicyGradient, ReplayLearning)
}


def load_checkpoint(path: PathName, cost: Any = None) -> Learner:
    """The learner that was saved to `path`, with a controller of its own as `.mpc`.

    A checkpoint holds no code, so a `cost` that the learner was given has to be given again.
    """
    checkpoint = Checkpoint.read(path)
    with archive.reading(path):
        kind, manifest = _LEARNERS[checkpoint.kind], checkpoint.controller.manifest
        mpc = compile_source(stored_source(manifest), manifest.precision, manifest.terminal_capacity)
        learner = kind.from_checkpoint(checkpoint, mpc)
    if cost is not None:  # apart, so that a fault of the cost is not laid on the file
        learner = kind.from_checkpoint(checkpoint, mpc, cost)
    elif checkpoint.state.get("has_cost"):
        warnings.warn(f"{path} was saved with a cost; give it again, or one is fitted instead", stacklevel=2)
    if '"function"' in json.dumps(archive.encode(checkpoint.settings, None, 0)):
        warnings.warn(
            f"{path} was saved with a function as a schedule; it keeps its last value", stacklevel=2
        )
    return learner
