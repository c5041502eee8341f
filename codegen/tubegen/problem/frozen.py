"""Objects whose checked arguments become read-only attributes."""

from collections.abc import Collection, Mapping
from functools import wraps
from inspect import signature
from typing import Any

from tubegen.arrays import within_range
from tubegen.errors import ArgumentError
from tubegen.names import fix_for_key


class ReadOnly:
    _is_sealed = False

    def __init_subclass__(cls) -> None:
        """Python's own error for an unknown keyword has no advice, or suggests another thing."""
        if (build := vars(cls).get("__init__")) is None:
            return
        parameters = list(signature(build).parameters.values())[1:]
        if any(each.kind is each.VAR_KEYWORD for each in parameters):  # a user's subclass passes them on
            return

        @wraps(build)
        def checked(self: Any, /, *arguments: Any, **keywords: Any) -> None:
            _require_known(cls, keywords, [each.name for each in parameters])
            with within_range():
                build(self, *arguments, **keywords)

        cls.__init__ = checked  # type: ignore[assignment]

    def _seal(self) -> None:
        self._is_sealed = True

    def _arguments(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """The constructor's arguments at their present values, or as changed."""
        names = list(signature(type(self)).parameters)
        _require_known(type(self), changes, names)
        return {name: changes.get(name, getattr(self, name)) for name in names}

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_sealed:
            raise AttributeError(f"a {type(self).__name__} is read-only; make a new one to change {name}")
        super().__setattr__(name, value)


def _require_known(kind: type, given: Collection[str], names: Collection[str]) -> None:
    for name in given:
        if name not in names:
            raise ArgumentError(
                f"{name} is not an argument of {kind.__name__}; {fix_for_key(name, names, given)}"
            )
