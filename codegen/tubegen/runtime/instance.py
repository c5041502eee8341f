"""A built library with a workspace of its own, and the plumbing between them and NumPy."""

import math
import os
import threading
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_array, as_reference, as_references
from tubegen.errors import (
    ArgumentError,
    Error,
    SolveError,
    terminal_set_undetermined,
    tube_does_not_fit,
)
from tubegen.runtime.build import build_library, is_library_source, read_sources
from tubegen.runtime.library import Code, Library, control_only_error, ffi, pointer
from tubegen.runtime.manifest import Manifest, as_folder
from tubegen.runtime.solution import RecordLayout, Relaxation

_CACHE_LINE = 64


class Instance:
    def __init__(self, directory: str | os.PathLike[str]) -> None:
        folder = as_folder(directory)
        manifest = Manifest.read(folder)
        self._open(manifest, read_sources(folder, manifest))

    @classmethod
    def _from_sources(cls, manifest: Manifest, sources: Mapping[str, bytes]) -> Self:
        instance = object.__new__(cls)
        instance._open(manifest, {name: text for name, text in sources.items() if is_library_source(name)})
        return instance

    def _open(self, manifest: Manifest, sources: dict[str, bytes]) -> None:
        self._manifest, self._sources = manifest, sources
        stated = self._manifest.problem
        self._c = Library(build_library(sources, "python/binding.c"))
        self._nx, self._nu = np.shape(stated["B"])
        self._nw = len(stated.get("Bw", stated["A"])[0])
        self._layout = RecordLayout(self._nx, self._nu, stated["horizon"])
        self._shapes = {name: tuple(shape) for name, shape in self._manifest.parameters.items()}
        self._parameter_count = sum(map(math.prod, self._shapes.values()))
        self._allocate()
        self._check(self._c.init(self._workspace))

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin._allocate()
        with self._lock:
            twin._memory[...] = self._memory
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()

    def __reduce__(self) -> tuple[Any, ...]:
        from tubegen.runtime.loading import (
            controller_class,  # a generated subclass may not be importable there
        )

        with self._lock:
            return (
                controller_class(self._manifest)._from_sources,
                (self._manifest, self._sources),
                zlib.compress(self._memory.data, 1),
            )

    def __setstate__(self, workspace: bytes) -> None:
        self._memory[...] = np.frombuffer(zlib.decompress(workspace), dtype=np.uint8)

    def __repr__(self) -> str:
        return f"<Controller {self._manifest.problem['name']}>"

    def _allocate(self) -> None:
        # cffi releases the GIL, so two threads could otherwise share the workspace.
        self._lock = threading.RLock()
        size, offset, nx, nu = self._c.size(), self._c.mail_offset(), self._nx, self._nu
        raw = np.zeros(offset + 16 * (nx + nu) + _CACHE_LINE, dtype=np.uint8)
        aligned = raw[-raw.ctypes.data % _CACHE_LINE :]
        self._memory, self._workspace = aligned[:size], ffi.from_buffer(aligned)
        state, reference, action, _ = np.split(aligned[offset:], 8 * np.cumsum([nx, nx + nu, nu]))
        self._state_slot, self._reference_slot = state.data, reference.data
        self._copy_action: Callable[[], Array] = action.view(float).copy
        self._act_on_state, self._act_on_both = self._c.act_on_state, self._c.act_on_both

    @property
    def _constraint_names(self) -> list[str]:
        return list(self._manifest.problem["constraints"]["names"])

    @property
    def _enlargement(self) -> Array:
        """What covering samples has added to a set that is not itself a parameter."""
        enlargement = np.empty(self._manifest.enlargements)
        if enlargement.size:
            self._call(self._c.enlargement, enlargement)
        return enlargement

    @property
    def _last_slack(self) -> float:
        return float(self._c.slack(self._workspace))

    def _relaxations(self) -> tuple[Relaxation, ...]:
        names = self._constraint_names
        found = np.empty(
            (len(names) * self._manifest.problem["horizon"] + self._manifest.terminal_capacity, 3)
        )
        rows = found[: self._call(self._c.relaxations, found)].tolist()
        return tuple(Relaxation(int(i), names[int(i)], int(step), amount) for i, step, amount in rows)

    def _as_state(self, s: ArrayLike, name: str = "s") -> Array:
        return as_array(name, s, (self._nx,), "one entry for each state")

    def _as_action(self, action: ArrayLike, name: str = "action") -> Array:
        if self._manifest.control_only:
            raise control_only_error()
        return as_array(name, action, (self._nu,), "one entry for each action")

    def _as_reference(self, reference: ArrayLike | None) -> Array | None:
        """One vector, or two or more rows. Those beyond the horizon are left out."""
        if reference is None:
            return None
        if type(reference) is np.ndarray and reference.ndim == 1:
            return as_reference(reference, self._nx, self._nu)
        checked = as_references(reference, self._nx, self._nu)
        return checked if checked.ndim == 1 else checked[: self._manifest.problem["horizon"] + 1]

    def _expecting(self, reference: Array | None) -> AbstractContextManager[object]:
        """Holds the lock, and has the C read each reference with as many rows as this one."""
        return self._lock if reference is None or reference.ndim == 1 else self._previewing(len(reference))

    @contextmanager
    def _previewing(self, rows: int) -> Iterator[None]:
        with self._lock:
            self._c.expect_references(self._workspace, rows)
            try:
                yield
            finally:
                self._c.expect_references(self._workspace, 1)

    def _solve_many(
        self, records: Array, states: Array, references: Array | None, action: Array | None = None
    ) -> None:
        arrays = map(pointer, (states, references, action, records))
        with self._expecting(references[0] if references is not None and len(states) else None):
            self._c.solve_many(self._workspace, len(states), *arrays)

    def _call(self, function: Any, *arrays: Array | None) -> Any:
        with self._lock:
            return function(self._workspace, *map(pointer, arrays))

    def _action_curvature(self) -> Array:
        """The unconstrained Hessian of `Q` in the action."""
        curvature = np.empty((self._nu, self._nu))
        self._call(self._c.curvature, curvature)
        return curvature

    def _data(self, block: str, *shape: int) -> Array:
        """The present value of a block that varies."""
        data = np.empty(self._manifest.data_size)
        self._call(self._c.data, data)
        return data[self._manifest.data_starts[block] :][: math.prod(shape)].reshape(shape)

    def _flatten(self, blocks: Mapping[str, Array]) -> Array:
        return np.concatenate([np.empty(0), *(blocks[block].ravel() for block in self._shapes)])

    def _blocks(self, flat: Array) -> dict[str, Array]:
        blocks, start = {}, 0
        for block, shape in self._shapes.items():
            stop = start + math.prod(shape)
            blocks[block], start = flat[..., start:stop].reshape(flat.shape[:-1] + shape), stop
        return blocks

    def _check(self, code: int) -> None:
        if code != Code.OK:
            raise self._error(code)

    def _error(self, code: int) -> Error:
        if code == Code.TUBE_DOES_NOT_FIT:
            excess = np.empty(len(self._constraint_names))
            self._call(self._c.excess, excess)
            return tube_does_not_fit(self._constraint_names, excess)
        if code == Code.TERMINAL_SET_UNDETERMINED:
            return terminal_set_undetermined(self._manifest.terminal_capacity)
        kind = (
            SolveError
            if code in (Code.ILL_CONDITIONED, Code.NO_SOLUTION, Code.NOT_DIFFERENTIABLE)
            else ArgumentError
        )
        return kind(ffi.string(self._c.message(code)).decode())
