"""The largest problem that is accepted. Each size is checked before the work that grows with it."""

from tubegen.errors import ArgumentError

_MOST = {
    "states": 200,
    "actions": 200,
    "constraints": 2_000,
    "facets": 10_000,
    "vertices": 10_000,
    "entries": 2_000_000,
    "keys": 500_000,
    "lines": 5_000_000,
    "characters in a line": 16_000_000,
    "signals": 2_000,
    "residuals": 500_000,
    "tags": 100_000,
}
# The solver's factor has (horizon * actions)^2 entries.
DECISIONS = 10_000
FILE_MEGABYTES = 64
LOG_MEGABYTES = 1_000
MANIFEST_MEGABYTES = 256
# The fastest setting of zlib, which checkpoints are written with, packs no array tighter.
PACKING = 300
TERMINAL_ROWS = 1_000_000
# Of a problem file's tables and lists.
NESTING = 16


def require_at_most(kind: str, count: int) -> None:
    if count > _MOST[kind]:
        raise ArgumentError(f"{count} {kind} are too many; give at most {_MOST[kind]}")
