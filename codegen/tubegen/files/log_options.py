"""What a user can settle where a log leaves it open."""

from collections.abc import Mapping, Sequence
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
    resample: bool = False
    sheet: str | None = None
    value_column: str | None = None

    def __post_init__(self) -> None:
        for name, choices in (("blank_rows", ("gap", "skip")), ("decimal", (".", ","))):
            if getattr(self, name) is not None:
                as_choice(name, getattr(self, name), choices)
        if self.time_step is not None:
            as_positive("time_step", self.time_step)
        if not isinstance(self.columns or {}, Mapping):
            raise ArgumentError('columns must map names to headers, as in {"position": "x1"}')
        if self.resample not in (True, False):
            raise ArgumentError(
                f"resample must be True or False (sampling_time is the step); got {self.resample!r:.80}"
            )
        if not isinstance(self.sheet, str | None):
            raise ArgumentError(f"sheet is given by its name, as text; got {self.sheet!r:.80}")
        roles = (self.time_column or "", self.episode_column or "", self.value_column or "")
        for title in (*roles, *(self.columns or {}).values()):
            if not isinstance(title, str):
                raise ArgumentError(f"a column is given by its header, as text; got {title!r:.80}")

    def headers_of(self, names: Sequence[str]) -> list[str]:
        return [(self.columns or {}).get(name, name) for name in names]
