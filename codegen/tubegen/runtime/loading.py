"""Opens generated sources as the kind of controller that they hold."""

from collections.abc import Mapping

from tubegen.files.storage import PathName
from tubegen.runtime.controller import Controller
from tubegen.runtime.instance import Instance, LoopInstance
from tubegen.runtime.loop_controller import LoopController
from tubegen.runtime.manifest import Manifest, read_folder


def load(directory: PathName) -> Controller:
    """The controller of a generated folder, built first if the cache does not have it.

    That of a loop is a `LoopController`.
    """
    return controller_of(*read_folder(directory))


def controller_of(manifest: Manifest, sources: Mapping[str, bytes]) -> Controller:
    if manifest.loop is None:
        return Controller(Instance(manifest, sources))
    return LoopController(LoopInstance(manifest, sources))
