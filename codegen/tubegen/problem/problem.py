"""The robust MPC problem."""

import keyword
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from tubegen import limits
from tubegen.arrays import (
    Array,
    Shape,
    as_array,
    as_count,
    as_number,
    as_pair,
    as_positive,
    as_reference,
    frozen,
)
from tubegen.errors import ArgumentError, prefixed
from tubegen.expressions.entries import as_entries, symbolic_only
from tubegen.expressions.values import Entries
from tubegen.files.storage import PathName, write_new
from tubegen.names import as_names, default_names
from tubegen.problem import control, models, toml_file, toml_writer
from tubegen.problem.blocks import BLOCKS, Blocks, as_cost
from tubegen.problem.constraints import Constraints, renamed
from tubegen.problem.disturbances import disturbance_names, enters_directly
from tubegen.problem.frozen import ReadOnly
from tubegen.problem.lasting_modes import default_design, needs_tracking, split_modes
from tubegen.problem.replay import as_runs
from tubegen.problem.signals import as_rows
from tubegen.problem.statement import Split, Statement
from tubegen.problem.stored import StoredProblem
from tubegen.sets.polytope import Polytope

# NAME.h would hide these from any program that has the generated folder on its include path.
_SYSTEM_HEADERS = re.compile(
    "assert|complex|ctype|errno|features|fenv|float|inttypes|limits|locale|math|setjmp|signal|"
    "std(arg|bool|def|int|io|lib)|strings?|tgmath|time|wchar|wctype",
    re.IGNORECASE,
)
_LEAST_FINAL_WEIGHT = 1e-100


class Problem(Statement, ReadOnly):
    """A linear model `s+ = A s + B a + b + Bw w`, its cost, its constraints and its disturbance set.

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
        Bw: ArrayLike | None = None,
        b: ArrayLike | None = None,
        h: ArrayLike | None = None,
        P: ArrayLike | None = None,
        p: ArrayLike | None = None,
        K: ArrayLike | None = None,
        discount: float = 1.0,
        penalty: float = 1e6,
        reference: ArrayLike | None = None,
        terminal_center: tuple[ArrayLike, ArrayLike] | None = None,
        terminal_set: bool | Literal["tracking"] = True,
        initial_hessian: ArrayLike | None = None,
        initial_gradient: ArrayLike | None = None,
        initial_offset: float = 0.0,
        learn: Iterable[str] = (),
        max_terminal_rows: int | None = None,
        state_names: Iterable[str] | None = None,
        action_names: Iterable[str] | None = None,
        sampling_time: float | None = None,
        replay: Any = (),
    ) -> None:
        self.name = as_controller_name(name)
        self._expressions: dict[str, Entries] = {}
        nx = len(self._block("A", A, (None, None), "a row and column for each state"))
        limits.require_at_most("states", nx)
        self.A = self._block("A", A, (nx, nx), "a row and column for each state")
        self.B = self._block("B", B, (nx, None), "a row for each state and a column for each action")
        if self.B.size == 0:
            raise ArgumentError(f"B has shape {self.B.shape}; give at least one state and one action")
        nu = self.B.shape[1]
        limits.require_at_most("actions", nu)
        self.state_names, self.action_names = as_names(state_names, action_names, nx, nu)
        self.sampling_time = None if sampling_time is None else as_positive("sampling_time", sampling_time)
        per_state, per_both = "an entry for each state", "for each state and then each action"
        self.Bw = _as_entry(Bw, nx)
        self.b = self._block("b", b, (nx,), per_state)
        self.H = self._cost("H", H, nx + nu, per_both)
        self.h = self._block("h", h, (nx + nu,), f"an entry {per_both}")
        self.p = self._block("p", p, (nx,), per_state)
        self.initial_hessian = self._cost("initial_hessian", initial_hessian, nx)
        self.initial_gradient = self._block("initial_gradient", initial_gradient, (nx,), per_state)
        self.initial_offset = float(self._block("initial_offset", initial_offset, (), "a single number"))
        self.reference = frozen(np.zeros(nx + nu) if reference is None else as_reference(reference, nx, nu))

        self.horizon = as_horizon(horizon, nu)
        self.discount = _as_discount(discount, self.horizon)
        is_exact = isinstance(penalty, float | np.floating) and penalty == np.inf
        self.penalty = np.inf if is_exact else as_positive("penalty", penalty)

        self.constraints = _as_constraints(constraints, self.state_names, self.action_names)
        limits.require_at_most("constraints", len(self.constraints.c))
        self.disturbance = (
            None if disturbance is None else _as_disturbance(disturbance, self.Bw, self.state_names)
        )
        self._expressions |= self.constraints.expressions
        self._expressions |= self.disturbance.expressions if self.disturbance else {}

        self.terminal_set = _as_terminal_set(terminal_set)
        center = (None, None) if terminal_center is None else terminal_center
        center_state, center_action = as_pair("terminal_center", center, "(state, action)")
        self.terminal_center = (
            _center("terminal_center[0]", center_state, nx, "state"),
            _center("terminal_center[1]", center_action, nu, "action"),
        )
        self.max_terminal_rows = (
            None if max_terminal_rows is None else as_count("max_terminal_rows", max_terminal_rows)
        )

        self._adopt_design(P, K, learn, must_decay=False)
        if self.blocks.vary("A", "B", "K") and not control.is_stable(self.A - self.B @ self.K):
            self._adopt_design(P, K, self.learn, must_decay=True)
            _require_stable_while_learning(self)
        self.modes = Split(0 * self.A, 0 * self.A)
        if self.terminal_set:
            self.modes = split_modes(self.A, self.B, self.K, np.vstack([self.H, self.constraints.rows]))
        if self.terminal_set is True and terminal_center is None and needs_tracking(self):
            self.terminal_set = "tracking"
        self.replay = _as_replay(replay, self)
        control.require_strictly_convex(self.A, self.B, self.H, self.P, self.discount, self.horizon)
        self._seal()

    @classmethod
    def from_file(cls, path: PathName) -> "Problem":
        """Read a TOML problem file."""
        with prefixed(f"{path}: "):
            return cls(**toml_file.read_arguments(path))

    @classmethod
    def from_model(cls, model: Any, **arguments: Any) -> "Problem":
        """The problem for a state-space object of python-control or SciPy, and the other arguments.

        A continuous model `ds/dt = A s + B a + b` needs `sampling_time`, and gets a zero-order hold.
        """
        return cls(**models.model_arguments(model, arguments))

    def to_file(self, path: PathName) -> Path:
        """Write a new TOML problem file that reads back as this problem. Never overwrites."""
        return write_new(path, toml_writer.as_toml(self))

    def replace(self, **changes: Any) -> "Problem":
        """A problem with some arguments changed. `P` and `K` stay, unless they are set to `None`."""
        self._arguments(changes)  # refuses an unknown name
        stated = self._arguments({})
        if enters_directly(self.Bw):
            stated["Bw"] = None  # so that it follows a change of size
        stated |= {key: entries for key, entries in self._expressions.items() if key in stated}
        for kind, size in zip(("state", "action"), self.B.shape, strict=True):
            if stated[f"{kind}_names"] == default_names(kind, size):
                stated[f"{kind}_names"] = None  # so that they follow a change of size
        if "constraints" not in changes and not changes.keys().isdisjoint(("state_names", "action_names")):
            merged = stated | changes
            states, actions = as_names(merged["state_names"], merged["action_names"], *self.B.shape)
            labels = dict(zip(self.state_names + self.action_names, states + actions, strict=True))
            changes |= {"state_names": states, "action_names": actions}
            stated["constraints"] = renamed(self.constraints, labels)
        return Problem(**stated | changes)

    def _adopt_design(
        self, P: ArrayLike | None, K: ArrayLike | None, learn: Iterable[str], must_decay: bool
    ) -> None:
        if P is None or K is None:
            lqr_cost, lqr_gain = default_design(self.A, self.B, self.H, self.constraints, must_decay)
            P, K = lqr_cost if P is None else P, lqr_gain if K is None else K
        self.P = self._cost("P", P, len(self.A))
        self.K = self._block("K", K, self.B.T.shape, "a row for each action and a column for each state")
        values = {key: value for key, value in vars(self).items() if key in (*BLOCKS, "Bw", "reference")}
        self.blocks = Blocks(values | {"c": self.constraints.c}, self.disturbance, self._expressions, learn)
        self.learn = self.blocks.learned

    def _block(self, name: str, value: ArrayLike | None, shape: Shape, meaning: str) -> Array:
        if value is None and name not in ("A", "B", "H"):
            value = np.zeros([size or 0 for size in shape])
        numbers, entries = as_entries(name, value, shape, meaning)
        self._expressions |= symbolic_only(**{name: entries})
        return numbers

    def _cost(self, name: str, value: ArrayLike | None, size: int, each: str = "for each state") -> Array:
        matrix = as_cost(name, self._block(name, value, (size, size), f"a row and column {each}"))
        if name != "initial_hessian":
            control.require_semidefinite(name, matrix)
        return frozen(matrix)

    def __reduce__(self) -> tuple[Any, ...]:
        return restored, (StoredProblem.of(self),)

    def __repr__(self) -> str:
        states, actions = self.B.shape
        return (
            f"<Problem {self.name}: {states} states, {actions} actions, "
            f"{len(self.constraints.c)} constraints, horizon {self.horizon}>"
        )


def _require_stable_while_learning(problem: Problem) -> None:
    if not control.is_stable(problem.A - problem.B @ problem.K):
        split_modes(problem.A, problem.B, problem.K, np.vstack([problem.H, problem.constraints.rows]))
        raise ArgumentError(
            "K does not stabilise a mode that is harmless only while A, B and K stay as they are; "
            "leave them out of learn, or take that mode out of the model"
        )


def _as_replay(replay: Any, problem: Problem) -> tuple[Array, ...]:
    names = disturbance_names(problem.Bw, problem.state_names)
    runs = as_runs("replay", replay, len(names), lambda name, run: as_rows(name, run, names))
    if runs and problem.terminal_set != "tracking":
        raise ArgumentError('a replay tube needs terminal_set="tracking"')
    if runs and (longest := max(map(len, runs))) < problem.horizon:
        raise ArgumentError(
            f"the longest run of residuals has {longest} rows, so the replay tube cannot see as far as the "
            f"horizon of {problem.horizon}; log for longer, or shorten the horizon"
        )
    if runs and (problem.b.any() or problem.blocks.vary("A", "B", "b", "K")):
        raise ArgumentError(
            "a replay tube is worked out for one A, B and K, with b = 0; leave them out of learn"
        )
    return runs


def restored(stored: StoredProblem) -> Problem:
    return Problem(**stored.arguments())


def as_controller_name(name: str) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,63}", name):
        raise ArgumentError(
            f"name {name!r:.80} cannot prefix C names; start with a letter and use up to 64 ASCII letters, "
            "digits and underscores"
        )
    if keyword.iskeyword(name) or _SYSTEM_HEADERS.fullmatch(name):
        raise ArgumentError(f"name {name!r} is a Python keyword or a C header; choose another")
    return name


def _as_entry(Bw: ArrayLike | None, states: int) -> Array:
    if Bw is None:
        return frozen(np.eye(states))
    entry = as_array("Bw", Bw, (states, None), "a row for each state and a column for each disturbance")
    if not entry.size:
        raise ArgumentError("Bw has no columns; for nominal MPC, leave out both Bw and disturbance")
    limits.require_at_most("states", entry.shape[1])
    return frozen(entry)


def _as_terminal_set(kind: Any) -> bool | Literal["tracking"]:
    if isinstance(kind, str) and kind == "tracking":
        return "tracking"
    if not isinstance(kind, bool | np.bool_):
        raise ArgumentError(f"terminal_set must be True or False, or 'tracking'; got {kind!r:.80}")
    return bool(kind)


def _center(name: str, value: ArrayLike | None, size: int, kind: str) -> Array:
    return frozen(np.zeros(size) if value is None else as_array(name, value, (size,), f"one for each {kind}"))


def as_horizon(horizon: int, actions: int) -> int:
    steps = as_count("horizon", horizon)
    if steps * actions > limits.DECISIONS:
        raise ArgumentError(
            f"horizon {steps} is too long: with {actions} actions, give at most {limits.DECISIONS // actions}"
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


def _as_constraints(
    constraints: Constraints | None, states: tuple[str, ...], actions: tuple[str, ...]
) -> Constraints:
    if constraints is None:
        constraints = Constraints.bounds()
    if not isinstance(constraints, Constraints):
        raise ArgumentError("constraints must be Constraints(C, D, c), Constraints.bounds(...) or None")
    return constraints.for_model(states, actions)


def _as_disturbance(disturbance: Polytope, Bw: Array, states: tuple[str, ...]) -> Polytope:
    if not isinstance(disturbance, Polytope):
        raise ArgumentError("disturbance must be a Polytope, such as Polytope.box(lower, upper), or None")
    name, rows = next(iter(disturbance.stated.items()))
    each = "state" if enters_directly(Bw) else "column of Bw"
    if disturbance.is_box and disturbance.dimension != Bw.shape[1]:
        raise ArgumentError(
            f"disturbance is a box of dimension {disturbance.dimension}, not {Bw.shape[1]}; give lower and "
            f"upper one entry for each {each}"
        )
    as_array(f"disturbance.{name}", rows, (len(rows), Bw.shape[1]), f"one column for each {each}")
    limits.require_at_most("facets" if name == "M" else name, len(rows))
    lower, upper = disturbance.bounding_box
    if (lower > upper).any():
        raise ArgumentError("disturbance is empty: no w satisfies M w <= m; raise m or check the signs in M")
    for axis in np.flatnonzero(np.isinf(lower) | np.isinf(upper)):
        side = "above" if np.isinf(upper[axis]) else "below"
        entry = disturbance_names(Bw, states)[axis]
        label = "" if entry in (f"state[{axis}]", f"w[{axis}]") else f" ({entry})"
        raise ArgumentError(
            f"disturbance is unbounded; add a row to M that bounds w[{axis}]{label} from {side}"
        )
    return disturbance
