"""The description that a generated folder carries of itself."""

import hashlib
import json
import os
import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from tubegen.errors import ArgumentError

MANIFEST_FILE = "tubegen.json"
FORMAT = 1

_INSIDE_FOLDER = re.compile(r"(\w+/)*\w+(\.\w+)?", re.ASCII)


def digest(content: bytes) -> str:
    """A hash of a text file that survives a checkout which changes line endings."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def as_folder(directory: str | os.PathLike[str]) -> Path:
    if not isinstance(directory, str | os.PathLike):
        raise ArgumentError(f"directory must be a path; got {directory!r:.80}")
    return Path(directory)


@dataclass(frozen=True)
class Manifest:
    """`problem` has every argument of `Problem`, so a later release can regenerate the folder from it."""

    format: int
    precision: str
    control_only: bool
    identity: str
    support: str  # how the C holds W: "box", "facets" or "vertices"
    set_size: int
    enlargements: int
    terminal_capacity: int
    parameters: dict[str, list[int]]  # shapes, in the order of the C vector
    data_starts: dict[str, int]
    data_size: int
    problem: dict[str, Any]
    files: dict[str, str]
    loop: dict[str, Any] | None = None  # every argument of the `Loop` that the problem comes from

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        path = folder / MANIFEST_FILE
        try:
            fields = json.loads(path.read_bytes())
            version, checksum = fields["format"], fields.pop("checksum", None)
            manifest = cls(**fields) if version == FORMAT else None
        except OSError as error:
            raise ArgumentError(
                f"{folder} is not a generated controller ({MANIFEST_FILE}: {error.strerror}); "
                "write one with tubegen.generate"
            ) from None
        except (ValueError, KeyError, TypeError):
            raise _damaged(path) from None
        if manifest is None:
            raise ArgumentError(
                f"{path} has format {version!r}, but this release reads format {FORMAT}; upgrade tubegen"
            )
        # The runtime sizes the buffers that C writes to from these fields.
        if checksum != manifest._checksum() or not all(map(_INSIDE_FOLDER.fullmatch, manifest.files)):
            raise _damaged(path)
        return manifest

    def _fields(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value is not None}

    def _checksum(self) -> str:
        return digest(json.dumps(self._fields()).encode())

    def to_json(self) -> str:
        return json.dumps(self._fields() | {"checksum": self._checksum()}, indent=1) + "\n"


def _damaged(path: Path) -> ArgumentError:
    return ArgumentError(f"{path} is damaged or was edited; generate the controller into a new folder")
