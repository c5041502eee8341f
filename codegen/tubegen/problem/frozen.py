"""Objects whose checked arguments become read-only attributes."""

from collections.abc import Mapping
from inspect import signature
from typing import Any

from tubegen.errors import ArgumentError


class ReadOnly:
    _is_sealed = False

    def _seal(self) -> None:
        self._is_sealed = True

    def _arguments(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """The constructor's arguments at their present values, or as changed."""
        names = list(signature(type(self)).parameters)
        for name in changes.keys() - names:
            raise ArgumentError(
                f"{name} is not an argument of {type(self).__name__}; use one of: {', '.join(names)}"
            )
        return {name: changes.get(name, getattr(self, name)) for name in names}

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_sealed:
            raise AttributeError(f"a {type(self).__name__} is read-only; make a new one to change {name}")
        super().__setattr__(name, value)
