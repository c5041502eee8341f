"""What `identify` returns with `full_output`."""

import textwrap
from dataclasses import dataclass

from tubegen.files.signal_log import Signals
from tubegen.identification.findings import Misses, OutputFit, Trace
from tubegen.identification.roles import Roles
from tubegen.identification.summary import fit_lines, miss_statement
from tubegen.loops.plant import Plant


@dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """A plant, and what there is to know before trusting it. Print it to read that."""

    plant: Plant
    ranges: dict[str, tuple[float, float]]  # of each signal in the log
    fits: dict[str, OutputFit]
    misses: Misses
    warnings: list[str]
    notes: list[str]
    signals: Signals  # the inputs, the outputs, and then the measured disturbances
    roles: Roles
    margin: float  # of the noise set
    trace: Trace

    def __str__(self) -> str:
        tables = [line for name, fit in self.fits.items() for line in fit_lines(name, fit)]
        texts = [miss_statement(self.misses), *self.notes, *(f"Warning: {text}." for text in self.warnings)]
        return "\n".join([f"Read {self.signals}", *tables, *(textwrap.fill(text, 100) for text in texts)])

    def __repr__(self) -> str:
        return f"<Identification of {', '.join(self.plant.outputs)}>"
