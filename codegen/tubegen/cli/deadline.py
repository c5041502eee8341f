"""What `check` and `bench` say of the hardest solve that a search finds."""

import textwrap
from dataclasses import asdict
from pathlib import Path

import tubegen
from tubegen.bench.tables import figure
from tubegen.bench.worst_case import worst_case
from tubegen.cli.outcome import Outcome


def deadline(given: Path, compiled: tubegen.Controller, **search: int) -> Outcome:
    """A folder is searched as it was generated, since the precision changes the iterations."""
    found = worst_case(tubegen.load(given) if given.is_dir() else compiled, **search)
    if found is None:
        return Outcome({"worst_case": None}, "Worst case: the search found no plan without slack")
    call = "step" if isinstance(compiled, tubegen.LoopController) else "solve"
    caveat = (
        f"This is a search of {found.searched:,} feasible {call}s, and no proof: others may take more. "
        "To be sure of a deadline, cap the iterations with `limit_iterations`."
    )
    lines = [
        f"Most iterations found: {found.iterations}, from a {'cold' if found.is_cold else 'warm'} start",
        f"Longest {call} found: {figure(1e6 * found.seconds)} microseconds on this machine, "
        f"in {found.precision} precision",
        textwrap.fill(caveat, 100),
    ]
    return Outcome({"worst_case": asdict(found)}, "\n".join(lines))
