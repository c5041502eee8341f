"""The report of an identification."""

from collections.abc import Sequence
from pathlib import Path

from tubegen.errors import ArgumentError
from tubegen.files.storage import PathName, as_path
from tubegen.identification import summary
from tubegen.identification.result import Identification
from tubegen.report import identification_pictures as pictures
from tubegen.report.canvas import as_data_address, drawing
from tubegen.report.files import write_report


def write_identification_report(path: PathName, found: Identification, *, notes: Sequence[str] = ()) -> Path:
    """Draw what `identify(..., full_output=True)` found. An earlier report is replaced, and no other file."""
    if not isinstance(found, Identification):
        raise ArgumentError(f"found must come from identify(..., full_output=True); got {found!r:.80}")
    with drawing():
        drawn = {
            draw.__name__: as_data_address(draw(found))
            for draw in (pictures.predictions, pictures.responses, pictures.residuals)
        }
    target = as_path(path)
    write_report(target, "identification.html.j2", found=found, notes=notes, pictures=drawn, summary=summary)
    return target
