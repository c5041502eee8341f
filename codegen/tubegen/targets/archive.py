"""Writes a zip file without harming one that tubegen did not write."""

import io
import zipfile
from collections.abc import Mapping
from pathlib import Path

from tubegen.errors import ArgumentError
from tubegen.files.storage import digest, replacing, writing_to

# A zip file ends with its comment. Ours is this and a digest of all before it, so an edit shows.
_MARK = b"tubegen 1 "
_DIGEST_LENGTH = len(digest(b""))


def require_replaceable(path: Path) -> None:
    with writing_to(path):
        if path.exists() and not (path.is_file() and _is_sealed(path.read_bytes())):
            raise ArgumentError(
                f"{path} was not written by tubegen, or was edited; move it away, or choose another name"
            )


def write_archive(path: Path, files: Mapping[str, bytes]) -> None:
    """The same files give the same bytes."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
        archive.comment = _MARK + bytes(_DIGEST_LENGTH)
    require_replaceable(path)
    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            draft.write_bytes(_sealed(packed.getvalue()))


def encoded(files: Mapping[str, str], folder: str = "") -> dict[str, bytes]:
    return {folder + path: text.encode() for path, text in files.items()}


def _sealed(content: bytes) -> bytes:
    body = content[:-_DIGEST_LENGTH]
    return body + digest(body).encode()


def _is_sealed(content: bytes) -> bool:
    return content == _sealed(content)
