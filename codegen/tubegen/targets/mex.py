"""A folder for MATLAB and Octave, with a MEX gateway and a class."""

from pathlib import Path

from tubegen.compiler.build import manifest_of
from tubegen.compiler.output import write_folder
from tubegen.targets.archive import encoded, write_archive
from tubegen.targets.library import Library

# MATLAB's names have up to 63 characters.
_LONGEST_STEM = 52


def write_mex(library: Library, path: Path) -> list[str]:
    """A path that ends in .zip gets the folder's content."""
    stem = library.name[:_LONGEST_STEM]
    class_name, builder = f"{stem}_controller", f"{stem}_build"  # a suffix keeps them from being keywords
    files = library.with_python | library.filled(
        "mex",
        {f"{class_name}.m": "controller.m", f"{builder}.m": "build.m", "mex/gateway.c": "gateway.c"},
        class_name=class_name,
        builder=builder,
        gateway=f"{stem}_mex",
        signals={kind: [_as_text(name) for name in names] for kind, names in library.signals.items()},
    )
    is_zip = path.suffix.lower() == ".zip"
    if is_zip:
        write_archive(path, encoded(files))
    else:
        write_folder(path, files, manifest_of(library.build, files))
    folder = "the unpacked folder" if is_zip else "that folder"
    return [f"In MATLAB or Octave, add {folder} to the path, run {builder}, and use the class {class_name}"]


def _as_text(name: str) -> str:
    """An expression in ASCII, since the encoding of a script depends on the release and on the system."""
    if name.isascii():
        return "'" + name.replace("'", "''") + "'"
    return f"native2unicode(uint8({list(name.encode())}), 'UTF-8')"
