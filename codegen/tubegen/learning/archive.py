"""The checkpoint file: a zip of one JSON document and of the arrays that it refers to. It holds no code."""

import dataclasses
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from tubegen.errors import ArgumentError
from tubegen.files.storage import replacing, writing_to
from tubegen.learning.exploration import DistanceExploration, LinearExploration
from tubegen.learning.safe_design import SafeDesign
from tubegen.learning.schedules import Decay
from tubegen.sets.polytope import Polytope

FORMAT = 1
_KIND = "tubegen checkpoint"
_DAMAGE = (BadZipFile, zlib.error, OSError, EOFError, ValueError, LookupError, TypeError, RuntimeError)
_CLASSES = {kind.__name__: kind for kind in (Decay, DistanceExploration, LinearExploration, SafeDesign)}


@dataclasses.dataclass(frozen=True)
class UnstoredFunction:
    """Stands for a schedule that was a function of the user's, by its value when it was saved."""

    value: Any

    def __call__(self, step: int) -> Any:
        return self.value


def write(path: Path, content: Mapping[str, Any], step: int) -> None:
    """Replaces an earlier checkpoint at once or not at all, and never any other file."""
    if path.exists():
        read(path, with_arrays=False)
    arrays: dict[str, Any] = {}
    document = {"kind": _KIND, "format": FORMAT, "content": encode(content, arrays, step)}
    with writing_to(f"the checkpoint {path}"):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft, draft.open("wb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr("checkpoint.json", json.dumps(document))
                for name, array in arrays.items():
                    with archive.open(name, "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())


def read(path: Path, with_arrays: bool = True) -> Any:
    try:
        file = path.open("rb")
    except OSError as error:
        raise ArgumentError(f"cannot read the checkpoint {path}: {error.strerror}") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            document = json.loads(archive.read("checkpoint.json"))
            if document["kind"] != _KIND:
                raise ValueError
            version = document["format"]
            if version == FORMAT:
                return _decode(document["content"], archive) if with_arrays else None
    except _DAMAGE:
        raise ArgumentError(
            f"{path} is not a tubegen checkpoint, or is damaged; choose another file"
        ) from None
    raise ArgumentError(
        f"{path} has format {version!r}, but this release reads format {FORMAT}; upgrade tubegen"
    )


def encode(value: Any, arrays: dict[str, Any] | None, step: int) -> Any:
    """Arrays go into `arrays`, or become lists if that is `None`."""
    if isinstance(value, np.ndarray) and arrays is not None:
        name = f"{len(arrays)}.npy"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {"dict": {key: encode(item, arrays, step) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [encode(item, arrays, step) for item in value]
    if isinstance(value, Polytope):
        return {"polytope": encode(list(value.stated.values()), arrays, step)}
    if type(value) in _CLASSES.values():
        return {"class": type(value).__name__, "fields": encode(vars(value), arrays, step)}
    if callable(value):
        return {"function": np.asarray(value(step)).tolist()}
    return (
        value
        if isinstance(value, str | int | float | None)
        else encode(np.asarray(value, float), arrays, step)
    )


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        with archive.open(value["array"]) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # the zip's checksum is tested at the end
        return array
    if "polytope" in value:
        parts = _decode(value["polytope"], archive)
        return Polytope(*parts) if len(parts) == 2 else Polytope.from_vertices(parts[0])
    if "class" in value:
        return _CLASSES[value["class"]](**_decode(value["fields"], archive))
    if "function" in value:
        return UnstoredFunction(value["function"])
    return {key: _decode(item, archive) for key, item in value["dict"].items()}
