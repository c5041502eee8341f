"""The names of states, actions and signals."""

import difflib
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence, Set

from tubegen.errors import ArgumentError

# What other tools call our keys.
_SYNONYMS = {
    "horizon": ("N", "Np", "n_horizon", "prediction_horizon"),
    "sampling_time": ("dt", "Ts", "t_step", "sample_time", "time_step"),
    "action_names": ("input_names", "control_names"),
    "inputs": ("input_names", "action_names"),
    "outputs": ("output_names",),
    "dead_time": ("delay", "delays"),
    "delays": ("dead_time",),
    "lower": ("min", "lb"),
    "upper": ("max", "ub"),
}
# What other tools have and we state otherwise. Each holds where the first word is a key.
_INSTEAD = (
    ("horizon", ("control_horizon", "Nc", "Nu"), "each step of the horizon has its own action, so remove it"),
    ("horizon", ("x0", "initial_state"), "the controller is given its state at each step, so remove it"),
    (
        "H",
        ("output_names", "outputs"),
        "a problem has states and no outputs, so remove it, or state a loop around a plant with outputs",
    ),
    ("H", ("Q", "R"), "give one weight H, with Q and then R on its diagonal"),
    ("plant", ("output_names", "input_names"), "name the signals in the plant, as its inputs and outputs"),
    ("limits", ("output_limits", "input_limits", "move_limits"), "in a file, give them by name in [limits]"),
)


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
        meant = _misspelt(str(name), names)
        listed = f"use names from: {', '.join(names)}" if names else "leave it out, since there is none"
        raise ArgumentError(
            f"{place} has the unknown name {name!r:.80}; {f'write {meant!r}' if meant else listed}"
        )


def fix_for_key(key: str, known: Collection[str], given: Collection[str] = ()) -> str:
    """What to do about a key or an argument that is not `known`. None that is `given` can be meant."""
    for marker, keys, fix in _INSTEAD:
        if marker in known and key in keys:
            return fix
    meant = next((name for name in known if key in _SYNONYMS.get(name, ())), None) or _misspelt(key, known)
    if meant is None:
        return f"remove it, or use one of: {', '.join(known)}"
    return f"remove it, since {meant!r} is given" if meant in given else f"write {meant!r}"


def _misspelt(name: str, known: Collection[str]) -> str | None:
    """The one name that differs by a slip of the keys. Another word or number makes it another thing."""

    def words(text: str) -> list[str]:
        return re.findall(r"\d+|[^\W\d_]+", text[:200].lower())

    def is_slip(typed: str, word: str) -> bool:
        if typed == word or word.isdigit() or abs(len(typed) - len(word)) > 1 or len(word) < 3:
            return typed == word
        return sorted(typed) == sorted(word) or difflib.SequenceMatcher(None, typed, word).ratio() >= 0.8

    typed = words(name)
    close = [each for each in known if "".join(words(each)) == "".join(typed)] or [
        each for each in known if len(words(each)) == len(typed) and all(map(is_slip, typed, words(each)))
    ]
    return close[0] if len(close) == 1 else None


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
