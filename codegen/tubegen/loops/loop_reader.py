"""Reader of the TOML problem files that state a loop."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from tubegen.arrays import within_range
from tubegen.errors import ArgumentError
from tubegen.files.storage import PathName
from tubegen.limits import require_at_most
from tubegen.loops import systems
from tubegen.loops.plant import Plant
from tubegen.loops.plant_arguments import (
    as_columns,
    as_rows_over_states,
    listed_names,
    realised_arguments,
    signal_names,
)
from tubegen.loops.settings import WEIGHTS
from tubegen.names import require_distinct, require_name
from tubegen.problem.signals import as_finite, require_each
from tubegen.problem.toml_document import check_keys, is_continuous, read_document, read_set
from tubegen.problem.toml_values import Arrays, as_limit, by_name

_REQUIRED = ("name", "horizon", "output_weights", "move_weights", "plant")
_OPTIONAL = ("format", "input_weights", "limits", "bias_rate", "discount", "tube", "learn")
_TOP_LEVEL = ("name", "horizon", *WEIGHTS, "format", "bias_rate", "discount", "tube", "learn")
_SETS = ("noise", "process_noise", "sensor_noise", "measured_set")
_SIGNALS = ("inputs", "outputs", "measured")
_COMMON = ("measured", "unmeasured", "operating_point", "residuals", "residual_margin", *_SETS)
_check_keys = partial(check_keys, top_level=_TOP_LEVEL)


@within_range()
def read_arguments(path: PathName) -> dict[str, Any]:
    """The keyword arguments of `Loop` that the file states."""
    document = read_document(path)
    if "plant" not in document and "H" in document:
        raise ArgumentError("has no [plant], and so states no loop; read it with tubegen.Problem.from_file")
    for key in document.keys() & {"sampling_time", "inputs", "outputs", *_COMMON}:
        raise ArgumentError(f"the file has the key {key!r} at its top; give it in [plant] only")
    _check_keys("the file", document, _REQUIRED, _OPTIONAL)
    document.pop("format", None)
    plant = document["plant"] = _plant(document["plant"], Path(path).parent)
    limits = _limits(document.pop("limits", {}), plant)
    return document | limits


def _plant(table: Any, folder: Path) -> Plant:
    if isinstance(table, dict) and "pairs" in table:
        _check_keys("[plant]", table, ("sampling_time", "inputs", "outputs", "pairs"), _COMMON)
    else:
        optional = ("continuous", "Bd", "L", "delays", "pairs", *_COMMON)
        _check_keys("[plant]", table, ("sampling_time", "inputs", "outputs", "A", "B", "C"), optional)
    inputs, outputs, measured = (listed_names(f"plant.{kind}", table.pop(kind, [])) for kind in _SIGNALS)
    if not (inputs and outputs):
        raise ArgumentError("plant.inputs and plant.outputs must each name at least one signal")
    require_at_most("signals", len(inputs + outputs + measured))
    require_distinct(inputs + outputs + measured)
    arrays, unmeasured = Arrays(folder, inputs + outputs + measured), table.get("unmeasured", [])
    point = table.pop("operating_point", {})
    if not isinstance(point, dict):
        raise ArgumentError("plant.operating_point must give values by name, as in { heater = 40 }")
    u0, y0, d0 = np.split(
        by_name("plant.operating_point", point, arrays.names, 0.0), np.cumsum([len(inputs), len(outputs)])
    )
    table |= {"outputs": outputs, "operating_point": (u0, y0), "measured_point": d0}
    sensors = [name for name in outputs if name not in listed_names("plant.unmeasured", unmeasured)]
    for key in table.keys() & {"noise", "sensor_noise", "measured_set"}:
        table[key] = _set(key, table[key], arrays, measured if key == "measured_set" else sensors)
    if "residuals" in table:
        table["residuals"] = _residuals(table["residuals"], arrays, sensors + measured)
    if "pairs" in table:
        if "process_noise" in table:
            raise ArgumentError("process_noise acts on states, which pairs do not have; give noise instead")
        pairs = _pairs(table.pop("pairs"))
        model = systems.realise_pairs(pairs, table.pop("sampling_time"), inputs + measured, outputs)
        return Plant(**realised_arguments(model, inputs + measured, measured), **table)
    return _from_matrices(table, arrays, inputs, measured, len(sensors))


def _from_matrices(
    table: dict[str, Any], arrays: Arrays, inputs: list[str], measured: list[str], sensors: int
) -> Plant:
    A = arrays.state_matrix(table.pop("A"))

    B = as_columns("B", arrays.matrix("B", table.pop("B"), len(inputs)), len(A), "input")
    Bd = as_columns(
        "Bd",
        arrays.matrix("Bd", table.pop("Bd", [[]] * len(A)), len(measured)),
        len(A),
        "measured disturbance",
    )
    C = as_rows_over_states("C", arrays.matrix("C", table.pop("C"), len(A)), len(A))
    if "L" in table:
        table["L"] = arrays.matrix("L", table["L"], sensors)
    if "process_noise" in table:
        table["process_noise"] = _set(
            "process_noise", table["process_noise"], arrays, [f"x{i + 1}" for i in range(len(A))]
        )
    continuous = is_continuous(table)
    if not continuous and "delays" not in table:
        return Plant(A, B, C, Bd=Bd, inputs=inputs, measured=measured, **table)
    signal_names("inputs", inputs, B.shape[1]), signal_names("measured", measured, Bd.shape[1])
    system = SimpleNamespace(A=A, B=np.hstack([B, Bd]), C=C, dt=not continuous)
    system.D = np.zeros((len(C), system.B.shape[1]))
    return Plant.from_system(system, inputs=inputs + measured, measured=measured, **table)


def _set(key: str, value: Any, arrays: Arrays, names: Sequence[str]) -> Any:
    """A table of bounds, facets or vertices. Anything else is half-widths, as `Plant` takes them."""
    if (
        names
        and isinstance(value, dict)
        and (value.keys() - names) & {"lower", "upper", "M", "m", "vertices"}
    ):
        if value.keys() == {"lower", "upper"}:
            corners = (
                arrays.vector(f"plant.{key}.{side}", value[side], names, None) for side in ("lower", "upper")
            )
            lower, upper = (as_finite(f"plant.{key}", corner, names) for corner in corners)
            require_each(f"plant.{key}.lower", names, lower, lower <= upper, "give no more than upper")
        return read_set(f"plant.{key}", value, arrays, names, _TOP_LEVEL)
    return value


def _residuals(value: Any, arrays: Arrays, names: Sequence[str]) -> Any:
    """Each run is a table of columns by name, its rows, or the name of a file with those."""
    if isinstance(value, list) and value and all(isinstance(run, str) for run in value):
        return [_residuals(run, arrays, names) for run in value]
    return arrays.matrix("plant.residuals", value, len(names))


def _pairs(tables: Any) -> list[systems.Pair]:
    if not isinstance(tables, list):
        raise ArgumentError("plant.pairs must be a list; start each pair with [[plant.pairs]]")
    for index, table in enumerate(tables):
        _check_keys(
            f"plant.pairs[{index}]", table, ("input", "output", "gain"), ("lags", "dead_time", "integrating")
        )
        if not isinstance(table.get("integrating", False), bool):
            raise ArgumentError(f"plant.pairs[{index}].integrating must be true or false")
        lags = table.get("lags", [])
        table["lags"] = tuple(lags) if isinstance(lags, list) else (lags,)
    return [systems.Pair(**table) for table in tables]


def _limits(table: Any, plant: Plant) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ArgumentError("limits must be a table, with lines like heater = { lower = 0, upper = 100 }")
    limits: dict[str, Any] = {"output_limits": {}, "input_limits": {}, "move_limits": {}}
    for name, sides in table.items():
        if name in _TOP_LEVEL and name not in plant.outputs + plant.inputs:
            _check_keys("[limits]", {name: sides}, ())
        require_name("[limits]", name, plant.outputs + plant.inputs)
        is_input = name in plant.inputs
        _check_keys(f"limits.{name}", sides, (), ("lower", "upper", *["move"] * is_input))
        numbers = {side: as_limit(f"limits.{name}.{side}", value) for side, value in sides.items()}
        limits["input_limits" if is_input else "output_limits"][name] = (
            numbers.get("lower"),
            numbers.get("upper"),
        )
        if "move" in numbers:
            limits["move_limits"][name] = numbers["move"]
    return limits
