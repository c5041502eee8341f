"""The names of states and actions."""

from collections import Counter
from collections.abc import Iterable, Mapping, Set

from tubegen.errors import ArgumentError


def default_names(kind: str, count: int) -> tuple[str, ...]:
    return tuple(f"{kind}[{i}]" for i in range(count))


def shown(name: str) -> str:
    """A constraint's name may hold control characters."""
    return name if name.isprintable() else repr(name)


def as_names(
    state_names: Iterable[str] | None, action_names: Iterable[str] | None, states: int, actions: int
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    both = _checked("state", state_names, states), _checked("action", action_names, actions)
    for name, count in Counter(both[0] + both[1]).items():
        if count > 1:
            raise ArgumentError(f"{name!r} names {count} states or actions; give each a name of its own")
    return both


def _checked(kind: str, names: Iterable[str] | None, count: int) -> tuple[str, ...]:
    if names is None:
        return default_names(kind, count)
    is_list = isinstance(names, Iterable) and not isinstance(names, str | Set | Mapping)
    listed = tuple(names) if is_list else ()
    if len(listed) != count or not all(isinstance(name, str) for name in listed):
        raise ArgumentError(
            f"{kind}_names must be a list of {count} strings, one for each {kind}; got {names!r:.80}"
        )
    for name in listed:
        if not name or name != name.strip() or not name.isprintable():
            raise ArgumentError(
                f"{kind}_names has {name!r:.80}; give printable text with no space at either end"
            )
    return tuple(map(str, listed))
