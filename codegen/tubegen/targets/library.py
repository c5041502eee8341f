"""What every target has of the controller: its C library, and what to say of it."""

from collections.abc import Mapping, Sequence

from tubegen.compiler.build import Build
from tubegen.compiler.render import filled, library_files
from tubegen.files.storage import digest
from tubegen.runtime.solution import STATUSES


class Library:
    """`key` tells this library's workspace from any other's."""

    def __init__(self, build: Build) -> None:
        self.build, self.name, loop = build, build.source.problem.name, build.source.loop
        self.with_python = library_files(build)
        self.sources = {
            path: text
            for path, text in self.with_python.items()
            if path.endswith((".c", ".h")) and not path.startswith("python/")
        }
        self.key = digest("".join(self.sources.values()).encode())[:32]
        self.signals = _signals(build)
        self.sampling_time = (loop.plant if loop else build.source.problem).sampling_time

    def filled(self, target: str, templates: Mapping[str, str], **more: object) -> dict[str, str]:
        return filled(
            {path: f"targets/{target}/{template}" for path, template in templates.items()},
            self.build,
            key=self.key,
            sampling_time=self.sampling_time,
            statuses=[status.value for status in STATUSES],
            **more,
        )


def _signals(build: Build) -> dict[str, Sequence[str]]:
    """The names in each kind of array."""
    problem, loop = build.source.problem, build.closed
    if not loop:
        return {"state": problem.state_names, "action": problem.action_names}
    return {"sensor": loop.sensors, "output": loop.outputs, "measured": loop.measured, "input": loop.inputs}
