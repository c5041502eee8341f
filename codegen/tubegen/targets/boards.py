"""Whether a controller fits an Arduino, judged without its compiler."""

import re
from typing import NamedTuple

from tubegen.compiler.project import footprint_of, workspace_bytes
from tubegen.errors import ArgumentError
from tubegen.targets.library import Library


class Memory(NamedTuple):
    """In bytes."""

    flash: int
    ram: int

    def __str__(self) -> str:
        return f"{self.flash:,} bytes of flash and {self.ram:,} of RAM"


class Board(NamedTuple):
    """`room` is what a sketch may use."""

    room: Memory
    is_avr: bool


BOARDS = {
    "uno": Board(Memory(32_256, 2_048), True),
    "nano": Board(Memory(30_720, 2_048), True),
    "leonardo": Board(Memory(28_672, 2_560), True),
    "mega": Board(Memory(253_952, 8_192), True),
    "uno-r4": Board(Memory(262_144, 32_768), False),
    "zero": Board(Memory(262_144, 32_768), False),
    "due": Board(Memory(524_288, 98_304), False),
}
# With the example sketch. Those for AVR are a little above what avr-gcc 5.4 gave; the others are guesses.
_AVR_BASE, _OTHER_BASE = Memory(33_000, 750), Memory(80_000, 6_000)
_BYTES_PER_OPERATION, _LOOP_CODE = 20, 12_000
# An AVR's pointers reach the first 64 kB of flash, and no one table may have more than half of that.
_MOST_AVR_TABLES = 2**15


def needs(library: Library, is_avr: bool) -> Memory:
    operations = len(re.findall(r" [-+*=] ", library.sources["internal/kernels.h"]))
    flash = (
        _BYTES_PER_OPERATION * operations + _LOOP_CODE * bool(library.build.closed) + _table_bytes(library)
    )
    if is_avr:
        base, ram = _AVR_BASE, workspace_bytes(library.name, library.sources, True) + _avr_stack(library)
    else:
        footprint = footprint_of(library.build, library.sources)
        base, ram = _OTHER_BASE, footprint.workspace + footprint.solve_stack
    return Memory(base.flash + flash, base.ram + ram)


def fitting_boards(library: Library) -> list[str]:
    needed = {is_avr: needs(library, is_avr) for is_avr in (True, False)}
    suits_avr = library.build.precision.is_single and _table_bytes(library) < _MOST_AVR_TABLES
    return [
        name
        for name, (room, is_avr) in BOARDS.items()
        if (suits_avr or not is_avr) and needed[is_avr].flash <= room.flash and needed[is_avr].ram <= room.ram
    ]


def require_room(library: Library, board: str) -> None:
    (room, is_avr), fitting = BOARDS[board], fitting_boards(library)
    if is_avr and not library.build.precision.is_single:
        raise ArgumentError(f"the board {board} has no double precision; leave out precision")
    if board not in fitting:
        others = f", or take one of: {', '.join(fitting)}" if fitting else ""
        raise ArgumentError(
            f"the board {board} is too small: {library.name} needs about {needs(library, is_avr)}, and it "
            f"has {room}. Shorten the horizon, lengthen the sampling time or drop a limit{others}"
        )


def _avr_stack(library: Library) -> int:
    """Beyond the base: a few stages, the terminal set's features, and a change of a loop's limits."""
    lengths, inputs = library.build.lengths, library.build.source.problem.B.shape[1]
    changing_limits = 4 * lengths.NC * (inputs + 3) + 50 * inputs if library.build.closed else 0
    features = library.build.factors.feature_columns.shape[1] if library.build.factors else 0
    return 32 * lengths.NZ_STORED + 4 * features + changing_limits


def _table_bytes(library: Library) -> int:
    tables = re.findall(r"(?s)static const FLASH_TABLE [^=]*=(.*?);", "".join(library.sources.values()))
    numbers = len(re.findall(r"[\w.]\s*[,}]", "".join(tables)))
    return numbers * (4 if library.build.precision.is_single else 8)
