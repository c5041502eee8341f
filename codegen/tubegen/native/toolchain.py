"""Compiles C to a shared library, once for each content, compiler and processor."""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import filelock
import platformdirs

from tubegen.errors import BuildError
from tubegen.files.storage import digest

# No -ffast-math: the solver has to see NaN and infinity. The hot loops are vectorised by hand, and the
# compiler's own vectoriser slows the short loops that remain.
_FLAGS = ("-std=c99", "-O3", "-fno-tree-vectorize", "-ffp-contract=fast", "-fno-math-errno")
_AS_LIBRARY = ("-fPIC", "-fvisibility=hidden", "-shared")
# The first that the compiler knows is used. With AVX, GCC can emit an aligned move for a stack slot that it
# has not aligned, so its assembler is asked for unaligned moves, which cost the same.
_TUNINGS = [
    *[["-march=native", "-Wa,-muse-unaligned-vector-move"]] * (platform.machine() in ("x86_64", "AMD64")),
    ["-march=native"],
    [],
]
_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")


def cache_folder() -> Path:
    chosen = os.environ.get("TUBEGEN_CACHE_DIR")
    return Path(chosen).absolute() if chosen else platformdirs.user_cache_path("tubegen")


def build_library(sources: Mapping[str, bytes], unit: str) -> Path:
    """Compiles `unit`, which may include the other sources."""
    digests = sorted((name, digest(text)) for name, text in sources.items())
    identity = [digests, _FLAGS + _AS_LIBRARY, _TUNINGS, _processor()]
    key = digest(repr([identity, _words("CC"), _words("CFLAGS")]).encode())[:24]
    library = cache_folder() / "libraries" / f"{key}{_SUFFIX}"
    try:
        if not library.exists():
            library.parent.mkdir(parents=True, exist_ok=True)
            with filelock.FileLock(library.with_suffix(".lock")):
                if not library.exists():
                    _compile(sources, unit, library)
    except OSError as error:
        raise BuildError(
            f"cannot build in {library.parent}: {error.strerror}; set TUBEGEN_CACHE_DIR to a writable folder"
        ) from None
    return library


def _words(variable: str) -> list[str]:
    value = os.environ.get(variable, "")
    try:
        return [value] if os.access(value, os.X_OK) else shlex.split(value)
    except ValueError as error:
        raise BuildError(f"cannot split {variable}={value!r} into words: {error}") from None


@cache
def _processor() -> str:
    """What -march=native depends on; one home folder may serve several machines."""
    try:
        with Path("/proc/cpuinfo").open() as lines:
            features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    except OSError:
        features = platform.processor()
    return f"{platform.machine()} {features}"


def _compiler() -> list[str]:
    chosen = _words("CC")
    for command in [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if found := shutil.which(command[0]):
            return [str(Path(found).absolute()), *command[1:]]
    if not chosen and find_spec("ziglang"):
        # Zig would first spend a minute building run-time libraries that this code does not call.
        lean = ["-fno-sanitize=undefined", *["-rtlib=none"] * (sys.platform == "linux")]
        return [sys.executable, "-m", "ziglang", "cc", *lean]
    tried = f"CC names {chosen[0]!r}, which was not found" if chosen else "cc, gcc and clang are not on PATH"
    raise BuildError(
        f"no C compiler: {tried}. Install gcc or clang, or set CC to a C99 compiler, or get one with "
        "`pip install ziglang`"
    )


def _compile(sources: Mapping[str, bytes], unit: str, library: Path) -> None:
    compiler = _compiler()
    for left_by_killed_build in library.parent.glob(f"{library.stem}-*"):
        shutil.rmtree(left_by_killed_build, ignore_errors=True)
    with tempfile.TemporaryDirectory(prefix=f"{library.stem}-", dir=library.parent) as scratch:
        for relative, content in sources.items():
            path = Path(scratch, relative)
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(content)
        for tuning in _TUNINGS:
            command = [*compiler, *_FLAGS, *_AS_LIBRARY, *tuning, *_words("CFLAGS")]
            command += [unit, "-o", library.name, "-lm"]
            try:
                run = subprocess.run(command, cwd=scratch, capture_output=True, text=True, errors="replace")
            except OSError as error:
                raise BuildError(f"cannot run the C compiler {compiler[0]}: {error.strerror}") from None
            built = Path(scratch, library.name)
            if run.returncode == 0 and built.exists():
                built.replace(library)
                return
    raise BuildError(
        f"the C compiler made no library (exit code {run.returncode}); check CC and CFLAGS.\n"
        f"{shlex.join(command)}\n{run.stderr[-2000:]}"
    )
