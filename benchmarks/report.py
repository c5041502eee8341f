"""What a section is given and what it returns, and where that goes on the page."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count, takewhile
from time import perf_counter
from typing import Literal

import numpy as np
from matplotlib.figure import Figure

from tubegen.arrays import Array
from tubegen.bench.tables import figure, table

_LEAST_SECONDS = 4.0


@dataclass(frozen=True)
class Effort:
    quick: bool

    @property
    def steps(self) -> int:
        return 100 if self.quick else 600

    @property
    def passes(self) -> int:
        return 2 if self.quick else 15

    def rounds(self, least: int) -> Iterator[int]:
        """More than `least` if they are short, since a neighbour's burst of work could cover them all."""
        deadline = perf_counter() + (0 if self.quick else _LEAST_SECONDS)
        return takewhile(lambda done: done < least or perf_counter() < deadline, count())


@dataclass(frozen=True)
class Target:
    work: str
    side: Literal["at least", "at most"]
    limit: float
    measured: float

    @property
    def verdict(self) -> str:
        if np.isnan(self.measured):
            return "not measured"
        met = self.measured >= self.limit if self.side == "at least" else self.measured <= self.limit
        return "met" if met else "missed"


@dataclass(frozen=True)
class Report:
    """`times` has the tables behind the ratios. They are printed, and left off the page."""

    tables: list[str]
    targets: list[Target] = field(default_factory=list)
    plot: Figure | None = None
    times: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        return "\n\n".join([*self.tables, *([target_table(self.targets)] if self.targets else [])])


def target_table(targets: Iterable[Target]) -> str:
    rows = [[t.work, f"{t.side} {t.limit:g}", figure(t.measured), t.verdict] for t in targets]
    return table(("Ratio", "Target", "Measured", "Verdict"), rows)


def best_of(passes: int, *contenders: Callable[[], Array | float]) -> list[Array]:
    """Runs the contenders in turn. Each returns seconds, and each entry keeps its least."""
    rounds = [[contender() for contender in contenders] for _ in range(passes)]
    return [np.min(times, axis=0) for times in zip(*rounds, strict=True)]


def require(condition: bool, failure: str) -> None:
    """A time for a wrong answer is worth nothing, so the run ends."""
    if not condition:
        raise SystemExit(f"benchmark failed: {failure}")


def filled(page: str, blocks: Mapping[str, str]) -> str:
    """The page with each block between its two markers, and the rest as it was."""
    for name, text in blocks.items():
        start, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
        found = re.search(f"{re.escape(start)}(.*?){re.escape(end)}", page, flags=re.DOTALL)
        require(found is not None, f"the page needs the lines {start} and {end}")
        page = f"{page[: found.start(1)]}\n\n{text}\n\n{page[found.end(1) :]}"
    return page
