"""Continuous models, and the state-space objects of python-control and SciPy."""

import math
import warnings
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from tubegen import limits
from tubegen.arrays import Array, as_array, as_positive
from tubegen.errors import ArgumentError


def as_state_matrix(A: ArrayLike) -> Array:
    states = len(as_array("A", A, (None, None), "a row and column for each state"))
    limits.require_at_most("states", states)
    return as_array("A", A, (states, states), "a row and column for each state")


def zero_order_hold(A: ArrayLike, B: ArrayLike, b: ArrayLike | None, sampling_time: Any) -> dict[str, Array]:
    """The exact steps of `ds/dt = A s + B a + b` under an action that is held between samples."""
    step, A = continuous_step(sampling_time), as_state_matrix(A)
    states = len(A)
    inputs = as_array("B", B, (states, None), "a row for each state and a column for each action")
    limits.require_at_most("actions", inputs.shape[1])
    rates = np.column_stack(
        [A, inputs, np.zeros(states) if b is None else as_array("b", b, (states,), "an entry for each state")]
    )
    with np.errstate(all="ignore"):
        held = scipy.linalg.expm(step * np.pad(rates, [(0, inputs.shape[1] + 1), (0, 0)]))[:states]
    if not np.isfinite(held).all():
        raise ArgumentError(f"the model overflows within sampling_time {step:g}; check its unit, and A")
    return {"A": held[:, :states], "B": held[:, states:-1], "b": held[:, -1]}


def model_arguments(model: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `Problem`, from a state-space object and those that the user gave."""
    if not all(hasattr(model, field) for field in ("A", "B", "dt")):
        raise ArgumentError(
            f"model must be a state-space object; got {type(model).__name__}. Convert it with control.ss "
            "or to_ss, to states that you can measure"
        )
    for key in given.keys() & {"A", "B"}:
        raise ArgumentError(f"{key} comes from the model; leave it out")
    arguments = {"A": model.A, "B": model.B, **_labels(model), **given}
    step = given.get("sampling_time")
    if is_continuous(model):
        return arguments | zero_order_hold(model.A, model.B, given.get("b"), step)
    if np.any(getattr(model, "D", 0)):
        warnings.warn(
            "the model is discrete and its D is not zero. If it was sampled by tustin (bilinear), foh or "
            "backward_diff, its states mix yours with the action, and the constraints would bound those. "
            "Give the continuous model and sampling_time, or set D to zero if the states are your own",
            stacklevel=3,
        )
    if model.dt is True:
        return arguments
    return arguments | {"sampling_time": discrete_step(model, step)}


def is_continuous(model: Any) -> bool:
    # SciPy marks a continuous model with dt=None. To python-control, that leaves the question open.
    if model.dt is None and hasattr(model, "state_labels"):
        raise ArgumentError("the model has dt=None; set dt=0 if it is continuous, or else its sampling time")
    return not model.dt


def discrete_step(model: Any, sampling_time: Any) -> float:
    """The sampling time of a discrete model, with which a given one must agree."""
    if model.dt is True:
        return 1.0 if sampling_time is None else as_positive("sampling_time", sampling_time)
    if sampling_time is not None and not math.isclose(as_positive("sampling_time", sampling_time), model.dt):
        raise ArgumentError(
            f"sampling_time is {sampling_time}, but the model is discrete with dt={model.dt}; leave it out, "
            "or give the continuous model"
        )
    return as_positive("sampling_time", model.dt)


def own_labels(model: Any, field: str, letter: str) -> tuple[str, ...] | None:
    """python-control's names, unless they are its defaults."""
    labels = tuple(getattr(model, field, ()))
    return None if labels == tuple(f"{letter}[{i}]" for i in range(len(labels))) else labels


def _labels(model: Any) -> dict[str, list[str]]:
    fields = (("state_names", "state_labels", "x"), ("action_names", "input_labels", "u"))
    return {
        key: list(labels) for key, field, letter in fields if (labels := own_labels(model, field, letter))
    }


def continuous_step(sampling_time: float | None) -> float:
    if sampling_time is None:
        raise ArgumentError("the model is continuous; give sampling_time")
    return as_positive("sampling_time", sampling_time)
