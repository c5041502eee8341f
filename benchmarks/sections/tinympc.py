"""Warm solves against TinyMPC, tuned for each of several accuracies."""

from functools import partial, reduce
from importlib.util import find_spec
from itertools import chain

import tubegen
from loops import PROBLEMS, closed_loop
from report import Effort, Report
from tubegen.bench.contest import Entry, Timing, peer_pass, tubegen_pass
from tubegen.bench.tables import figure, table

_GAPS = (1e-1, 1e-2, 1e-3, 1e-4)
# The steps hold a whole period of every loop's reference, and keep the tuning short.
_STEPS, _PASSES, _MOST_MEAN_ITERATIONS = 200, 5, 500
_HEADER = ("Problem", "Asked", "Tuning", "Gap", "With rows", "Iterations", "Mean", "Worst", "Ratio")


def measure(effort: Effort) -> Report:
    if find_spec("tinympc") is None:
        return Report(["Not installed: TinyMPC."])
    import tinympc_peer  # optional

    names = ("linear", "masses6") if effort.quick else PROBLEMS
    with tinympc_peer.silenced():
        found = {name: _rows(name, effort) for name in names}
        taken_off = f"Taken off each of TinyMPC's times: {figure(1e6 * tinympc_peer.overhead())} µs."
    header = ("Problem", *(f"Gap {gap:.0e}" for gap in _GAPS), "Without terminal rows")
    summary = table(header, [[name, *_summary(*rows)] for name, rows in found.items()])
    return Report([summary], times=[table(_HEADER, chain(*found.values())), taken_off])


def _summary(ours: list[object], *theirs: list[object]) -> list[object]:
    """The ratio at each accuracy, and how far dropping the terminal rows alone moves an action."""
    ratios = [row[-1] for row in theirs if row[-1] != ""]
    return [*ratios, *["not reached"] * (len(_GAPS) - len(ratios)), ours[_HEADER.index("With rows")]]


def _rows(name: str, effort: Effort) -> list[list[object]]:
    from tinympc_peer import Tiny, TinyProblem, tuned  # optional

    whole = tubegen.compile(PROBLEMS[name]())
    loop = closed_loop(whole, min(effort.steps, _STEPS)).without_slack(whole)
    # TinyMPC has no terminal rows, so both get the QP without them.
    mpc = tubegen.compile(whole.problem.replace(terminal_set=False))
    stated, with_rows = TinyProblem(mpc), tubegen_pass(whole, loop)
    exact, tunings = mpc.solve_batch(loop.states, loop.references), {}
    for gap in _GAPS:
        found = tuned(stated, loop, exact.action, gap, _MOST_MEAN_ITERATIONS * len(loop))
        if found is None:
            break
        tunings[gap] = found

    forms = [partial(Tiny, stated, tuning) for tuning, _ in tunings.values()]
    contenders = [partial(tubegen_pass, mpc, loop), *(partial(peer_pass, form, loop) for form in forms)]
    passes = [[contender() for contender in contenders] for _ in range(min(effort.passes, _PASSES))]
    ours, *others = (reduce(Timing.best, timings) for timings in zip(*passes, strict=True))
    rows = [
        [
            name,
            "tubegen",
            "",
            "",
            _gap(ours, with_rows),
            float(exact.iterations.mean()),
            *_microseconds(ours),
            "",
        ]
    ]
    for (gap, (tuning, spent)), theirs in zip(tunings.items(), others, strict=True):
        gaps, ratio = (
            (_gap(theirs, ours), _gap(theirs, with_rows)),
            float(theirs.in_c.mean() / ours.in_c.mean()),
        )
        rows.append([name, f"{gap:.0e}", tuning, *gaps, spent / len(loop), *_microseconds(theirs), ratio])
    return rows + [[name, f"{gap:.0e}", "not reached", *[""] * 6] for gap in _GAPS[len(forms) :][:1]]


def _gap(timing: Timing, exact: Timing) -> str:
    return f"{Entry('', timing, exact).gap:.1e}"


def _microseconds(timing: Timing) -> list[float]:
    return [1e6 * float(timing.in_c.mean()), 1e6 * float(timing.in_c.max())]
