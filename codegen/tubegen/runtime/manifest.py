"""The description that a generated folder carries of itself."""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tubegen.errors import ArgumentError
from tubegen.problem.polytope import Polytope

if TYPE_CHECKING:
    from tubegen.problem.problem import Problem

MANIFEST_FILE = "tubegen.json"
FORMAT = 1

_INSIDE_FOLDER = re.compile(r"(\w+/)*\w+\.\w+", re.ASCII)


def digest(content: bytes) -> str:
    """A hash of a text file that survives a checkout which changes line endings."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def as_folder(directory: str | os.PathLike[str]) -> Path:
    if not isinstance(directory, str | os.PathLike):
        raise ArgumentError(f"directory must be a path; got {directory!r:.80}")
    return Path(directory)


def _plain(value: Any) -> Any:
    """`value` as JSON holds it."""
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray) else value


@dataclass(frozen=True)
class Manifest:
    """`problem` has every argument of `Problem`, so a later release can regenerate the folder from it."""

    format: int
    precision: str
    facets: int
    terminal_capacity: int
    problem: dict[str, Any]
    files: dict[str, str]

    @classmethod
    def describe(
        cls, problem: "Problem", disturbance: Polytope, terminal_capacity: int, files: Mapping[str, str]
    ) -> "Manifest":
        stated = {key: _plain(value) for key, value in vars(problem).items() if not key.startswith("_")}
        stated["constraints"] = {
            key: _plain(getattr(problem.constraints, key)) for key in ("C", "D", "c", "names")
        }
        if problem.disturbance is not None:
            stated["disturbance"] = {"M": disturbance.M.tolist(), "m": disturbance.m.tolist()}
        digests = {relative: digest(text.encode()) for relative, text in files.items()}
        return cls(FORMAT, "double", len(disturbance.m), terminal_capacity, stated, digests)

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

    def _checksum(self) -> str:
        return digest(json.dumps(asdict(self), sort_keys=True).encode())

    def to_json(self) -> str:
        return json.dumps(asdict(self) | {"checksum": self._checksum()}, indent=1) + "\n"


def _damaged(path: Path) -> ArgumentError:
    return ArgumentError(f"{path} is damaged or was edited; generate the controller into a new folder")
