"""One function over a grid of seeds and settings, in parallel."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import product
from typing import Any

from tubegen.errors import ArgumentError


@dataclass(frozen=True)
class Trial:
    """One call of a sweep. It has a `result` or an `error`, so that one failure loses no other's work."""

    settings: dict[str, Any]
    result: Any
    error: BaseException | None


def sweep(
    function: Callable[..., Any], grid: Mapping[str, Iterable[Any]], executor: Executor | None = None
) -> list[Trial]:
    """Call `function(**settings)` for every combination in `grid`, by default in local processes."""
    if not callable(function):
        raise ArgumentError("function must be callable")
    if not isinstance(grid, Mapping) or any(
        isinstance(v, str) or not isinstance(v, Iterable) for v in grid.values()
    ):
        raise ArgumentError('grid must map names to lists of values, as in {"seed": range(10)}')
    if executor is not None and not hasattr(executor, "submit"):
        raise ArgumentError("executor must be a concurrent.futures.Executor; for Dask, client.get_executor()")
    combinations = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    with ProcessPoolExecutor() if executor is None else nullcontext(executor) as pool:
        # Dask would take some keywords, and tuples and dictionaries among the arguments, as its own.
        futures = [pool.submit(_Call(function, settings)) for settings in combinations]
        try:
            errors = [future.exception() for future in futures]
        except BaseException:
            for future in futures:
                future.cancel()
            raise
    return [
        Trial(settings, None if error else future.result(), error)
        for settings, future, error in zip(combinations, futures, errors, strict=True)
    ]


@dataclass(eq=False)
class _Call:
    function: Callable[..., Any]
    settings: dict[str, Any]

    def __call__(self) -> Any:
        return self.function(**self.settings)
