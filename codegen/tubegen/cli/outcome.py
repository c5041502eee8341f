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

    def as_json(self) -> str:
        return json.dumps(as_json({"ok": self.ok, **self.data}, lambda _: None), indent=1, default=str)
