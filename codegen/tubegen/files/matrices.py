"""Matrices in .csv, .npy, .npz and .mat files. No pickle is loaded, so no code runs."""

import io
import math
import re
import warnings
import zipfile
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from tubegen import limits
from tubegen.arrays import Array, as_floats
from tubegen.errors import ArgumentError
from tubegen.files.mat_files import MatFile
from tubegen.files.storage import decode, read_bytes, require, unless_damaged
from tubegen.files.text_matrix import parse_matrix

_TEXT = (".csv", ".tsv", ".txt")
_HOLDS_MANY = (".npz", ".mat")
_HEADER_BYTES = 2**14


def read_matrix(
    folder: Path, source: str, key: str, columns: int | None, names: Sequence[str], entries: int | None = None
) -> Array:
    """The array at `source`, which is FILE or FILE:VARIABLE. The variable is `key` unless it is given.

    `entries` is the length of a vector, or zero if that is unknown.
    """
    file, _, variable = source.rpartition(":")
    if not file.lower().endswith(_HOLDS_MANY):
        file, variable = source, key.rpartition(".")[2]
    path = folder / file
    suffix = path.suffix.lower()
    if suffix not in (*_TEXT, ".npy", *_HOLDS_MANY):
        raise ArgumentError(
            f"{key} is the text {source!r:.80}; give numbers without quotes, "
            "or the name of a .csv, .npy, .npz or .mat file"
        )
    try:
        if not path.is_file():
            raise ArgumentError("no such file; give its path from the problem file's folder")
        raw = read_bytes(path, limits.FILE_MEGABYTES)
        if suffix in _TEXT:
            return parse_matrix(decode(raw), columns, names, entries)
        return _binary(raw, suffix, variable)
    except (ArgumentError, OSError) as error:
        raise ArgumentError(f"{key}: {path}: {error}") from None


def _binary(raw: bytes, suffix: str, variable: str) -> Array:
    try:
        with warnings.catch_warnings(action="ignore"):
            if suffix == ".mat":
                array = _from_mat(raw, variable)
            elif suffix == ".npy":
                array = read_npy(io.BytesIO(raw))
            else:
                array = _from_npz(raw, variable)
    except ArgumentError:
        raise
    except Exception as error:  # these readers fail in many ways on a damaged file
        save = "save -v7" if suffix == ".mat" else "numpy.save or numpy.savez"
        raise ArgumentError(
            f"is damaged, or is not a {suffix} file ({error!s:.80}); write it again with {save}"
        ) from None
    _require_real(array.dtype)
    return np.array(array, dtype=float)


def read_npy(file: IO[bytes], size: int | None = None) -> Any:
    """Its header is checked before memory is taken for it: against the file's `size`, if that is trusted."""
    npy, start = np.lib.format, io.BytesIO(file.read(_HEADER_BYTES))
    read_header = npy.read_array_header_1_0 if npy.read_magic(start) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(start)
    _require_real(dtype)
    if size is None:
        _require_small(shape)
    else:
        require(start.tell() + math.prod(shape) * dtype.itemsize == size)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def open_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    """Other methods unpack all at once, whatever is asked for."""
    require(archive.getinfo(name).compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED))
    return archive.open(name)


def _from_npz(raw: bytes, variable: str) -> Any:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        _require_variable(variable, [name.removesuffix(".npy") for name in archive.namelist()])
        with open_member(archive, f"{variable}.npy") as file:
            return read_npy(file)


def _from_mat(raw: bytes, variable: str) -> Any:
    import scipy.io  # slow to import
    import scipy.sparse

    if raw.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ArgumentError("is a MATLAB v7.3 (HDF5) file; in MATLAB, save it again with save(..., '-v7')")
    try:
        found = scipy.io.whosmat(io.BytesIO(raw))
    except TypeError:  # SciPy cannot list a file that holds an object
        raise ArgumentError(
            "holds a MATLAB object, or is damaged; save only plain matrices, such as those of "
            "[A, B] = ssdata(sys)"
        ) from None
    names = [name for name, _, _ in found]
    _require_variable(variable, names)
    _, shape, kind = found[names.index(variable)]
    if not re.fullmatch(r"double|single|u?int\d+|logical|sparse", kind):
        _require_real(np.dtype(object))
    _require_small(shape)
    if scipy.io.matlab.matfile_version(io.BytesIO(raw))[0]:
        file = MatFile(raw)
        chosen = next(file.variables(limits.FILE_MEGABYTES, first=names.index(variable)))
        require(file.is_plain(chosen))
        raw = file.alone(chosen)
    array = scipy.io.loadmat(io.BytesIO(raw), variable_names=[variable])[variable]
    if not scipy.sparse.issparse(array):
        return np.asarray(array)
    if array.format == "csc":  # SciPy would follow its indices anywhere
        require((np.diff(array.indptr) >= 0).all())
        array.check_format()
    return array.toarray()


def _require_variable(variable: str, found: Collection[str]) -> None:
    if variable not in found:
        raise ArgumentError(
            f"has no variable {variable!r}; write FILE:VARIABLE with one of: {', '.join(found):.200}"
        )


def _require_real(dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        content = "complex numbers" if dtype.kind == "c" else "text, a structure or an object"
        raise ArgumentError(f"holds {content}; save a plain matrix of real numbers")


def _require_small(shape: Sequence[int]) -> None:
    """A small compressed file can unpack to a huge array."""
    limits.require_at_most("entries", math.prod(max(abs(int(size)), 1) for size in shape))


def read_samples(path: Path) -> Array:
    with (
        path.open("rb") as file,
        unless_damaged(f"{path} is not a .npy file of numbers; write it with numpy.save"),
    ):
        samples = as_floats("samples", read_npy(file, path.stat().st_size))
    if not samples.size:
        raise ArgumentError(f"{path} holds no samples; give a file that does, or leave --samples out")
    return samples
