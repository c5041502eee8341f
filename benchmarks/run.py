"""Measure tubegen against its speed targets. docs/benchmarks.md gives the method."""

import argparse
import contextlib
import os
import platform
import re
import subprocess
import sys
import time
from importlib import import_module, metadata
from pathlib import Path

# Before NumPy starts its threads, which would compete with the solvers for the cores.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

from report import Effort, filled, target_table
from tubegen.native.toolchain import _compiler

SECTIONS = (
    *("solve", "outputs", "peers", "tinympc", "update", "gradient", "learning"),
    *("threads", "horizon", "generation", "growth", "baseline", "endurance", "logs"),
)
PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
_PACKAGES = ("tubegen", "daqp", "osqp", "piqp", "casadi", "highspy", "cvxpygen", "mpcrl", "tinympc")


def machine() -> str:
    processor, versions = platform.processor() or platform.machine(), []
    with contextlib.suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            processor = found[1]
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    compiler = subprocess.check_output([*_compiler(), "--version"], text=True).splitlines()[0]
    flags = f" with `CFLAGS={os.environ['CFLAGS']}`" if os.environ.get("CFLAGS") else ""
    return (
        f"Measured on {processor}, {os.cpu_count()} cores, by `{compiler}`{flags}.\n"
        f"Python {platform.python_version()}, {', '.join(versions)}."
    )


def has_portable_daqp() -> bool:
    """A wheel from the index is built for any processor, which would flatter tubegen."""
    with contextlib.suppress(metadata.PackageNotFoundError):
        return bool(re.search("manylinux|musllinux", metadata.distribution("daqp").read_text("WHEEL") or ""))
    return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="fewer steps, passes and sizes: rough figures")
    mode.add_argument("--write", action="store_true", help="put the results into docs/benchmarks.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}; choose from {', '.join(SECTIONS)}")

    if has_portable_daqp():
        warning = "DAQP is not built for this processor, as tubegen is; `make bench` builds it"
        if arguments.write:
            parser.error(warning)
        print(warning, file=sys.stderr)

    names, description, targets = arguments.sections or SECTIONS, machine(), []
    print(description)
    for name in names:
        print(f"\n## {name}\n", flush=True)
        start = time.perf_counter()
        report = import_module(f"sections.{name}").measure(Effort(arguments.quick))
        print(*report.times, report, sep="\n\n", flush=True)
        print(f"{name} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
        targets += report.targets
        if arguments.write:
            blocks = {"machine": description, name: str(report)}
            PAGE.write_text(filled(PAGE.read_text("utf-8"), blocks), "utf-8")
            if report.plot is not None:
                report.plot.savefig(PAGE.with_suffix(".png"), dpi=110)
    if len(names) > 1 and targets:
        print(f"\n## All targets\n\n{target_table(targets)}")


if __name__ == "__main__":
    main()
