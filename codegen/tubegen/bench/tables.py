"""Results as records and as Markdown tables, which also read well in a terminal."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from tubegen.bench.contest import Entry, Timing

SOLVER_HEADER = ("Solver", "Form", "QPs", "Mean", "Median", "Worst", "From Python", "Ratio", "Gap")


def figure(value: float) -> str:
    """Three digits, which is more than a timing can promise."""
    if not math.isfinite(value):
        return "-"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:#.3g}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [[_cell(value) for value in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def solver_records(ours: Timing, entries: Mapping[str, Entry]) -> dict[str, dict[str, Any]]:
    records = {"tubegen": _times(ours)}
    for name, entry in entries.items():
        checks = ("form", "ratio", "gap", "agrees", "unsolved")
        records[name] = _times(entry.theirs) | {check: getattr(entry, check) for check in checks}
    return records


def solver_rows(records: Mapping[str, Mapping[str, Any]]) -> list[list[object]]:
    """The rows under `SOLVER_HEADER`, in microseconds."""
    rows = []
    for name, record in records.items():
        times = [1e6 * record[f"{kind}_seconds"] for kind in ("mean", "median", "worst", "python")]
        verdict = ["", ""] if name == "tubegen" else [_ratio(record), f"{record['gap']:.0e}"]
        rows.append([name, record.get("form", ""), record["steps"], *times, *verdict])
    return rows


def _times(timing: Timing) -> dict[str, Any]:
    return {
        "steps": len(timing),
        "mean_seconds": float(timing.in_c.mean()),
        "median_seconds": float(np.median(timing.in_c)),
        "worst_seconds": float(timing.in_c.max()),
        "python_seconds": float(timing.from_python.mean()),
    }


def _ratio(record: Mapping[str, Any]) -> object:
    if not record["agrees"]:
        return "disagrees"
    return f"{record['unsolved']} unsolved" if record["unsolved"] else record["ratio"]


def _cell(value: object) -> str:
    if isinstance(value, float):
        return figure(value)
    return f"{value:,}" if isinstance(value, int) else str(value)
