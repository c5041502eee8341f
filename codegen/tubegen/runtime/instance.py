"""A built library with a workspace of its own, and the plumbing between them and NumPy."""

import struct
import threading
import zlib
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Self

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError, SolveError, TubeError, terminal_set_undetermined, tube_does_not_fit
from tubegen.native.calls import pointer
from tubegen.native.toolchain import build_library
from tubegen.runtime.library import Code, Library, control_only_error, ffi
from tubegen.runtime.loop_limits import inside_limits
from tubegen.runtime.manifest import Manifest, is_library_source

_CACHE_LINE = 64
_BLOB_FORMAT, _BLOB_HEAD = 1, "<4sI8sI"


class Instance:
    """Only `runtime` holds one. Other layers have the controller's `Engine`."""

    def __init__(self, manifest: Manifest, sources: Mapping[str, bytes]) -> None:
        self.manifest, self.stated = manifest, manifest.problem
        self.sources = {name: text for name, text in sources.items() if is_library_source(name)}
        self.c = Library(build_library(self.sources, "python/binding.c"))
        self._allocate()
        self.check(self.c.init(self.workspace))

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin._allocate()
        with self.lock:
            twin.memory[...] = self.memory
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        with self.lock:
            return type(self), (self.manifest, self.sources), zlib.compress(self.memory.data, 1)

    def __setstate__(self, workspace: bytes) -> None:
        memory = np.frombuffer(zlib.decompress(workspace), dtype=np.uint8)
        if len(memory) != len(self.memory):
            raise ArgumentError(
                "this controller was pickled on another kind of platform; carry it over as a generated "
                "folder, or in a learner's checkpoint"
            )
        self.memory[...] = memory

    def _allocate(self) -> None:
        """`mail` follows the workspace, and has the state, the reference and the action of `act`."""
        # cffi releases the GIL, so two threads could otherwise share the workspace.
        self.lock = threading.RLock()
        offset, (nx, nu) = self.c.mail_offset(), self.stated.arrays["B"].shape
        raw = np.zeros(offset + 16 * (nx + nu) + _CACHE_LINE, dtype=np.uint8)
        aligned = raw[-raw.ctypes.data % _CACHE_LINE :]
        self.memory, self.workspace = aligned[: self.c.size()], ffi.from_buffer(aligned)
        self.mail = np.split(aligned[offset:], 8 * np.cumsum([nx, nx + nu, nu]))[:3]

    def call(self, function: Any, *arrays: Array | None) -> Any:
        with self.lock:
            return function(self.workspace, *map(pointer, arrays))

    def read(self, function: Any, *shape: int) -> Array:
        """What a function writes to its one array."""
        self.call(function, result := np.empty(shape))
        return result

    def expecting(self, rows: int) -> AbstractContextManager[object]:
        """Holds the lock, and has the C read each reference with this many rows."""
        return self.lock if rows == 1 else self._previewing(rows)

    @contextmanager
    def _previewing(self, rows: int) -> Iterator[None]:
        with self.lock:
            self.c.expect_references(self.workspace, rows)
            try:
                yield
            finally:
                self.c.expect_references(self.workspace, 1)

    def expecting_like(self, reference: Array | None) -> AbstractContextManager[object]:
        return self.lock if reference is None or reference.ndim == 1 else self.expecting(len(reference))

    def solve_many(
        self, records: Array, states: Array, references: Array | None, action: Array | None = None
    ) -> None:
        arrays = map(pointer, (states, references, action, records))
        with self.expecting_like(references[0] if references is not None and len(states) else None):
            self.c.solve_many(self.workspace, len(states), *arrays)

    def parameters(self) -> Array:
        size = self.manifest.parameters.size
        return self.read(self.c.parameters, size) if size else np.empty(0)

    def enlargement(self) -> Array:
        """What covering samples has added to a set that is not itself a parameter."""
        size = self.manifest.enlargements
        return self.read(self.c.enlargement, size) if size else np.empty(0)

    def present_blocks(self) -> dict[str, Array]:
        """Those that can differ from what was generated."""
        return self.manifest.parameters.split(self.parameters())

    def to_blob(self) -> bytes:
        with self.lock:
            return self.blob_of(np.append(self.parameters(), self.enlargement()))

    def blob_of(self, numbers: Array) -> bytes:
        """`tube/blob.h` describes the format, and reads it."""
        if self.manifest.control_only:
            raise control_only_error()
        body = struct.pack(
            _BLOB_HEAD, b"TUBE", _BLOB_FORMAT, bytes.fromhex(self.manifest.identity), len(numbers)
        )
        with np.errstate(over="ignore"):  # a single-precision target refuses the infinity
            body += numbers.astype("<f8").tobytes() + numbers.astype("<f4").tobytes()
        return body + struct.pack("<I", zlib.crc32(body))

    def load_blob(self, blob: bytes) -> None:
        with self.lock:
            self.check(self.c.blob(self.workspace, blob, len(blob)))

    def numbers_of(self, blob: bytes) -> Array:
        """The parameters and the enlargement in a blob that the C has found sound."""
        count = self.manifest.parameters.size + self.manifest.enlargements
        return np.frombuffer(blob, "<f8", count, struct.calcsize(_BLOB_HEAD)).astype(float)

    def limits(self) -> Array:
        """A loop's, as the C lists them."""
        return np.empty(0)

    def set_limits(self, limits: Array) -> None:
        pass

    def widen_limits(self, limits: Array) -> None:
        """To hold both these and the present ones. Any tube that fits either then fits."""

    def running_state(self) -> Array:
        """What a blob lacks, for another build of this controller to go on from here."""
        return np.empty(0)

    def resume(self, running_state: Array) -> None:
        """All of it but the limits, which it starts with."""

    def check(self, code: int) -> None:
        if code == Code.OK:
            return
        if code == Code.TUBE_DOES_NOT_FIT:
            raise self._misfit(self.read(self.c.excess, len(self.stated.constraint_names)))
        if code == Code.TERMINAL_SET_UNDETERMINED:
            raise terminal_set_undetermined(self.manifest.terminal_capacity)
        is_solvers = code in (Code.ILL_CONDITIONED, Code.NO_SOLUTION, Code.NOT_DIFFERENTIABLE)
        raise (SolveError if is_solvers else ArgumentError)(ffi.string(self.c.message(code)).decode())

    def _misfit(self, excess: Array) -> TubeError:
        return tube_does_not_fit(self.stated.constraint_names, excess)


class LoopInstance(Instance):
    def __init__(self, manifest: Manifest, sources: Mapping[str, bytes]) -> None:
        if manifest.loop is None:
            raise ArgumentError("this folder holds a problem and no loop; open it with tubegen.load")
        self.signals = manifest.loop
        self._limit_count = 2 * len(self.signals.outputs) + 3 * len(self.signals.inputs)
        super().__init__(manifest, sources)

    def limits_and_offsets(self) -> tuple[Array, Array]:
        """The user's limits as the C lists them, and the `c` that they give."""
        listed, offsets = np.empty(self._limit_count), np.empty(len(self.stated.constraint_names))
        self.call(self.c.user_limits, listed, offsets)
        return listed, offsets

    def limits(self) -> Array:
        return self.limits_and_offsets()[0]

    def set_limits(self, limits: Array) -> None:
        inside = inside_limits(limits, len(self.signals.outputs), self.manifest.precision == "single")
        if not np.array_equal(inside, self.limits()):  # the C refuses any limits while the tube does not fit
            self.check(self.call(self.c.set_limits, inside))

    def widen_limits(self, limits: Array) -> None:
        outputs, inputs, present = len(self.signals.outputs), len(self.signals.inputs), self.limits()
        is_lower = np.repeat([True, False, True, False], [outputs, outputs, inputs, 2 * inputs])
        self.set_limits(np.where(is_lower, np.minimum(limits, present), np.maximum(limits, present)))

    def present_blocks(self) -> dict[str, Array]:
        return super().present_blocks() | {"c": self.limits_and_offsets()[1]}

    def running_state(self) -> Array:
        signals, states = self.signals, len(self.stated.state_names)
        listed = np.empty(
            states + 3 * len(signals.inputs) + 2 * len(signals.sensors) + len(signals.outputs) + 4
        )
        with self.lock:
            self.c.remember(self.workspace, pointer(listed), False)
        return np.concatenate([self.limits(), listed])

    def resume(self, running_state: Array) -> None:
        with self.lock:
            self.c.remember(self.workspace, pointer(running_state[self._limit_count :].copy()), True)

    def _misfit(self, excess: Array) -> TubeError:
        row = int(excess.argmax())
        cure = ", or use double precision" if self.manifest.precision == "single" else ""
        return TubeError(
            f"the limits leave no room: with the back-offs that the noise needs, no steady state keeps the "
            f"{self.stated.constraint_names[row]} beside the other limits; it is missed by "
            f"{excess[row]:.4g}. Widen the limits, or shrink the noise{cure}",
            constraint=row,
        )
