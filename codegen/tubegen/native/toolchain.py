"""Compiles C to a shared library, once for each content, compiler and processor."""

import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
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
_PORTABLE_FLAGS = ("-std=c99", "-O2", "-fno-math-errno")
_ZIG = (sys.executable, "-m", "ziglang", "cc")
# Clang for Windows refuses -fPIC, and has no libm to link.
_AS_LIBRARY = ("-shared",) if sys.platform == "win32" else ("-fPIC", "-fvisibility=hidden", "-shared")
_LIBRARIES = () if sys.platform == "win32" else ("-lm",)
# The first that the compiler knows is used. With AVX, GCC can emit an aligned move for a stack slot that it
# has not aligned, so its assembler is asked for unaligned moves, which cost the same.
_TUNINGS = [
    *[["-march=native", "-Wa,-muse-unaligned-vector-move"]] * (platform.machine() in ("x86_64", "AMD64")),
    ["-march=native"],
    [],
]
_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")
# The lines of /proc/cpuinfo that list a processor's instructions: on x86, Arm, IBM Z, RISC-V and POWER.
_FEATURES = re.compile(r"(flags|features|isa|cpu)\s*:", re.IGNORECASE)
_LONGEST_WAIT = 600.0  # seconds


def cache_folder() -> Path:
    chosen = os.environ.get("TUBEGEN_CACHE_DIR")
    return Path(chosen).absolute() if chosen else platformdirs.user_cache_path("tubegen")


def build_library(sources: Mapping[str, bytes], unit: str, flags: tuple[str, ...] = ()) -> Path:
    """Compiles `unit`, which may include the other sources."""
    digests = sorted((name, digest(text)) for name, text in sources.items())
    identity = [digests, unit, _FLAGS + _AS_LIBRARY + flags, _TUNINGS, _processor()]
    key = digest(repr([identity, _chosen_compiler(), _words("CFLAGS")]).encode())[:24]
    library = cache_folder() / "libraries" / f"{key}{_SUFFIX}"
    try:
        if not library.exists():
            library.parent.mkdir(parents=True, exist_ok=True)
            with _turn_to_build(library):
                if not library.exists():
                    _compile(sources, unit, flags, library)
    except OSError as error:
        raise BuildError(
            f"cannot build in {library.parent}: {error.strerror}; set TUBEGEN_CACHE_DIR to a writable folder"
        ) from None
    return library


def portable_library(sources: Mapping[str, bytes], arguments: list[str], zig_target: str | None) -> bytes:
    """A library for other machines: those of this one's kind, or those of `zig_target`."""
    if zig_target:
        command = [
            *_ZIG,
            "-target",
            zig_target,
            *_PORTABLE_FLAGS,
            "-s",
            "-fvisibility=hidden",
            "-shared",
            *arguments,
        ]
    else:
        command = [*_compiler(), *_PORTABLE_FLAGS, *_AS_LIBRARY, *_words("CFLAGS"), *arguments, *_LIBRARIES]
    with tempfile.TemporaryDirectory() as scratch:
        return _first_built(sources, [command], Path(scratch, f"library{_SUFFIX}")).read_bytes()


def has_zig() -> bool:
    return find_spec("ziglang") is not None


@contextmanager
def _turn_to_build(library: Path) -> Iterator[None]:
    """The lock only saves work, since a library appears whole. Network file systems often have no locks."""
    lock = filelock.FileLock(library.with_suffix(".lock"))
    with suppress(OSError, NotImplementedError):  # filelock's Timeout is an OSError
        lock.acquire(timeout=_LONGEST_WAIT)
    try:
        if lock.is_locked:
            for left_by_killed_build in library.parent.glob(f"{library.stem}-*"):
                shutil.rmtree(left_by_killed_build, ignore_errors=True)
        yield
    finally:
        lock.release()


def _chosen_compiler() -> list[str]:
    """CC may be a path with spaces in it, or a command with options."""
    value = os.environ.get("CC", "")
    return [value] if value and shutil.which(value) else _words("CC")


def _words(variable: str) -> list[str]:
    """As a shell splits them. In Windows' paths, a backslash or an apostrophe stands for itself."""
    text = value = os.environ.get(variable, "")
    is_for_windows = sys.platform == "win32" or re.search(r"[A-Za-z]:\\[^\s\"']", value)
    if is_for_windows:
        text = re.sub(r'\\(?!")', r"\\\\", value)
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if is_for_windows:
        lexer.quotes = '"'
    try:
        return list(lexer)
    except ValueError as error:
        raise BuildError(f"cannot split {variable}={value!r} into words: {error}") from None


@cache
def _processor() -> str:
    """What a build with -march=native depends on; one home folder may serve several machines."""
    features = ""
    with suppress(OSError):
        if sys.platform == "darwin":  # where platform.processor() is only ever "i386" or "arm"
            asked = ["/usr/sbin/sysctl", "machdep.cpu.brand_string", "hw.optional"]
            features = subprocess.run(asked, capture_output=True, text=True).stdout
        else:
            with Path("/proc/cpuinfo").open() as lines:
                features = next(filter(_FEATURES.match, lines), "")
    # Where the system does not tell, each machine has its own builds.
    features = features or f"{platform.processor()} {platform.node()}"
    return repr(
        [sys.platform, sys.maxsize, platform.machine(), sysconfig.get_config_var("MULTIARCH"), features]
    )


def _compiler() -> list[str]:
    chosen = _chosen_compiler()
    if chosen and re.split(r"[\\/]", chosen[0].lower())[-1].removesuffix(".exe") in ("cl", "clang-cl"):
        raise BuildError(
            f"CC names {chosen[0]}, but tubegen's own builds pass GCC's options. Set CC to gcc or clang, "
            "or unset it and run `pip install ziglang`. A generated folder builds with MSVC through CMake"
        )
    for command in [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if found := shutil.which(command[0]):
            return [str(Path(found).absolute()), *command[1:]]
    if not chosen and has_zig():
        # Zig would first spend a minute building run-time libraries that this code does not call.
        lean = ["-fno-sanitize=undefined", *["-rtlib=none"] * (sys.platform == "linux")]
        return [*_ZIG, *lean]
    tried = f"CC names {chosen[0]!r}, which was not found" if chosen else "cc, gcc and clang are not on PATH"
    raise BuildError(
        f"no C compiler: {tried}. Install gcc or clang, or set CC to a C99 compiler, or get one with "
        "`pip install ziglang`"
    )


def _compile(sources: Mapping[str, bytes], unit: str, flags: tuple[str, ...], library: Path) -> None:
    start = [*_compiler(), *_FLAGS, *_AS_LIBRARY, *flags]
    commands = [[*start, *tuning, *_words("CFLAGS"), unit, *_LIBRARIES] for tuning in _TUNINGS]
    with tempfile.TemporaryDirectory(prefix=f"{library.stem}-", dir=library.parent) as scratch:
        built = _first_built(sources, commands, Path(scratch, library.name))
        if not library.exists():  # Windows would not replace one that another process has loaded
            built.replace(library)


def _first_built(sources: Mapping[str, bytes], commands: list[list[str]], built: Path) -> Path:
    """Writes the sources beside `built`, and tries the commands until one makes it."""
    for relative, content in sources.items():
        path = built.parent / relative
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content)
    for command in ([*words, "-o", built.name] for words in commands):
        try:
            run = subprocess.run(command, cwd=built.parent, capture_output=True, text=True, errors="replace")
        except OSError as error:
            raise BuildError(f"cannot run the C compiler {command[0]}: {error.strerror}") from None
        if run.returncode == 0 and built.exists():
            return built
    raise BuildError(
        f"the C compiler made no library (exit code {run.returncode}); check CC and CFLAGS.\n"
        f"{shlex.join(command)}\n{run.stderr[-2000:]}"
    )
