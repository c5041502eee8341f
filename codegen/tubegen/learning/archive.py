"""The checkpoint file: a zip of one JSON document and of the arrays that it refers to. It holds no code."""

import dataclasses
import json
import os
import zipfile
from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from tubegen import limits
from tubegen.arrays import as_floats
from tubegen.errors import ArgumentError
from tubegen.files.matrices import open_member, read_npy
from tubegen.files.storage import (
    PathName,
    is_count,
    replacing,
    require,
    require_format,
    unless_damaged,
    writing_to,
)
from tubegen.learning.exploration import DistanceExploration, LinearExploration
from tubegen.learning.safe_design import SafeDesign
from tubegen.learning.schedules import Decay
from tubegen.sets.polytope import Polytope

# Format 2 adds the guard. `Checkpoint` reads format 1 as a learner without one.
FORMAT = 2
_KIND, _DOCUMENT = "tubegen checkpoint", "checkpoint.json"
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
                archive.writestr(_DOCUMENT, json.dumps(document))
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
    with reading(path), file, zipfile.ZipFile(file) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
        plenty, packed = limits.FILE_MEGABYTES * 10**6, path.stat().st_size
        require(sum(sizes.values()) <= plenty + limits.PACKING * packed)
        require(
            (size := sizes.pop(_DOCUMENT)) <= min(plenty + 10 * packed, limits.MANIFEST_MEGABYTES * 10**6)
        )
        with open_member(archive, _DOCUMENT) as member:
            document = json.loads(member.read(size))
        require(document["kind"] == _KIND and is_count(version := document["format"]) and version >= 1)
        if version <= FORMAT:
            return _decode(document["content"], archive, sizes) if with_arrays else None
    return require_format(path, version, FORMAT)


def reading(path: PathName) -> AbstractContextManager[None]:
    return unless_damaged(f"{path} is not a tubegen checkpoint, or is damaged; choose another file")


def encode(value: Any, arrays: dict[str, Any] | None, step: int) -> Any:
    """Arrays go into `arrays`, or become lists if that is `None`."""
    if isinstance(value, np.ndarray) and value.dtype != object and arrays is not None:
        name = f"{len(arrays)}.npy"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping) and not hasattr(value, "toarray"):
        return {"dict": {key: encode(item, arrays, step) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [encode(item, arrays, step) for item in value]
    if isinstance(value, Polytope):
        return {"polytope": encode(list(value.stated.values()), arrays, step)}
    if type(value) in _CLASSES.values():
        return {"class": type(value).__name__, "fields": encode(vars(value), arrays, step)}
    if callable(value):
        return {"function": as_floats("a schedule", value(step)).tolist()}
    return (
        value
        if isinstance(value, str | int | float | None)
        else encode(as_floats("a setting", value), arrays, step)
    )


def _decode(value: Any, archive: zipfile.ZipFile, unread: dict[str, int]) -> Any:
    """`unread` has the members' sizes. Each is read once, so that their sum bounds the memory."""
    if isinstance(value, list):
        return [_decode(item, archive, unread) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        with open_member(archive, value["array"]) as member:
            array = read_npy(member, unread.pop(value["array"]))
            member.read(1)  # the zip's checksum is tested at the end
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    if "polytope" in value:
        parts = _decode(value["polytope"], archive, unread)
        return Polytope(*parts) if len(parts) == 2 else Polytope.from_vertices(parts[0])
    if "class" in value:
        return _CLASSES[value["class"]](**_decode(value["fields"], archive, unread))
    if "function" in value:
        return UnstoredFunction(value["function"])
    return {key: _decode(item, archive, unread) for key, item in value["dict"].items()}
