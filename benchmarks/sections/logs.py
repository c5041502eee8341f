"""Reading a log of a million rows, against `pandas.read_csv`."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from time import process_time

import numpy as np

import tubegen
from isolation import isolated, peak_megabytes
from report import Effort, Report, require
from tubegen.bench.tables import table

_CART = Path(__file__).parents[2] / "examples" / "cart.toml"
_SIGNALS = ["position", "speed", "force"]


def measure(effort: Effort) -> Report:
    count, rows = 10**5 if effort.quick else 10**6, []
    with tempfile.TemporaryDirectory() as folder:
        for name, path, options in _written(Path(folder), count):
            passes = [
                [*isolated(_tubegen, path), *isolated(_pandas, path, options)]
                for _ in range(1 if effort.quick else 3)
            ]
            ours, our_memory, our_sum, theirs, their_memory, their_sum = np.min(passes, axis=0)
            require(abs(our_sum - their_sum) < 1e-6, f"the two read other numbers from {name}")
            rows.append(
                (name, path.stat().st_size / 1e6, ours, theirs, ours / theirs, our_memory, their_memory)
            )
    header = ("Log", "File, MB", "tubegen, s", "pandas, s", "Ratio", "tubegen, MB", "pandas, MB")
    return Report([table(header, rows)])


def _written(folder: Path, count: int) -> Iterator[tuple[str, Path, dict[str, object]]]:
    """Each log, and what pandas must be told to read it."""
    import pandas as pd

    full = pd.DataFrame(np.random.default_rng(0).normal(size=(count, 3)), columns=_SIGNALS)
    full.insert(0, "time", np.arange(count) / 10)
    short = full.round(5)
    stamped = short.assign(time=pd.Timestamp("2030-01-31") + pd.to_timedelta(100 * np.arange(count), "ms"))
    german = {"sep": ";", "decimal": ","}
    for name, frame, writing, reading in (
        ("Five decimals", short, {}, {}),
        ("All digits", full, {}, {"float_precision": "round_trip"}),
        ("Decimal commas", short, german, german),
        ("ISO stamps", stamped, {}, {"parse_dates": ["time"]}),
    ):
        frame.to_csv(folder / "log.csv", index=False, **writing)
        yield name, folder / "log.csv", reading


def _tubegen(path: Path) -> Iterator[float]:
    problem, read = tubegen.Problem.from_file(_CART), tubegen.read_log
    yield from _measured(lambda: read(path, problem).next_states[:, 0].sum())


def _pandas(path: Path, options: dict[str, object]) -> Iterator[float]:
    import pandas as pd

    yield from _measured(lambda: pd.read_csv(path, **options)["position"][1:].sum())


def _measured(read: Callable[[], float]) -> tuple[float, float, float]:
    start, result = process_time(), read()
    return process_time() - start, peak_megabytes(), result
