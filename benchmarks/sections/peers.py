"""Warm solves against the other QP solvers, as `tubegen bench` times them."""

import tubegen
from loops import PROBLEMS, closed_loop
from report import Effort, Report
from tubegen.bench import peers
from tubegen.bench.contest import compare
from tubegen.bench.tables import SOLVER_HEADER, solver_records, solver_rows, table


def measure(effort: Effort) -> Report:
    absent = [name for name in peers.NAMES if not peers.is_installed(name)]
    names, rows, ratios = [name for name in peers.NAMES if name not in ("DAQP", *absent)], [], []
    for name in ("linear", "masses6") if effort.quick else PROBLEMS:
        mpc = tubegen.compile(PROBLEMS[name]())
        loop = closed_loop(mpc, effort.steps).without_slack(mpc)
        records = solver_records(*compare(mpc, loop, names, *((1, 0.05) if effort.quick else (3, 0.3))))
        rows += [[name, *row] for row in solver_rows({peer: records[peer] for peer in names})]
        ratios.append(
            [name, *(row[1 + SOLVER_HEADER.index("Ratio")] for row in rows[len(rows) - len(names) :])]
        )
    notes = [f"Not installed: {', '.join(absent)}."] if absent else []
    return Report(
        [table(("Problem", *names), ratios), *notes], times=[table(("Problem", *SOLVER_HEADER), rows)]
    )
