"""What a command found, for people and for programs."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tubegen.arrays import as_json


@dataclass(frozen=True)
class Outcome:
    data: Mapping[str, Any]
    text: str
    ok: bool = True

    def followed_by(self, other: "Outcome") -> "Outcome":
        return Outcome({**self.data, **other.data}, f"{self.text}\n\n{other.text}", self.ok and other.ok)

    def as_json(self) -> str:
        return json.dumps(as_json({"ok": self.ok, **self.data}, lambda _: None), indent=1, default=str)
