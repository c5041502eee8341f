"""Opens a checkpoint, as the kind of learner that it holds."""

import json
import warnings

from tubegen.compiler.pipeline import compile_source
from tubegen.compiler.source import stored_source
from tubegen.files.storage import PathName
from tubegen.learning import archive
from tubegen.learning.checkpoint import Checkpoint
from tubegen.learning.learner import Learner
from tubegen.learning.policy_gradient import PolicyGradient
from tubegen.learning.q_learning import QLearning

_LEARNERS: dict[str, type[Learner]] = {"QLearning": QLearning, "PolicyGradient": PolicyGradient}


def load_checkpoint(path: PathName) -> Learner:
    """The learner that was saved to `path`, with a controller of its own as `.mpc`."""
    checkpoint = Checkpoint.read(path)
    with archive.reading(path):
        kind, manifest = _LEARNERS[checkpoint.kind], checkpoint.controller.manifest
        mpc = compile_source(stored_source(manifest), manifest.precision, manifest.terminal_capacity)
        learner = kind.from_checkpoint(checkpoint, mpc)
    if '"function"' in json.dumps(archive.encode(checkpoint.settings, None, 0)):
        warnings.warn(
            f"{path} was saved with a function as a schedule; it keeps its last value", stacklevel=2
        )
    return learner
