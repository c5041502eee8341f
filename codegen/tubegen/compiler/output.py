"""Writes a generated folder without harming any file that tubegen did not write."""

from collections.abc import Mapping
from pathlib import Path

from tubegen.errors import ArgumentError, BuildError
from tubegen.files.storage import digest, replacing
from tubegen.runtime.manifest import MANIFEST_FILE, Manifest


def write_folder(folder: Path, files: Mapping[str, str], manifest: Manifest) -> None:
    try:
        earlier = Manifest.read(folder).files if (folder / MANIFEST_FILE).exists() else {}
        _refuse_foreign_files(folder, earlier, manifest.files)
        for relative, text in files.items():
            _write_if_changed(folder / relative, text)
        for relative in earlier.keys() - files.keys():
            (folder / relative).unlink(missing_ok=True)
        # Last, so that a folder left half written is completed by the next attempt.
        _write_if_changed(folder / MANIFEST_FILE, manifest.to_json())
    except OSError as error:
        raise BuildError(f"cannot write to {folder}: {error.strerror}; choose another folder") from None


def _refuse_foreign_files(folder: Path, earlier: Mapping[str, str], planned: Mapping[str, str]) -> None:
    for relative in sorted(earlier.keys() | planned.keys()):
        path = folder / relative
        if path.exists() and digest(path.read_bytes()) not in (earlier.get(relative), planned.get(relative)):
            origin = (
                "was edited since tubegen wrote it" if relative in earlier else "was not written by tubegen"
            )
            raise ArgumentError(f"{path} {origin}; move it away, or generate into another folder")


def _write_if_changed(path: Path, text: str) -> None:
    content = text.encode()
    if path.exists() and path.read_bytes() == content:
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft:
        draft.write_bytes(content)
