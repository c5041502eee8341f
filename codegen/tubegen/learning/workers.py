"""Calls in other processes, of which one that fails in any way takes no other with it."""

import multiprocessing
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import wait
from typing import Any

import numpy as np

from tubegen.errors import Error

# Seconds: between looks at the workers, and for them to end by themselves, as by saving a checkpoint.
_POLL, _GRACE = 0.2, 10.0


@dataclass(eq=False)
class Outcome:
    """A result or an error. It can always be pickled and read back, if only as an error that says why not."""

    result: Any = None
    error: BaseException | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        if self.error is None:
            what, trace = f"returned an object of type {type(self.result).__name__}", ""
        else:
            what = f"raised {traceback.format_exception_only(self.error)[0].strip()}"
            trace = "".join(traceback.format_exception(self.error))
        # Dask's workers have loaded cloudpickle, which also takes the classes of a script or a notebook.
        reason = ""
        for pickler in filter(None, (pickle, sys.modules.get("cloudpickle"))):
            try:
                return _unpickled, (pickler.dumps((self.result, self.error)), what, trace)
            except Exception as error:
                reason = reason or repr(error)
        return _undelivered, (what, reason, trace)


def _unpickled(payload: bytes, what: str, trace: str) -> Outcome:
    try:
        result, error = pickle.loads(payload)
    except Exception as failure:
        return _undelivered(what, repr(failure), trace)
    return Outcome(result) if error is None else _traced(error, trace)


def _undelivered(what: str, reason: str, trace: str) -> Outcome:
    message = f"the trial {what}, which pickle cannot carry between processes ({reason}); use plain data"
    return _traced(Error(message), trace)


def _traced(error: BaseException, trace: str) -> Outcome:
    if trace:
        with suppress(AttributeError):  # a frozen dataclass
            error.__cause__ = Error(f"in the trial's process:\n{trace}")
    return Outcome(error=error)


def outcome_of(call: Callable[[], Any]) -> Outcome:
    try:
        return Outcome(call())
    except BaseException as error:  # sys.exit too
        return Outcome(error=error)


def processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_processes(
    calls: Sequence[Callable[[], Outcome]], count: int, timeout: float = np.inf
) -> list[Outcome]:
    """`ProcessPoolExecutor` would fail every call that is left when one of its processes dies."""
    outcomes: dict[int, Outcome] = {}
    waiting, busy, idle = list(enumerate(calls))[::-1], dict[_Worker, int](), list[_Worker]()
    try:
        while waiting or busy:
            while waiting and len(busy) < min(count, 60):  # Windows waits for no more at once
                index, call = waiting.pop()
                try:
                    payload = pickle.dumps(call)
                except Exception as error:
                    outcomes[index] = _unsent(error)
                    continue
                worker = idle.pop() if idle else _Worker()
                busy[worker] = index
                worker.begin(payload, timeout)
            wait([worker.pipe for worker in busy], _POLL if busy else 0)
            for worker in list(busy):
                if (outcome := worker.outcome()) is not None:
                    outcomes[busy.pop(worker)] = outcome
                    idle += [worker] * (not worker.pipe.closed)
    finally:
        _end([*busy, *idle], _GRACE)
    return [outcomes[index] for index in range(len(calls))]


class _Worker:
    def __init__(self) -> None:
        self.pipe, theirs = multiprocessing.Pipe()
        self.process = multiprocessing.Process(target=_serve, args=(theirs,))
        self.process.start()
        theirs.close()

    def begin(self, payload: bytes, timeout: float) -> None:
        with suppress(OSError):  # `outcome` tells of a worker that has died
            self.pipe.send_bytes(payload)
        self._timeout, self._start = timeout, time.monotonic()

    def outcome(self) -> Outcome | None:
        """`None` while the call runs."""
        # A child of the trial may hold the pipe open, so a silent pipe does not show that the worker lives.
        is_alive = self.process.is_alive()
        try:
            if self.pipe.poll():
                received: Outcome = pickle.loads(self.pipe.recv_bytes())
                return received
        except (EOFError, OSError):
            is_alive = False
        if is_alive and time.monotonic() - self._start < self._timeout:
            return None
        _end([self], 0.0 if is_alive else 1.0)
        if is_alive:
            return Outcome(error=Error(f"the trial was stopped after its timeout of {self._timeout:g} s"))
        code = self.process.exitcode or 0
        how = f"was killed by signal {-code}" if code < 0 else f"ended with exit code {code}"
        return Outcome(error=Error(f"the trial's process {how}; look for a crash or a lack of memory"))


def _end(workers: Sequence[_Worker], grace: float) -> None:
    deadline = time.monotonic() + grace
    try:
        for worker in workers:
            with suppress(OSError):
                worker.pipe.send_bytes(b"")
            worker.pipe.close()
        for worker in workers:
            worker.process.join(max(deadline - time.monotonic(), 0))
    finally:
        for worker in workers:
            worker.process.kill()
            worker.process.join()


def _serve(pipe: Any) -> None:
    np.random.seed()  # forked workers would all draw the same numbers
    parent = multiprocessing.parent_process()
    assert parent is not None
    with suppress(EOFError, OSError, KeyboardInterrupt):
        while pipe in wait([pipe, parent.sentinel]) and (payload := pipe.recv_bytes()):
            try:
                call = pickle.loads(payload)
            except Exception as error:
                outcome = _unsent(error)
            else:
                outcome = call()
            pipe.send_bytes(pickle.dumps(outcome))


def _unsent(error: Exception) -> Outcome:
    return Outcome(
        error=Error(
            f"pickle cannot carry the function and its settings to another process ({error!r}). Define the "
            "function at the top of a module, or pass a ThreadPoolExecutor"
        )
    )
