"""The robust MPC problem."""

import keyword
import os
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tubegen.arrays import Array, as_array, as_count, as_number, as_pair, as_reference, frozen
from tubegen.errors import ArgumentError
from tubegen.problem import control, toml_file
from tubegen.problem.constraints import Constraints
from tubegen.problem.polytope import Polytope

LEARNABLE_BLOCKS = ("M", "m")

# NAME.h would hide these from any program that has the generated folder on its include path.
_SYSTEM_HEADERS = re.compile(
    "assert|complex|ctype|errno|features|fenv|float|inttypes|limits|locale|math|setjmp|signal|"
    "std(arg|bool|def|int|io|lib)|strings?|tgmath|time|wchar|wctype",
    re.IGNORECASE,
)
# The solver's factor has (horizon * actions)^2 entries.
_MAX_DECISIONS = 10_000
_LEAST_FINAL_WEIGHT = 1e-100


class Problem:
    """A linear model `s+ = A s + B a + b + w`, its cost, its constraints and its disturbance set.

    Every argument is checked here and is then a read-only attribute, with defaults filled in.
    """

    def __init__(
        self,
        *,
        name: str,
        A: ArrayLike,
        B: ArrayLike,
        H: ArrayLike,
        horizon: int,
        constraints: Constraints | None = None,
        disturbance: Polytope | None = None,
        b: ArrayLike | None = None,
        h: ArrayLike | None = None,
        P: ArrayLike | None = None,
        p: ArrayLike | None = None,
        K: ArrayLike | None = None,
        discount: float = 1.0,
        penalty: float = 1e6,
        reference: ArrayLike | None = None,
        terminal_center: tuple[ArrayLike, ArrayLike] | None = None,
        terminal_set: bool = True,
        initial_hessian: ArrayLike | None = None,
        initial_gradient: ArrayLike | None = None,
        initial_offset: float = 0.0,
        learn: Iterable[str] = (),
        max_terminal_rows: int | None = None,
    ) -> None:
        self.name = _as_name(name)
        self.A, self.B = _as_model(A, B)
        nx, nu = self.B.shape
        per_state, per_both = "for each state", "for each state and then each action"
        self.b = _block("b", b, (nx,), per_state)
        self.H = _quadratic("H", as_array("H", H, (nx + nu,) * 2, f"a row and column {per_both}"), nx + nu)
        control.require_semidefinite("H", self.H)
        self.h = _block("h", h, (nx + nu,), per_both)
        self.p = _block("p", p, (nx,), per_state)
        self.initial_hessian = _quadratic("initial_hessian", initial_hessian, nx)
        self.initial_gradient = _block("initial_gradient", initial_gradient, (nx,), per_state)
        self.initial_offset = as_number("initial_offset", initial_offset)
        self.reference = frozen(np.zeros(nx + nu) if reference is None else as_reference(reference, nx, nu))

        self.horizon = _as_horizon(horizon, nu)
        self.discount = _as_discount(discount, self.horizon)
        self.penalty = as_number("penalty", penalty)
        if self.penalty <= 0:
            raise ArgumentError(f"penalty must be positive; got {self.penalty:g}")

        self.constraints = _as_constraints(constraints, nx, nu)
        self.disturbance = None if disturbance is None else _as_disturbance(disturbance, nx)
        self.learn = _as_learned_blocks(learn, self.disturbance)

        if not isinstance(terminal_set, bool | np.bool_):
            raise ArgumentError(f"terminal_set must be True or False; got {terminal_set!r:.80}")
        self.terminal_set = bool(terminal_set)
        center = (None, None) if terminal_center is None else terminal_center
        center_state, center_action = as_pair("terminal_center", center, "(state, action)")
        self.terminal_center = (
            _block("terminal_center[0]", center_state, (nx,), per_state),
            _block("terminal_center[1]", center_action, (nu,), "for each action"),
        )
        self.max_terminal_rows = (
            None if max_terminal_rows is None else as_count("max_terminal_rows", max_terminal_rows)
        )

        if P is None or K is None:
            lqr_cost, lqr_gain = control.lqr(self.A, self.B, self.H)
            P, K = lqr_cost if P is None else P, lqr_gain if K is None else K
        self.P = _quadratic("P", P, nx)
        self.K = frozen(as_array("K", K, (nu, nx), "a row for each action and a column for each state"))
        control.require_semidefinite("P", self.P)
        if self.terminal_set:
            control.require_stable(self.A, self.B, self.K)
        control.require_strictly_convex(self.A, self.B, self.H, self.P, self.discount, self.horizon)
        self._checked = True

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Problem":
        """Read a TOML problem file."""
        try:
            return cls(**toml_file.read_arguments(path))
        except ArgumentError as error:
            raise ArgumentError(f"{path}: {error}") from None

    def __setattr__(self, name: str, value: Any) -> None:
        if hasattr(self, "_checked"):
            raise AttributeError(f"a Problem is read-only; make a new one to change {name}")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        states, actions = self.B.shape
        return (
            f"<Problem {self.name}: {states} states, {actions} actions, "
            f"{len(self.constraints.c)} constraints, horizon {self.horizon}>"
        )


def _as_name(name: str) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,63}", name):
        raise ArgumentError(
            f"name {name!r:.80} cannot prefix C names; start with a letter and use up to 64 ASCII letters, "
            "digits and underscores"
        )
    if keyword.iskeyword(name) or _SYSTEM_HEADERS.fullmatch(name):
        raise ArgumentError(f"name {name!r} is a Python keyword or a C header; choose another")
    return name


def _as_model(A: ArrayLike, B: ArrayLike) -> tuple[Array, Array]:
    square = "a row and column for each state"
    states = len(as_array("A", A, (None, None), square))
    dynamics = as_array("A", A, (states, states), square)
    inputs = as_array("B", B, (states, None), "a row for each state and a column for each action")
    if inputs.size == 0:
        raise ArgumentError(f"B has shape {inputs.shape}; give at least one state and one action")
    return frozen(dynamics), frozen(inputs)


def _block(name: str, value: ArrayLike | None, shape: tuple[int, ...], layout: str) -> Array:
    return frozen(np.zeros(shape) if value is None else as_array(name, value, shape, f"an entry {layout}"))


def _quadratic(name: str, value: ArrayLike | None, size: int) -> Array:
    return frozen(control.symmetric(name, _block(name, value, (size, size), "for each pair of states")))


def _as_horizon(horizon: int, actions: int) -> int:
    steps = as_count("horizon", horizon)
    if steps * actions > _MAX_DECISIONS:
        raise ArgumentError(
            f"horizon {steps} is too long: with {actions} actions, give at most {_MAX_DECISIONS // actions}"
        )
    return steps


def _as_discount(discount: float, horizon: int) -> float:
    value = as_number("discount", discount)
    if not 0 < value <= 1:
        raise ArgumentError(f"discount must be above 0 and at most 1; got {value:g}")
    if value**horizon < _LEAST_FINAL_WEIGHT:
        raise ArgumentError(
            f"discount ** horizon is below {_LEAST_FINAL_WEIGHT:g}; raise discount or shorten horizon"
        )
    return value


def _as_constraints(constraints: Constraints | None, states: int, actions: int) -> Constraints:
    if constraints is None:
        constraints = Constraints.bounds()
    if not isinstance(constraints, Constraints):
        raise ArgumentError("constraints must be Constraints(C, D, c), Constraints.bounds(...) or None")
    return constraints._sized(states, actions)


def _as_disturbance(disturbance: Polytope, states: int) -> Polytope:
    if not isinstance(disturbance, Polytope):
        raise ArgumentError("disturbance must be a Polytope, such as Polytope.box(lower, upper), or None")
    as_array("disturbance.M", disturbance.M, (len(disturbance.m), states), "one column for each state")
    lower, upper = disturbance._bounding_box
    if (lower > upper).any():
        raise ArgumentError("disturbance is empty: no w satisfies M w <= m; raise m or check the signs in M")
    for axis in np.flatnonzero(np.isinf(lower) | np.isinf(upper)):
        side = "above" if np.isinf(upper[axis]) else "below"
        raise ArgumentError(f"disturbance is unbounded; add a row to M that bounds w[{axis}] from {side}")
    return disturbance


def _as_learned_blocks(learn: Iterable[str], disturbance: Polytope | None) -> tuple[str, ...]:
    if not isinstance(learn, Iterable):
        raise ArgumentError(f'learn must list block names, as in learn=("M", "m"); got {learn!r}')
    names = [learn] if isinstance(learn, str) else list(learn)
    for name in names:
        if not isinstance(name, str) or name not in LEARNABLE_BLOCKS:
            raise ArgumentError(f"learn names {name!r}; this release learns {' and '.join(LEARNABLE_BLOCKS)}")
    if names and disturbance is None:
        raise ArgumentError(
            f"learn names {names[0]!r} but disturbance is None; give a Polytope to start from"
        )
    # One order, however the user lists them, gives one parameter layout and one build.
    return tuple(name for name in LEARNABLE_BLOCKS if name in names)
