"""From a nonlinear CasADi model to a linear one, and to a compiled simulator."""

import re
import threading
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import cffi
import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_array, as_count, as_positive
from tubegen.errors import ArgumentError
from tubegen.native.calls import open_sources

_ffi = cffi.FFI()
_ffi.cdef("int advance(double **, double **, long long *, double *, int);")

# On Windows, CasADi's own default exports the function.
_EXPORT = '#ifndef _WIN32\n#define CASADI_SYMBOL_EXPORT __attribute__((visibility("default")))\n#endif\n'
# How CasADi's C shows that it is not whole: it stops the compiler, or needs a header of another library.
_NOT_WHOLE = re.compile(
    r"^\s*#(?:error (.*)|include [<\"](?!(?:std\w+|math|float|limits|string|time)\.h)(.*).)", re.M
)
_CURES = {
    "integrator": "Give the rate of change and a sampling_time, and NonlinearModel integrates it",
    "rootfinder": 'Use the rootfinder "fast_newton"',
    "nlpsol": 'Use "sqpmethod" with the QP solver "qrqp"',
    "conic": 'Use the QP solver "qrqp"',
}


class LinearModel(NamedTuple):
    """`s+ = A s + B a + b`"""

    A: Array
    B: Array
    b: Array


class NonlinearModel:
    """A CasADi function of the state, the action and optionally a disturbance.

    Its first result is the next state or, given a `sampling_time`, the state's rate of change. That is
    integrated by `substeps` classical Runge-Kutta steps, with the action and the disturbance held.
    A second result, if there is one, is the stage cost.
    """

    def __init__(self, function: Any, sampling_time: float | None = None, substeps: int = 10) -> None:
        _require_model(function)
        self._arguments = (function, sampling_time, substeps)
        sizes = [function.numel_in(index) for index in range(function.n_in())]
        self.states, self.actions, self.disturbances = [*sizes, 0][:3]
        symbols = [ca.MX.sym(name, size) for name, size in zip("saw", [*sizes, 0], strict=False)]
        state, held = symbols[0], symbols[1 : len(sizes)]
        following, *cost = function.call([state, *held])
        if sampling_time is not None:
            period = as_positive("sampling_time", sampling_time)
            steps = as_count("substeps", substeps)
            following = state
            for _ in range(steps):
                following = _runge_kutta(lambda x: function.call([x, *held])[0], following, period / steps)
        results = ca.densify(ca.vertcat(following, *(cost or [0])))
        self._function = ca.Function("advance", [ca.vertcat(*symbols)], [results])

    def linearize(
        self, state: ArrayLike, action: ArrayLike, disturbance: ArrayLike | None = None
    ) -> LinearModel:
        """The discrete model's tangent at an operating point, in the same coordinates."""
        point, symbol = self._point(state, action, disturbance), ca.MX.sym("z", self._function.numel_in(0))
        following = self._function(symbol)[: self.states]
        try:
            tangent = ca.Function("tangent", [symbol], [following, ca.jacobian(following, symbol)])
            value, slopes = tangent(point)
        except RuntimeError as error:
            raise ArgumentError(
                f"CasADi cannot differentiate the model at this state and action: {_reason(error)}. Check "
                'the point, and give any Callback a Jacobian or the option {"enable_fd": True}'
            ) from None
        model = slopes.full()[:, : self.states + self.actions]
        drift = value.full().ravel() - model @ point[: self.states + self.actions]
        if not np.isfinite(drift).all():
            raise ArgumentError("the model or its derivative is not finite at this state and action")
        return LinearModel(model[:, : self.states], model[:, self.states :], drift)

    def step(self, state: ArrayLike, action: ArrayLike, disturbance: ArrayLike | None = None) -> Array:
        """The next state, from C that is built on first use."""
        return self._simulator(self._point(state, action, disturbance))[:-1]

    def cost(self, state: ArrayLike, action: ArrayLike, disturbance: ArrayLike | None = None) -> float:
        """The function's second result, or zero."""
        return float(self._simulator(self._point(state, action, disturbance))[-1])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    def _point(self, state: ArrayLike, action: ArrayLike, disturbance: ArrayLike | None) -> Array:
        noise = np.zeros(self.disturbances) if disturbance is None else disturbance
        stage = as_array("state", state, (self.states,)), as_array("action", action, (self.actions,))
        return np.concatenate([*stage, as_array("disturbance", noise, (self.disturbances,))])

    @cached_property
    def _simulator(self) -> "_Compiled":
        return _Compiled(self._function)


class _Compiled:
    """A function of one vector, through CasADi's own C generator."""

    def __init__(self, function: Any) -> None:
        source = _EXPORT + _c_source(function)
        self._library = open_sources({"model.c": source.encode()}, "model.c", _ffi)
        self._lock = threading.Lock()
        self._given, self._results = np.empty(function.numel_in(0)), np.empty(function.numel_out(0))
        self._work = (
            _ffi.new("double *[]", function.sz_arg()),
            _ffi.new("double *[]", function.sz_res()),
            _ffi.new("long long[]", function.sz_iw() + 1),
            _ffi.new("double[]", function.sz_w() + 1),
        )
        self._work[0][0], self._work[1][0] = (
            _ffi.from_buffer("double[]", a) for a in (self._given, self._results)
        )

    def __call__(self, point: Array) -> Array:
        with self._lock:
            self._given[...] = point
            if self._library.advance(*self._work, 0) != 0 or not np.isfinite(self._results).all():
                raise ArgumentError(f"the model is not finite at {point}; check the point, or raise substeps")
            return self._results.copy()


def _c_source(function: Any) -> str:
    source, fault = _generated(function)
    # A function comes before those that it calls, so the user's own operation is found, not one of its parts.
    for inner in function.find_functions():
        is_leaf = (
            inner.class_name() not in ("MXFunction", "SXFunction", "Switch")
            and "Map" not in inner.class_name()
        )
        if inner.class_name().endswith("External") or (fault and is_leaf and _generated(inner)[1]):
            kind = _kind(inner)
            cure = _CURES.get(kind, "Write it with CasADi's own operations")
            raise ArgumentError(
                f"step and cost run as C, and CasADi writes none that stands alone for the {kind} "
                f"{inner.name()!r} ({inner.class_name()}). {cure}"
            )
    if fault:
        raise ArgumentError(
            f"step and cost run as C, and CasADi cannot write that for this function: {fault}. Replace that "
            'operation; for a linear solve, use the solver "qr" or "ldl"'
        )
    return source


def _generated(function: Any) -> tuple[str, str]:
    """The C, and what is wrong with it, if anything."""
    generator = ca.CodeGenerator("model")
    try:
        generator.add(function)
    except RuntimeError as error:
        return "", _reason(error)
    found = _NOT_WHOLE.search(source := generator.dump())
    return source, (found[1] or f"it needs {found[2]}") if found else ""


def _kind(function: Any) -> str:
    """CasADi's `is_a` knows none of these kinds."""
    if function.class_name() in ("Newton", "KinsolInterface", "ImplicitToNlp", "Bisection"):
        return "rootfinder"
    by_result = {"xf": "integrator", "lam_p": "nlpsol", "lam_a": "conic"}
    return next((kind for result, kind in by_result.items() if result in function.name_out()), "function")


def _reason(error: RuntimeError) -> str:
    """CasADi's message without the trace through its own sources."""
    return re.sub(r"^\S+:\d+: ", "", str(error).strip().splitlines()[-1]).rstrip(".")


def _require_model(function: Any) -> None:
    if (
        not isinstance(function, ca.Function)
        or function.n_in() not in (2, 3)
        or function.n_out() not in (1, 2)
    ):
        raise ArgumentError(
            "function must be a casadi.Function from (state, action) or (state, action, disturbance) "
            "to the next state or its rate, and optionally a cost"
        )
    if function.has_free() or any(function.size2_in(index) > 1 for index in range(function.n_in())):
        raise ArgumentError("function must take columns, and depend on no other symbol")
    wanted = [function.size_in(0), (1, 1)]
    for index in range(function.n_out()):
        if function.size_out(index) != wanted[index]:
            raise ArgumentError(
                f"result {index} of function has shape {function.size_out(index)}; give {wanted[index]}"
            )


def _runge_kutta(rate: Any, state: Any, period: float) -> Any:
    first = rate(state)
    second = rate(state + period / 2 * first)
    third = rate(state + period / 2 * second)
    fourth = rate(state + period * third)
    return state + period / 6 * (first + 2 * second + 2 * third + fourth)
