"""The arguments of `Plant`, from the ways in which users state them."""

from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_array, as_floats, as_pair, frozen, is_named
from tubegen.errors import ArgumentError
from tubegen.loops import systems
from tubegen.loops.noise_sets import as_noise_set, side_by_side
from tubegen.names import checked_names, require_name
from tubegen.problem.replay import as_runs
from tubegen.problem.signals import as_finite, as_rows
from tubegen.sets.polytope import Polytope

_LETTERS = {"inputs": "u", "outputs": "y", "measured": "d"}


def signal_names(argument: str, names: Iterable[str] | None, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{_LETTERS[argument]}{index + 1}" for index in range(count))
    kind = "measured disturbance" if argument == "measured" else argument[:-1]
    return checked_names(argument, kind, listed_names(argument, names), count)


def listed_names(argument: str, given: Any) -> list[str]:
    """One name, or several in order."""
    if given is None:
        return []
    is_ordered = isinstance(given, Iterable) and not isinstance(given, str | set | frozenset | Mapping)
    listed = list(given) if is_ordered else [given]
    if not all(isinstance(name, str) for name in listed):
        raise ArgumentError(f"{argument} must be a name or a list of names; got {given!r:.80}")
    return [str(name) for name in listed]


def chosen_names(argument: str, given: Iterable[str] | None, names: Sequence[str]) -> tuple[str, ...]:
    listed = listed_names(argument, list(given) if isinstance(given, Set) else given)
    for name in listed:
        require_name(argument, name, names)
    return tuple(name for name in names if name in listed)


def as_residuals(residuals: Any, names: Sequence[str]) -> tuple[Array, ...]:
    return as_runs("residuals", residuals, len(names), lambda name, run: as_rows(name, run, names))


def as_operating_point(value: Any, inputs: Sequence[str], outputs: Sequence[str]) -> tuple[Array, Array]:
    """From the pair of inputs and outputs, or from values by name."""
    if is_named(value):
        value = np.split(as_finite("operating_point", value, [*inputs, *outputs], 0.0), [len(inputs)])
    u0, y0 = (0.0, 0.0) if value is None else as_pair("operating_point", value, "(inputs, outputs)")
    return (
        frozen(as_finite("operating_point[0]", u0, inputs, 0.0)),
        frozen(as_finite("operating_point[1]", y0, outputs, 0.0)),
    )


def as_rows_over_states(name: str, value: ArrayLike, states: int) -> Array:
    meaning = "a row for each output and a column for each state"
    return frozen(as_array(name, value, (None, states), meaning))


def as_columns(name: str, value: ArrayLike, states: int, kind: str) -> Array:
    meaning = f"a row for each state and a column for each {kind}"
    return frozen(as_array(name, value, (states, None), meaning))


def system_arguments(
    system: Any, sampling_time: float | None, delays: ArrayLike | None, others: dict[str, Any]
) -> dict[str, Any]:
    """For `Plant.from_system`."""
    outputs, columns = systems.system_shape(system)
    for key in others.keys() & {"A", "B", "C", "Bd"}:
        raise ArgumentError(f"{key} comes from the system; name its disturbance inputs in measured instead")
    own_inputs, own_outputs = systems.system_labels(system)
    loads = listed_names("measured", others.get("measured"))
    names = _system_inputs(others.get("inputs"), own_inputs, loads, columns)
    given_outputs = others.get("outputs")
    output_names = signal_names("outputs", own_outputs if given_outputs is None else given_outputs, outputs)
    model = systems.realise_system(system, sampling_time, delays, names, output_names)
    padded = {
        key: _over_delay_lines(key, others[key], len(getattr(system, "A", ())), len(model.A))
        for key in others.keys() & {"process_noise", "L"}
    }
    return others | padded | realised_arguments(model, names, loads) | {"outputs": output_names}


def realised_arguments(
    model: systems.Realisation, columns: Sequence[str], measured: Sequence[str]
) -> dict[str, Any]:
    """Those of `Plant`, for a model whose `columns` are its inputs and its measured disturbances."""
    inputs = [name for name in columns if name not in measured]
    B, Bd = (model.B[:, [columns.index(name) for name in names]] for names in (inputs, measured))
    model_part = {"A": model.A, "B": B, "C": model.C, "Bd": Bd, "sampling_time": model.sampling_time}
    return model_part | {"inputs": inputs, "measured": measured}


def _system_inputs(
    given: Iterable[str] | None, own: Sequence[str] | None, measured: Sequence[str], count: int
) -> tuple[str, ...]:
    """The names of all of a system's inputs. Measured disturbances that are not among them are the last."""
    names = own if given is None else listed_names("inputs", given)
    if names is None:
        names = signal_names("inputs", None, count)
        names = names if set(measured) <= set(names) else names[: max(count - len(measured), 0)]
    if len(names) < count:
        names = [*names, *measured]
    for name in measured:
        require_name("measured", name, names)
    return signal_names("inputs", names, count)


def _over_delay_lines(key: str, value: Any, own: int, states: int) -> Any:
    """An argument over a system's own states, with zeros for those that its dead times have added."""
    if value is None or not 0 < own < states:
        return value
    if key == "L":
        gain = as_floats("L", value)
        gain = gain.reshape(own, 1) if gain.size == own else gain
        return np.pad(gain, [(0, states - own), (0, 0)]) if gain.shape[:-1] == (own,) else value
    noise = as_noise_set(key, value, [f"x{i + 1}" for i in range(own)])
    return noise and side_by_side(noise, Polytope.box(*np.zeros((2, states - own))))
