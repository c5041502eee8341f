"""The names of states, actions and signals."""

import difflib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Set

from tubegen.errors import ArgumentError


def default_names(kind: str, count: int) -> tuple[str, ...]:
    return tuple(f"{kind}[{i}]" for i in range(count))


def shown(name: str) -> str:
    """A constraint's name may hold control characters."""
    return name if name.isprintable() else repr(name)


def as_names(
    state_names: Iterable[str] | None, action_names: Iterable[str] | None, states: int, actions: int
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    both = _or_default("state", state_names, states), _or_default("action", action_names, actions)
    require_distinct(both[0] + both[1], "states or actions")
    return both


def require_name(place: str, name: str, names: Sequence[str]) -> None:
    if name not in names:
        lowered = {known.lower(): known for known in names}
        close = difflib.get_close_matches(str(name).lower(), lowered, n=1)
        fix = f"write {lowered[close[0]]!r}" if close else f"use names from: {', '.join(names)}"
        raise ArgumentError(f"{place} has the unknown name {name!r}; {fix}")


def _or_default(kind: str, names: Iterable[str] | None, count: int) -> tuple[str, ...]:
    return default_names(kind, count) if names is None else checked_names(f"{kind}_names", kind, names, count)


def checked_names(argument: str, kind: str, names: Iterable[str], count: int) -> tuple[str, ...]:
    is_list = isinstance(names, Iterable) and not isinstance(names, str | Set | Mapping)
    listed = tuple(names) if is_list else ()
    if len(listed) != count or not all(isinstance(name, str) for name in listed):
        raise ArgumentError(
            f"{argument} must be a list of {count} strings, one for each {kind}; got {names!r:.80}"
        )
    for name in listed:
        if not name or name != name.strip() or not name.isprintable():
            raise ArgumentError(
                f"{argument} has {name!r:.80}; give printable text with no space at either end"
            )
    return tuple(map(str, listed))


def require_distinct(names: Sequence[str], kind: str = "signals") -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ArgumentError(f"{name!r} names {count} {kind}; give each a name of its own")
