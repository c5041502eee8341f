"""The description that a generated folder carries of itself."""

import json
import math
import re
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np

from tubegen import limits
from tubegen.arrays import Array
from tubegen.errors import ArgumentError
from tubegen.files.storage import PathName, as_path, digest, is_count, require, require_format, unless_damaged
from tubegen.problem.stored import StoredProblem

MANIFEST_FILE = "tubegen.json"
FORMAT = 1

_INSIDE_FOLDER = re.compile(r"(\w+/)*\w+(\.\w+)?", re.ASCII)


@dataclass(frozen=True)
class ParameterLayout:
    """The shapes of the learnable blocks, in the order of the C's vector."""

    shapes: dict[str, tuple[int, ...]]

    @cached_property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def flatten(self, blocks: Mapping[str, Array]) -> Array:
        return np.concatenate([np.empty(0), *(blocks[block].ravel() for block in self.shapes)])

    def split(self, flat: Array) -> dict[str, Array]:
        """Views along the last axis."""
        blocks, start = {}, 0
        for block, shape in self.shapes.items():
            stop = start + math.prod(shape)
            blocks[block], start = flat[..., start:stop].reshape(flat.shape[:-1] + shape), stop
        return blocks


@dataclass(frozen=True)
class StoredLoop:
    """The names of a loop's signals, and all its arguments as JSON, for `loops.stored` to read."""

    inputs: list[str]
    outputs: list[str]
    sensors: list[str]
    measured: list[str]
    arguments: dict[str, Any]

    @classmethod
    def from_json(cls, arguments: dict[str, Any]) -> Self:
        plant = arguments["plant"]
        sensors = [name for name in plant["outputs"] if name not in plant["unmeasured"]]
        for names in (plant[kind] for kind in ("inputs", "outputs", "measured")):
            require(isinstance(names, list) and all(isinstance(name, str) for name in names))
        return cls(plant["inputs"], plant["outputs"], sensors, plant["measured"], arguments)


@dataclass(frozen=True)
class Manifest:
    """`problem` has every argument of `Problem`, so a later release can regenerate the folder from it."""

    precision: str
    control_only: bool
    identity: str
    support: str  # how the C holds W: "box", "facets" or "vertices"
    set_size: int
    enlargements: int
    terminal_capacity: int
    parameters: ParameterLayout
    data_starts: dict[str, int]
    data_size: int
    problem: StoredProblem
    files: dict[str, str]
    loop: StoredLoop | None

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        path = folder / MANIFEST_FILE
        try:
            with path.open("rb") as file:
                text = file.read(min(path.stat().st_size, limits.MANIFEST_MEGABYTES * 10**6))
        except OSError as error:
            raise ArgumentError(
                f"{folder} is not a generated controller ({MANIFEST_FILE}: {error.strerror}); "
                "write one with tubegen.generate"
            ) from None
        with _reading(folder):
            stored = json.loads(text)
            version, checksum = stored["format"], stored.pop("checksum", None)
            require(is_count(version) and version >= FORMAT)
        require_format(path, version, FORMAT)
        with _reading(folder):
            # The runtime sizes the buffers that C writes to from these fields.
            require(
                checksum == _checksum(stored) and all(map(_INSIDE_FOLDER.fullmatch, stored["files"].keys()))
            )
            return cls.from_json(stored)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Manifest":
        typed: dict[str, Any] = {
            "parameters": ParameterLayout(
                {name: tuple(shape) for name, shape in stored["parameters"].items()}
            ),
            "problem": StoredProblem.from_json(stored["problem"]),
            "loop": StoredLoop.from_json(stored["loop"]) if stored.get("loop") else None,
        }
        manifest = cls(**{field.name: (stored | typed)[field.name] for field in fields(cls)})
        require(
            manifest.precision in ("single", "double") and re.fullmatch("[0-9a-f]{16}", manifest.identity)
        )
        require(manifest.support in ("box", "facets", "vertices") and isinstance(manifest.control_only, bool))
        most_rows = max(limits.TERMINAL_ROWS, manifest.problem.max_terminal_rows or 0)
        require(is_count(manifest.terminal_capacity, most_rows))
        counts = [
            manifest.set_size,
            manifest.enlargements,
            manifest.data_size,
            *manifest.data_starts.values(),
        ]
        require(all(map(is_count, chain(counts, *manifest.parameters.shapes.values()))))
        return manifest

    def require_sizes_of(self, sources: Mapping[str, bytes]) -> None:
        """The C must state the sizes that the runtime gives its buffers."""
        stated, loop, numbers = self.problem, self.loop, self.parameters.size + self.enlargements
        header, data = sources[f"{stated.name}.h"].decode(), sources["internal/data.h"].decode()
        found = dict(re.findall(rf"#define {stated.name.upper()}_(\w+) (\d+)", header))
        sizes = {
            "STATES": len(stated.state_names),
            "ACTIONS": len(stated.action_names),
            "DISTURBANCES": stated.disturbances,
            "HORIZON": stated.horizon,
            "CONSTRAINTS": len(stated.constraint_names),
            "VERTICES" if self.support == "vertices" else "FACETS": self.set_size,
            "MAX_TERMINAL_ROWS": self.terminal_capacity,
            "TERMINAL_COLUMNS": len(stated.state_names)
            + len(stated.action_names) * (stated.terminal_set == "tracking"),
            "PARAMETERS": self.parameters.size,
            "BLOB_BYTES": 24 + 12 * numbers,
            **{
                kind.upper(): len(getattr(loop, kind, ()))
                for kind in ("inputs", "outputs", "sensors", "measured")
            },
        }
        require(all(int(found.get(name, size)) == size for name, size in sizes.items()))
        require(("VERTICES" in found, "INPUTS" in found) == (self.support == "vertices", loop is not None))
        # A block that cannot change takes no room in the data.
        ((listed, size),) = re.findall(r"((?:AT_\w+ = \d+,\s*)+)ND = (\d+)", data)
        starts = {block: int(start) for block, start in re.findall(r"AT_(\w+) = (\d+)", listed)}
        spans = zip(starts, pairwise([*starts.values(), int(size)]), strict=True)
        varying = {block: start for block, (start, stop) in spans if stop > start}
        require((self.data_starts, self.data_size) == (varying, int(size)))

    def to_json(self) -> str:
        stored = {
            "format": FORMAT,
            **vars(self),
            "parameters": self.parameters.shapes,
            "problem": self.problem.to_json(),
        }
        del stored["loop"]
        stored |= {"loop": self.loop.arguments} if self.loop else {}
        return json.dumps(stored | {"checksum": _checksum(stored)}, indent=1) + "\n"


def _checksum(stored: dict[str, Any]) -> str:
    return digest(json.dumps(stored).encode())


def _reading(folder: Path) -> AbstractContextManager[None]:
    return unless_damaged(
        f"{folder / MANIFEST_FILE} is damaged or was edited; generate the controller into a new folder"
    )


def is_library_source(relative: str) -> bool:
    return relative.endswith((".c", ".h")) and not relative.startswith(("example/", "selftest/"))


def read_folder(directory: PathName) -> tuple[Manifest, dict[str, bytes]]:
    """With the files of the library and its binding. The folder itself is only read."""
    manifest, sources = Manifest.read(folder := as_path(directory, "directory")), {}
    for relative, expected in manifest.files.items():
        if not is_library_source(relative):
            continue
        path = folder / relative
        try:
            sources[relative] = path.read_bytes()
        except OSError as error:
            raise ArgumentError(f"cannot read {path}: {error.strerror}; generate the folder again") from None
        # Sources of another problem would disagree with the manifest about the size of every buffer.
        if digest(sources[relative]) != expected:
            raise ArgumentError(
                f"{path} changed since it was generated; move it away and generate the folder again"
            )
    with _reading(folder):
        manifest.require_sizes_of(sources)
    return manifest, sources
