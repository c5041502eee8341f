"""Users' linear models with dead times, as discrete and strictly proper state-space models."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tubegen import limits
from tubegen.arrays import Array, as_array, as_floats, as_number, frozen
from tubegen.errors import ArgumentError, prefixed
from tubegen.loops import hidden_modes, polynomials, realisation, sparsity
from tubegen.loops.realisation import Part
from tubegen.loops.sparsity import ROUNDING, Mask, Numbers
from tubegen.names import require_name
from tubegen.problem import models

_WHOLE_STEP = 1e-9
_SAME_ROOT = 1e-8
_MOST_INTEGRATORS = 4
# No looser: slow discrete poles leave little more than this in the sum of the coefficients.
_ROOT_AT_ONE = 4e-15


@dataclass(frozen=True, eq=False)
class Realisation:
    """`x+ = A x + B u` and `y = C x`, with `u` held for `sampling_time`."""

    A: Array
    B: Array
    C: Array
    sampling_time: float


@dataclass(frozen=True)
class Pair:
    """`gain exp(-dead_time s) / prod(lag s + 1)` from one input to one output, over `s` if integrating."""

    input: str
    output: str
    gain: float
    lags: tuple[float, ...] = ()
    dead_time: float = 0.0
    integrating: bool = False


@dataclass(frozen=True, eq=False)
class _Ratio:
    """`numerator / prod(s - pole)`, or the same in `z`."""

    numerator: Array
    poles: Numbers


@dataclass(frozen=True)
class _Frame:
    """The signals and the clock of the model that is being realised."""

    inputs: Sequence[str]
    outputs: Sequence[str]
    step: float
    continuous: bool

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.outputs), len(self.inputs)

    @property
    def rest(self) -> float:
        """An integrator's pole."""
        return 0.0 if self.continuous else 1.0

    def pair(self, i: int, j: int) -> str:
        return f"from {self.inputs[j]} to {self.outputs[i]}"


def system_shape(system: Any) -> tuple[int, int]:
    """The numbers of outputs and inputs."""
    if _has(system, "A", "B", "C", "D"):
        outputs, inputs = np.atleast_2d(system.D).shape
        return outputs, inputs
    if _has(system, "num", "den", "noutputs", "ninputs"):
        return system.noutputs, system.ninputs
    if _has(system, "num", "den"):
        return len(np.atleast_2d(system.num)), 1
    if _has(system, "gain", "zeros", "poles"):
        return len(np.atleast_2d(system.zeros)), 1
    raise ArgumentError(
        "system must be a StateSpace or TransferFunction of python-control or SciPy, or SciPy's "
        f"ZerosPolesGain; got {type(system).__name__}. Make one with control.tf or control.ss"
    )


def system_labels(system: Any) -> tuple[tuple[str, ...] | None, tuple[str, ...] | None]:
    """The system's own names for its inputs and for its outputs, where it has any."""
    return models.own_labels(system, "input_labels", "u"), models.own_labels(system, "output_labels", "y")


def realise_system(
    system: Any,
    sampling_time: float | None,
    delays: ArrayLike | None,
    inputs: Sequence[str],
    outputs: Sequence[str],
) -> Realisation:
    """A system of python-control or SciPy. `delays` are times: one in all, by input, or by pair."""
    for kind, names, count in zip(
        ("outputs", "inputs"), (outputs, inputs), system_shape(system), strict=True
    ):
        if len(names) != count:
            raise ArgumentError(
                f"{kind} has {len(names)} names, but the system has {count}; give one for each"
            )
    continuous = (system.dt is None and _is_static(system)) or models.is_continuous(system)
    step = (
        models.continuous_step(sampling_time) if continuous else models.discrete_step(system, sampling_time)
    )
    frame = _frame(inputs, outputs, step, continuous)
    times = as_floats("delays", 0.0 if delays is None else delays)
    if times.shape == (1, len(inputs)) or (times.shape == (len(inputs), 1) and len(inputs) > 1):
        times = times.ravel()
    if times.shape not in ((), frame.shape[1:], frame.shape):
        raise ArgumentError(
            f"delays has shape {times.shape}; give one number, one for each input, or shape {frame.shape}, "
            "a row for each output and a column for each input"
        )
    steps = _delay_steps(frame, np.broadcast_to(times, frame.shape))
    if _has(system, "A", "B", "C", "D"):
        return _realise_state_space(frame, system, steps)
    return _realise_ratios(frame, _read_ratios(frame, system), steps)


def realise_pairs(
    pairs: Sequence[Pair], sampling_time: float, inputs: Sequence[str], outputs: Sequence[str]
) -> Realisation:
    """A table of gains, lags and dead times. A pair that is absent has no effect."""
    frame = _frame(inputs, outputs, models.continuous_step(sampling_time), continuous=True)
    ratios, times = {}, np.zeros(frame.shape)
    for pair in pairs:
        require_name("a pair's output", pair.output, outputs)
        require_name("a pair's input", pair.input, inputs)
        i, j = outputs.index(pair.output), inputs.index(pair.input)
        if (i, j) in ratios:
            raise ArgumentError(f"the pair {frame.pair(i, j)} is given twice; keep one")
        ratios[i, j] = _pair_ratio(pair, frame.pair(i, j))
        times[i, j] = as_number(f"the dead time {frame.pair(i, j)}", pair.dead_time)
    return _realise_ratios(frame, ratios, _delay_steps(frame, times))


def _has(system: Any, *fields: str) -> bool:
    return all(hasattr(system, field) for field in ("dt", *fields))


def _is_static(system: Any) -> bool:
    """Whether this is a plain gain of python-control, which gives those no time base."""
    if _has(system, "A"):
        return not np.size(system.A)
    return _has(system, "den", "ninputs") and all(len(entry) == 1 for row in system.den for entry in row)


def _frame(inputs: Sequence[str], outputs: Sequence[str], step: float, continuous: bool) -> _Frame:
    if not len(inputs) or not len(outputs):
        raise ArgumentError("the model needs signals; give it at least one input and one output")
    limits.require_at_most("actions", len(inputs))
    return _Frame(inputs, outputs, step, continuous)


def _delay_steps(frame: _Frame, times: Array) -> Array:
    for i, j in np.argwhere(~np.isfinite(times) | (times < 0)):
        raise ArgumentError(
            f"the dead time {frame.pair(i, j)} is {times[i, j]:g}; give a finite time of zero or more"
        )
    with np.errstate(over="ignore"):
        steps = np.minimum(times / frame.step, np.finfo(float).max)
    whole = np.round(steps)
    return np.where(np.abs(steps - whole) <= _WHOLE_STEP * whole, whole, steps)


def _pair_ratio(pair: Pair, where: str) -> _Ratio:
    gain = as_number(f"the gain {where}", pair.gain)
    lags = as_array(f"the lags {where}", pair.lags, (None,), "a list of times")
    if (lags < 0).any():
        raise ArgumentError(f"a lag {where} is {lags.min():g}; give a time of zero or more")
    _require_order(len(lags), where)
    rates = 1 / lags[lags > 0]
    return _Ratio(np.array([gain * rates.prod()]), np.append(-rates, [0.0] if pair.integrating else []))


def _read_ratios(frame: _Frame, system: Any) -> dict[tuple[int, int], _Ratio]:
    ratios = {}
    for i, j in np.ndindex(frame.shape):
        where = frame.pair(i, j)
        if _has(system, "num", "den"):
            nested = _has(system, "ninputs")
            top = system.num[i][j] if nested else np.atleast_2d(system.num)[i]
            numerator = _polynomial("numerator", top, where)
            denominator = _polynomial("denominator", system.den[i][j] if nested else system.den, where)
            if not len(denominator):
                raise ArgumentError(f"the denominator {where} is zero; give one that is not")
            numerator, poles = numerator / denominator[0], _roots(denominator, frame)
        else:
            zeros, poles = np.atleast_2d(system.zeros)[i], np.atleast_1d(system.poles)
            _require_order(max(len(zeros), len(poles)), where)
            gain = np.broadcast_to(system.gain, len(frame.outputs))[i]
            if np.iscomplexobj(np.poly(zeros)) or np.iscomplexobj(np.poly(poles)):
                raise ArgumentError(f"a complex zero or pole {where} lacks its conjugate; give both")
            _polynomial("denominator", np.poly(poles), where)
            numerator = _polynomial("numerator", gain * np.poly(zeros), where)
        if len(numerator) > len(poles) + 1:
            raise ArgumentError(
                f"the transfer function {where} is improper: it has more zeros than poles; add a lag"
            )
        if len(numerator):
            ratios[i, j] = _without_common_factors(_Ratio(numerator, poles), frame)
    return ratios


def _polynomial(name: str, coefficients: ArrayLike, where: str) -> Array:
    polynomial = np.trim_zeros(as_array(f"the {name} {where}", coefficients, (None,)), "f")
    _require_order(len(polynomial) - 1, where)
    return polynomial


def _roots(polynomial: Array, frame: _Frame, fastest: float | None = None) -> Numbers:
    """The roots, with integrators exact and repeated ones equal, although rounding has moved them."""
    at_zero = _roots_at_zero(polynomial, fastest if frame.continuous else 0.0)
    polynomial, at_one = polynomial[: len(polynomial) - at_zero], 0
    while not frame.continuous and abs(polynomial.sum()) <= _ROOT_AT_ONE * np.abs(polynomial).sum():
        polynomial, at_one = polynomials.divide(polynomial, 1.0)[0], at_one + 1
    return np.concatenate([polynomials.rejoin(np.roots(polynomial)), np.zeros(at_zero), np.ones(at_one)])


def _roots_at_zero(polynomial: Array, fastest: float | None) -> int:
    """How many of the last coefficients are zero, or only the rounding of roots as large as `fastest`."""
    if fastest is None:
        fastest = np.abs(np.roots(polynomial)).max(initial=0.0)
    count = len(polynomial) - len(np.trim_zeros(polynomial, "b"))
    for tail in range(count + 1, min(len(polynomial), _MOST_INTEGRATORS + 1)):
        noise = ROUNDING * abs(polynomial[-tail - 1]) * fastest ** np.arange(1, tail + 1)
        if (np.abs(polynomial[-tail:]) <= noise).all():
            count = tail
    return count


def _without_common_factors(ratio: _Ratio, frame: _Frame) -> _Ratio:
    zeros = list(_roots(ratio.numerator, frame, np.abs(ratio.poles).max(initial=0.0)))
    cancelled = np.zeros(len(ratio.poles), bool)
    for k, pole in enumerate(ratio.poles):
        gaps = np.abs(np.array(zeros) - pole)
        # Near 1, the roots of a discrete polynomial have an absolute error.
        if zeros and gaps.min() <= _SAME_ROOT * (abs(pole - frame.rest) + 0.1 * frame.rest):
            del zeros[gaps.argmin()]
            cancelled[k] = True
    if not cancelled.any() or (cancelled * np.sign(ratio.poles.imag)).sum():
        return ratio
    # Division suits roots near the unit circle, of which there may be many, but not those decades apart.
    if frame.continuous:
        numerator = ratio.numerator[0] * np.atleast_1d(np.poly(zeros)).real
    else:
        numerator = ratio.numerator
        for pole in ratio.poles[cancelled & (ratio.poles.imag >= 0)]:
            numerator, _ = polynomials.divide(numerator, pole)
    return _Ratio(numerator, ratio.poles[~cancelled])


def _realise_ratios(frame: _Frame, ratios: dict[tuple[int, int], _Ratio], steps: Array) -> Realisation:
    ratios = {pair: ratio for pair, ratio in sorted(ratios.items()) if ratio.numerator.any()}
    present, direct = np.zeros((2, *frame.shape), bool)
    for pair, ratio in ratios.items():
        present[pair], direct[pair] = True, len(ratio.numerator) > len(ratio.poles)
    steps = _checked_steps(frame, steps, present, direct)
    _require_workable(sum(int((frame.continuous | (ratio.poles != 0)).sum()) for ratio in ratios.values()))
    rows = []
    for i in np.flatnonzero(present.any(axis=1)).tolist():
        parts = [
            realisation.place(_ratio_part(frame, ratios[i, j], steps[i, [j]]), [i], [j], frame.shape)
            for j in np.flatnonzero(present[i]).tolist()
        ]
        rows.append(realisation.add(parts))
    return _join(frame, rows, steps)


def _ratio_part(frame: _Frame, ratio: _Ratio, steps: Array) -> Part:
    if frame.continuous:
        A, B, C, direct = polynomials.cascade(ratio.numerator, ratio.poles, frame.rest, frame.step)
        return realisation.sample(A, B, C, direct[None], frame.step, steps)
    # Poles at zero are a delay, which the input's line provides.
    shifts = int((ratio.poles == 0).sum())
    A, B, C, direct = polynomials.cascade(ratio.numerator, ratio.poles[ratio.poles != 0], frame.rest, 1.0)
    drive = np.pad(B[None], [(shifts, 0), (0, 0), (0, 0)])
    taps = np.pad(direct, (shifts + 1 - len(direct), 0))[:, None, None]
    return realisation.delay(Part(A, drive, C, taps), steps)


def _realise_state_space(frame: _Frame, system: Any, steps: Array) -> Realisation:
    states, (outputs, inputs) = len(system.A), frame.shape
    limits.require_at_most("states", states)
    A = as_array("the system's A", system.A, (states, states))
    B = as_array("the system's B", system.B, (states, inputs))
    C = as_array("the system's C", system.C, (outputs, states))
    D = as_array("the system's D", system.D, (outputs, inputs))
    paths = sparsity.paths(A)
    seen, reached = (C != 0) @ paths, paths @ (B != 0)

    def part(rows: list[int], kept: Mask, delays: Array) -> Part:
        own = A[np.ix_(kept, kept)], B[kept], C[rows][:, kept], D[rows]
        if frame.continuous:
            late = realisation.sample(*own, frame.step, delays)
        else:
            late = realisation.delay(Part(own[0], own[1][None], own[2], own[3][None]), delays)
        return realisation.place(late, rows, range(inputs), frame.shape)

    if (steps == steps[0]).all():
        steps = _checked_steps(frame, steps, np.ones(frame.shape, bool), D != 0)
        return _finish(frame, part(list(range(outputs)), np.ones(states, bool), steps[0]), steps)
    steps = _checked_steps(frame, steps, (seen @ reached) | (D != 0), D != 0)
    # Outputs that see the inputs at different times each need their own copy of the states behind them.
    copies = []
    for delays in np.unique(steps, axis=0):
        rows = np.flatnonzero((steps == delays).all(axis=1)).tolist()
        copies.append((rows, seen[rows].any(axis=0) & reached.any(axis=1), delays))
    _require_workable(sum(int(kept.sum()) for _, kept, _ in copies))
    return _join(frame, [part(*copy) for copy in copies], steps)


def _checked_steps(frame: _Frame, steps: Array, present: Mask, direct: Mask) -> Array:
    """The delays of the pairs that are present, if they fit and leave the model strictly proper."""
    if not present.any():
        raise ArgumentError("no input has any effect on an output; give at least one gain that is not zero")
    for i, j in np.argwhere(direct & (steps == 0 if frame.continuous else steps < 1)):
        cure = "a dead time" if frame.continuous else f"a dead time of at least one step ({frame.step:g})"
        sampled = (
            "" if frame.continuous else ". If tustin or foh sampled it, give the continuous model instead"
        )
        raise ArgumentError(
            f"the model has direct feedthrough {frame.pair(i, j)}, but an output is measured before the "
            f"input is chosen; give that pair {cure}, or a lag{sampled}"
        )
    steps = np.where(present, steps, 0.0)
    _require_states(frame, 0, sum(math.ceil(longest) for longest in steps.max(axis=0)), steps)
    return steps


def _join(frame: _Frame, rows: Sequence[Part], steps: Array) -> Realisation:
    """One model from parts with outputs of their own, so that a mode can only hide within one of them."""
    whole = realisation.add([hidden_modes.without_unseen(row) for row in rows])
    return _finish(frame, hidden_modes.without_unreached(whole, np.ceil(steps).astype(np.intp)), steps)


def _finish(frame: _Frame, part: Part, steps: Array) -> Realisation:
    _require_states(frame, len(part.A), int(realisation.line_lengths(part).sum()), steps)
    A, B, C = realisation.with_lines(part)
    if not len(A):
        raise ArgumentError("no input has any effect on an output; give at least one gain that is not zero")
    if not all(np.isfinite(matrix).all() for matrix in (A, B, C)):
        raise ArgumentError("the model overflows; check the units of its gains and times")
    return Realisation(frozen(A), frozen(B), frozen(C), frame.step)


def _require_order(order: int, where: str) -> None:
    with prefixed(f"the model {where} is too large: "):
        limits.require_at_most("states", order)


def _require_workable(states: int) -> None:
    """Refuse a model that removing repeated modes would be slow on, and could hardly make fit."""
    try:
        limits.require_at_most("entries", states**2)
    except ArgumentError:
        limits.require_at_most("states", states)


def _require_states(frame: _Frame, own: int, waiting: int, steps: Array) -> None:
    try:
        limits.require_at_most("states", own + waiting)
    except ArgumentError as error:
        if not steps.any():
            raise
        i, j = divmod(int(steps.argmax()), len(frame.inputs))
        raise ArgumentError(
            f"{error}. Each step of dead time is a state, and the dead time {frame.pair(i, j)} is "
            f"{steps[i, j]:g} steps; choose a longer sampling_time than {frame.step:g}"
        ) from None
