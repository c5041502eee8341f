"""Opens generated sources as the kind of controller that they hold."""

import os

from tubegen.runtime.controller import Controller
from tubegen.runtime.loop_controller import LoopController
from tubegen.runtime.manifest import Manifest, as_folder


def load(directory: str | os.PathLike[str]) -> Controller:
    """The controller of a generated folder, built first if the cache does not have it.

    That of a loop is a `LoopController`.
    """
    return controller_class(Manifest.read(as_folder(directory)))(directory)


def controller_class(manifest: Manifest) -> type[Controller]:
    return Controller if manifest.loop is None else LoopController
