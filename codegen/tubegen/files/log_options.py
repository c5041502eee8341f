"""What a user can settle where a log leaves it open."""

from collections.abc import Mapping
from dataclasses import dataclass

from tubegen.arrays import as_choice, as_positive
from tubegen.errors import ArgumentError


@dataclass(frozen=True)
class LogOptions:
    columns: Mapping[str, str] | None = None
    time_column: str | None = None
    time_step: float | None = None
    episode_column: str | None = None
    blank_rows: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for name, choices in (("blank_rows", ("gap", "skip")), ("decimal", (".", ","))):
            if getattr(self, name) is not None:
                as_choice(name, getattr(self, name), choices)
        if self.time_step is not None:
            as_positive("time_step", self.time_step)
        if not isinstance(self.columns or {}, Mapping):
            raise ArgumentError('columns must map names to headers, as in {"position": "x1"}')
        for title in (self.time_column or "", self.episode_column or "", *(self.columns or {}).values()):
            if not isinstance(title, str):
                raise ArgumentError(f"a column is given by its header, as text; got {title!r:.80}")
