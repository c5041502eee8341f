"""Runs a measurement in a new process with an empty cache, so that nothing earlier helps or hinders it."""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from report import require


def isolated(
    measure: Callable[..., Iterable[Any]], *arguments: Any, seconds: float = 600, empty_cache: bool = True
) -> list[Any]:
    """What `measure` yields within `seconds`. Its process works in a scratch folder."""
    context, results, deadline = multiprocessing.get_context("spawn"), [], time.monotonic() + seconds
    receiver, sender = context.Pipe(duplex=False)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        process = context.Process(target=_send, args=(sender, folder, empty_cache, measure, *arguments))
        process.start()
        sender.close()
        try:
            while receiver.poll(max(0, deadline - time.monotonic())):
                results.append(receiver.recv())
        except EOFError:
            process.join()
            require(process.exitcode == 0, f"{measure.__module__} ended with exit code {process.exitcode}")
        finally:
            process.kill()
            process.join()
    return results


def peak_megabytes() -> float:
    """The most memory that this process has had resident."""
    if sys.platform == "linux":  # where getrusage starts from the parent's peak
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _send(
    sender: Connection, folder: str, empty_cache: bool, measure: Callable[..., Iterable[Any]], *arguments: Any
) -> None:
    os.chdir(folder)
    if empty_cache:
        os.environ["TUBEGEN_CACHE_DIR"] = str(Path(folder, "cache"))
    for result in measure(*arguments):
        sender.send(result)
