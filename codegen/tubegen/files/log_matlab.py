"""Logs in MATLAB files. Each vector is a column, also inside a matrix or a structure."""

import io
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from typing import IO, Any

import numpy as np

from tubegen import limits
from tubegen.errors import ArgumentError
from tubegen.files.log_formats import library, parsing
from tubegen.files.log_frames import Columns
from tubegen.files.mat_files import MatFile

_KIND = "a MATLAB file"
_MOST_COLUMNS = 2000
_NUMERIC = (
    b"double",
    b"single",
    b"logical",
    *(b"%sint%d" % (u, 8 << n) for u in (b"", b"u") for n in range(4)),
)


def matlab_columns(file: IO[bytes], stack: ExitStack) -> Columns:
    start, objects = file.read(128), list[str]()
    if start.startswith(b"# Created by Octave"):
        raise ArgumentError("is in Octave's own format; save it again with save -v7")
    file.seek(0)
    with parsing(_KIND):
        if start.startswith((b"MATLAB 7", b"\x89HDF")):
            h5py = library("h5py", "a MATLAB v7.3 file")
            variables = _from_hdf5(stack.enter_context(h5py.File(file)), h5py, objects, 0)
        else:
            variables = _from_scipy(file.read(), objects)
        columns = [column for name, value in variables.items() for column in _flattened(name, value)]
    if not columns:
        held = f"only MATLAB objects ({', '.join(objects):.200})" if objects else "no vector of numbers"
        raise ArgumentError(
            f"holds {held}; save plain vectors, or table2struct(T, 'ToScalar', true) of a table, or write a "
            "CSV file with writetable or writetimetable"
        )
    return [(title, partial(np.asarray, column)) for title, column in columns] + [
        (name, partial(_refuse_object, name)) for name in objects
    ]


def _refuse_object(name: str) -> None:
    raise ArgumentError(f"{name!r} is a MATLAB object; save its times and its values as plain vectors")


def _from_scipy(raw: bytes, objects: list[str]) -> dict[str, Any]:
    import scipy.io  # slow to import

    def loaded(content: bytes) -> dict[str, Any]:
        found = scipy.io.loadmat(io.BytesIO(content), simplify_cells=True)
        return {name: value for name, value in found.items() if not name.startswith("__")}

    if not scipy.io.matlab.matfile_version(io.BytesIO(raw))[0]:
        return loaded(raw)
    variables, file = dict[str, Any](), MatFile(raw)
    for variable in file.variables(limits.LOG_MEGABYTES):
        if file.is_plain(variable):
            variables |= loaded(file.alone(variable))
        else:
            objects.append(file.name(variable))
    return variables


def _from_hdf5(group: Any, h5py: Any, objects: list[str], depth: int) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    for name in group:
        # A link may lead to another file.
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        node = group[name]
        kind = np.bytes_(node.attrs.get("MATLAB_class", b"double"))
        if isinstance(node, h5py.Group):
            if depth < limits.NESTING and "MATLAB_sparse" not in node.attrs:
                variables[name] = _from_hdf5(node, h5py, objects, depth + 1)
        elif kind in _NUMERIC and not (node.external or node.is_virtual or "MATLAB_empty" in node.attrs):
            if node.nbytes <= limits.LOG_MEGABYTES * 10**6:
                variables[name] = np.squeeze(node[()].T)
        elif kind not in (b"char", b"cell", *_NUMERIC):
            objects.append(name)
    return variables


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """A matrix `x` gives `x_1`, `x_2` and so on along its shorter side, and a structure `log.x`."""
    if isinstance(value, Mapping):
        label = value.get("label")  # of a signal in Simulink's structure with time
        if "values" in value and isinstance(label, str) and label:
            yield from _flattened(f"{name.rpartition('.')[0]}.{label}", value["values"])
            return
        for field, inner in value.items():
            yield from _flattened(f"{name}.{field}", inner)
    elif isinstance(value, list):
        for number, inner in enumerate(value[:_MOST_COLUMNS], 1):
            yield from _flattened(f"{name}_{number}", inner)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufO" and value.size > 1:
        if value.ndim == 1:
            yield name, value
        elif value.ndim == 2 and min(value.shape) <= _MOST_COLUMNS:
            for number, column in enumerate(value.T if len(value) >= len(value.T) else value, 1):
                yield f"{name}_{number}", column
