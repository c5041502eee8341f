"""A learner, with its controller, as the content of a checkpoint."""

import json
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tubegen.files.storage import PathName, as_path
from tubegen.learning import archive
from tubegen.runtime.engine import Snapshot
from tubegen.runtime.manifest import Manifest


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """`kind` names the learner's class, and `run` is what `train` needs to go on."""

    kind: str
    settings: dict[str, Any]
    state: dict[str, Any]
    controller: Snapshot
    run: dict[str, Any] | None = None

    def write(self, path: PathName) -> None:
        content = {
            "learner": self.kind,
            "settings": self.settings,
            "state": self.state,
            **vars(self.controller),
        }
        content["manifest"] = self.controller.manifest.to_json()
        content["blob"] = np.frombuffer(self.controller.blob, np.uint8)
        archive.write(as_path(path, "the checkpoint"), content | {"run": self.run}, self.state["steps"])

    @classmethod
    def read(cls, path: PathName) -> Self:
        content = archive.read(as_path(path, "the checkpoint"))
        manifest = Manifest.from_json(json.loads(content["manifest"]))
        running_state = content.get("running_state", np.empty(0))
        controller = Snapshot(
            manifest, content["blob"].tobytes(), content["layout"], content["workspace"], running_state
        )
        return cls(content["learner"], content["settings"], content["state"], controller, content["run"])
