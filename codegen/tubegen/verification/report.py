"""What `verify` found."""

from dataclasses import dataclass
from typing import Literal

from tubegen.errors import ArgumentError


@dataclass(frozen=True)
class Check:
    name: str
    status: Literal["passed", "warning", "failed", "skipped"]
    detail: str


@dataclass(frozen=True)
class Report:
    """The checks in order. `report["tightening"]` is one of them."""

    checks: tuple[Check, ...]

    @property
    def ok(self) -> bool:
        """Whether no check failed. A warning is not a failure."""
        return all(check.status != "failed" for check in self.checks)

    def __bool__(self) -> bool:
        return self.ok

    def __getitem__(self, name: str) -> Check:
        by_name = {check.name: check for check in self.checks}
        if name not in by_name:
            raise ArgumentError(f"there is no check named {name!r}; choose from: {', '.join(by_name)}")
        return by_name[name]

    def __str__(self) -> str:
        return "\n".join(f"{check.status:<8} {check.name:<13} {check.detail}" for check in self.checks)
