"""One function over a grid of seeds and settings, in parallel."""

import math
import uuid
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor, Future
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

from tubegen.arrays import as_positive
from tubegen.errors import ArgumentError
from tubegen.learning.workers import Outcome, in_processes, outcome_of, processors


@dataclass(frozen=True)
class Trial:
    """One call of a sweep. It has a `result` or an `error`, so that one failure loses no other's work."""

    settings: dict[str, Any]
    result: Any
    error: BaseException | None


def sweep(
    function: Callable[..., Any],
    grid: Mapping[str, Iterable[Any]],
    executor: Executor | None = None,
    *,
    timeout: float | None = None,
) -> list[Trial]:
    """Call `function(**settings)` for every combination in `grid`, by default in local processes.

    Those stop a trial that takes more than `timeout` seconds.
    """
    if not callable(function):
        raise ArgumentError("function must be callable")
    if not isinstance(grid, Mapping) or any(
        isinstance(v, str) or not isinstance(v, Iterable) for v in grid.values()
    ):
        raise ArgumentError('grid must map names to lists of values, as in {"seed": range(10)}')
    if executor is not None and not hasattr(executor, "submit"):
        raise ArgumentError("executor must be a concurrent.futures.Executor; for Dask, client.get_executor()")
    if executor is not None and timeout is not None:
        raise ArgumentError("an executor cannot stop a trial that runs; leave out executor, or timeout")
    seconds = math.inf if timeout is None else as_positive("timeout", timeout)
    calls = [_Call(function, dict(zip(grid, values, strict=True))) for values in product(*grid.values())]
    outcomes = in_processes(calls, processors(), seconds) if executor is None else _on(executor, calls)
    return [Trial(call.settings, o.result, o.error) for call, o in zip(calls, outcomes, strict=True)]


@dataclass(eq=False)
class _Call:
    """Dask would take some keywords, and tuples and dictionaries among the arguments, as its own."""

    function: Callable[..., Any]
    settings: dict[str, Any]
    # Dask runs calls that look alike only once.
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self) -> Outcome:
        return outcome_of(partial(self.function, **self.settings))


def _on(executor: Executor, calls: Sequence[_Call]) -> list[Outcome]:
    """A worker that dies fails the trials around its own too, so each that was lost runs again, alone."""
    outcomes = _submitted(executor, calls)
    if any(isinstance(outcome, BrokenProcessPool) for outcome in outcomes):
        warnings.warn(
            "a process died and broke the executor; the trials that are left run one by one in new processes",
            stacklevel=3,
        )
    for index, (call, outcome) in enumerate(zip(calls, outcomes, strict=True)):
        if isinstance(outcome, BrokenProcessPool):
            outcomes[index] = in_processes([call], 1)[0]
        elif type(outcome).__name__ == "KilledWorker":  # Dask's
            outcomes[index] = _submitted(executor, [replace(call, token=uuid.uuid4().hex)])[0]
    return [outcome if isinstance(outcome, Outcome) else Outcome(error=outcome) for outcome in outcomes]


def _submitted(executor: Executor, calls: Sequence[_Call]) -> list[Outcome | BaseException]:
    """An exception here is the executor's, and not the trial's."""
    futures: list[Future[Outcome]] = []
    try:
        for call in calls:
            try:
                futures.append(executor.submit(call))
            except Exception as error:
                futures.append(Future())
                futures[-1].set_exception(error)
        return [_awaited(future) for future in futures]
    except BaseException:
        for future in futures:
            future.cancel()
        raise


def _awaited(future: Future[Outcome]) -> Outcome | BaseException:
    try:
        return future.result()
    except Exception as error:
        return error
