"""A library that the Arduino IDE installs from a zip file."""

import warnings
from pathlib import Path

import numpy as np

from tubegen.arrays import Array
from tubegen.compiler.constant_tables import stated_bounds
from tubegen.compiler.project import project_of
from tubegen.runtime.solution import STATUSES
from tubegen.targets.archive import encoded, write_archive
from tubegen.targets.boards import BOARDS, fitting_boards, needs, require_room
from tubegen.targets.library import Library

# The IDE takes a library's name of up to 63 characters.
_LONGEST_STEM = 53


def write_arduino(library: Library, path: Path, board: str | None) -> list[str]:
    fitting, is_single = fitting_boards(library), library.build.precision.is_single
    if board:
        require_room(library, board)
    elif is_single and not any(BOARDS[name].is_avr for name in fitting):
        warnings.warn(
            f"{library.name} is too large for every AVR board; name the board that you have", stacklevel=4
        )
    is_avr = BOARDS[board].is_avr if board else is_single
    notes = [
        f"On {'an AVR' if is_avr else 'a 32-bit board'} it needs about {needs(library, is_avr)}.",
        f"Large enough: {', '.join(fitting) or 'none'}.",
        f"Too small: {', '.join(name for name in BOARDS if name not in fitting) or 'none'}.",
    ]
    # The suffix keeps it from being a keyword.
    stem = "".join(word[:1].upper() + word[1:] for word in library.name.split("_"))
    class_name = f"{stem[:_LONGEST_STEM]}Controller"
    templates = {name: name for name in ("library.properties", "README.md")}
    templates |= {f"src/{class_name}.{kind}": f"Controller.{kind}" for kind in ("h", "cpp")}
    self_test = project_of(library.build, library.sources).self_test
    examples = ["Heater", "SelfTest"] if self_test.cases else ["Heater"]
    files = library.filled(
        "arduino",
        templates | {f"examples/{name}/{name}.ino": f"{name}.ino" for name in examples},
        class_name=class_name,
        notes=notes,
        signals=library.signals,
        texts=library.signals | {"status": [status.value for status in STATUSES]},
        power_range=_power_range(library),
        **self_test._asdict(),
    )
    # Off the include path, where a controller named `wire` or `servo` would hide another library's header.
    files |= {f"src/library/{name}": text for name, text in library.sources.items()}
    write_archive(path, encoded(files, f"{class_name}/"))
    return notes


def _power_range(library: Library) -> tuple[Array, Array]:
    """The inputs' limits. Without a range, a command is a percentage."""
    problem, loop = library.build.source.problem, library.build.source.loop
    lower, upper = loop.input_limits if loop else np.array(stated_bounds(problem))[:, len(problem.A) :]
    has_range = np.isfinite(upper - lower) & (upper > lower)
    return np.where(has_range, lower, 0.0), np.where(has_range, upper, 100.0)
