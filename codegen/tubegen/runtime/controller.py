"""A generated controller, driven from Python."""

import copy
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from tubegen.arrays import (
    FLOAT,
    Array,
    as_array,
    as_count,
    as_floats,
    as_range,
    as_references,
    as_symmetric,
    spread_over,
)
from tubegen.errors import (
    ArgumentError,
    SolveError,
    TubeError,
)
from tubegen.problem.blocks import SYMMETRIC_BLOCKS
from tubegen.problem.polytope import Polytope
from tubegen.runtime.blob import pack_blob
from tubegen.runtime.instance import Instance
from tubegen.runtime.library import Code, control_only_error, pointer
from tubegen.runtime.solution import LAST_USABLE, STATUSES, BatchSolution, Solution, Status

if TYPE_CHECKING:
    from tubegen.problem.problem import Problem

# A cost this many times steeper than the problem's own decides the action alone.
_OVERRIDING = {"double": 1e9, "single": 1e4}
_ALL, _INVALID_INPUT = slice(None), STATUSES.index(Status.INVALID_INPUT)


class Controller(Instance):
    """The controller of a generated folder. It keeps its parameters and its warm start between calls."""

    def act(self, s: ArrayLike, reference: ArrayLike | None = None) -> Array:
        """The action at state `s`. Raises `SolveError` if there is no usable one.

        A relaxed or uncertified action counts as usable; `solve` tells them from an optimal one.
        Here and below, `reference` may have a row for each stage, and its last row holds for those after it.
        """
        with self._lock:
            # A slot refuses bytes of another length, and C looks for NaN.
            try:
                if not (type(s) is ndarray and s.dtype is FLOAT and s.ndim == 1):
                    s = self._as_state(s)
                self._state_slot[_ALL] = s.tobytes()
                if reference is None:
                    status = self._act_on_state(self._workspace)
                else:
                    if not (type(reference) is ndarray and reference.dtype is FLOAT and reference.ndim == 1):
                        reference = as_references(reference, self._nx, self._nu)
                        if reference.ndim == 2:
                            return self._act_on_preview(s, reference)
                    self._reference_slot[_ALL] = reference.tobytes()
                    status = self._act_on_both(self._workspace)
            except ValueError:
                status = _INVALID_INPUT
            if status <= LAST_USABLE:
                return self._copy_action()
        self._as_state(s)
        self._as_reference(reference)
        raise _solve_error(STATUSES[status])

    def solve(
        self, s: ArrayLike, reference: ArrayLike | None = None, action: ArrayLike | None = None
    ) -> Solution:
        """Solve for `V(s)` and the policy or, given the first `action`, for `Q(s, action)`."""
        state, target = self._as_state(s), self._as_reference(reference)
        first = None if action is None else self._as_action(action)
        record = np.empty(self._layout.size)
        with self._lock:
            self._solve_many(record, state[None], None if target is None else target[None], first)
            return self._layout.solution(record, self._relaxations() if self._last_slack > 0 else ())

    def solve_batch(
        self, states: ArrayLike, references: ArrayLike | None = None, threads: int = 1
    ) -> BatchSolution:
        """Solve at each row of `states`. Each thread takes a run of rows and solves them in order."""
        points = as_array("states", states, (None, self._nx), "one state in each row", copy=False)
        targets = None if references is None else self._as_batch_references(references, len(points))
        runs = min(as_count("threads", threads), len(points))
        records = np.empty((len(points), self._layout.size))
        if runs <= 1:
            self._solve_many(records, points, targets)
            return self._layout.batch(records)
        workers = [copy.copy(self) for _ in range(runs)]
        target_runs = [None] * runs if targets is None else np.array_split(targets, runs)
        shares = np.array_split(records, runs), np.array_split(points, runs), target_runs
        with ThreadPoolExecutor(runs) as pool:
            list(pool.map(Controller._solve_many, workers, *shares))
        return self._layout.batch(records)

    def explore(
        self,
        s: ArrayLike,
        reference: ArrayLike | None = None,
        *,
        slope: ArrayLike | None = None,
        target: ArrayLike | None = None,
        weight: ArrayLike | None = None,
    ) -> Array:
        """The action `u` when `slope' u` and `sum(weight * (u - target)^2)` are added to the cost.

        Without a `weight`, the action is the safe one nearest to `target`.
        The added cost never buys slack: where no plan without slack exists, this is `act`.
        """
        state, setpoint = self._as_state(s), self._as_reference(reference)
        tilt = None if slope is None else self._as_action(slope, "slope")
        aim = None if target is None else self._as_action(target, "target")
        if target is not None and weight is None:
            weight = self._overriding(np.ones(self._nu))
        weights = None if target is None or weight is None else spread_over("weight", weight, (self._nu,))
        if weights is not None and weights.min() < 0:
            raise ArgumentError(f"weight must not be negative; got {weights.min():g}")
        action = np.empty(self._nu)
        with self._expecting(setpoint):
            status = self._call(self._c.explore, state, setpoint, tilt, weights, aim, action)
        if status > LAST_USABLE:
            raise _solve_error(STATUSES[status])
        return action

    def value_gradient(
        self,
        s: ArrayLike,
        reference: ArrayLike | None = None,
        action: ArrayLike | None = None,
        *,
        with_state: bool = False,
    ) -> dict[str, Array]:
        """The gradient of `V(s)`, or of `Q(s, action)`, in each learnable block.

        `with_state` adds the entry `"state"` and, for `Q`, `"action"`.
        """
        gradient, first = np.empty(self._parameter_count), np.empty(self._nx + self._nu)
        self._differentiate(
            s, reference, action, self._c.value_gradient, gradient, first if with_state else None
        )
        blocks = self._blocks(gradient)
        if with_state:
            blocks["state"] = first[: self._nx]
        if with_state and action is not None:
            blocks["action"] = first[self._nx :]
        return blocks

    def policy_jacobian(self, s: ArrayLike, reference: ArrayLike | None = None) -> dict[str, Array]:
        """The action's derivatives in each learnable block and in `"state"`; its own axis comes first."""
        jacobian, in_state = np.empty((self._nu, self._parameter_count)), np.empty((self._nu, self._nx))
        self._differentiate(s, reference, None, self._c.policy_jacobian, jacobian, in_state)
        return self._blocks(jacobian) | {"state": in_state}

    def update(self, **blocks: ArrayLike) -> None:
        """Set learnable blocks and tighten again, or raise and change nothing."""
        checked = {}
        for block, value in blocks.items():
            if block not in self._shapes:
                raise ArgumentError(
                    f"{block} is not learnable here, where learn={tuple(self._shapes)}; "
                    "generate the controller from a problem that states or learns it"
                )
            checked[block] = as_array(block, value, self._shapes[block], "as when it was generated")
            if block in SYMMETRIC_BLOCKS:  # loosely, so that finite differences may move one entry
                checked[block] = as_symmetric(block, checked[block], tolerance=1e-3)
            if declared := self._manifest.problem["parameters"].get(block):
                as_range(block, [np.array(bound, dtype=float) for bound in declared[1:]], checked[block])
        with self._lock:
            flat = self._flatten(self.parameters | checked)
            self._check(self._c.update(self._workspace, pointer(flat)))

    def cover(self, w: ArrayLike) -> None:
        """Enlarge the disturbance set until it holds `w`, and tighten again.

        Unlike `update`, this is never refused: if the tube no longer fits, `certified` turns false.
        """
        sample = as_array(
            "w", w, (self._nw,), f"one entry for each {'state' if self._nw == self._nx else 'column of Bw'}"
        )
        with self._lock:
            if self._c.cover(self._workspace, pointer(sample)) == Code.NOT_FINITE:
                raise ArgumentError("w is so large that M w overflows; check the sample")

    def to_blob(self) -> bytes:
        """The parameters and the disturbance set, for `load_blob` here or on a target."""
        if self._manifest.control_only:
            raise control_only_error()
        with self._lock:
            return pack_blob(
                self._manifest.identity, np.append(self._flatten(self.parameters), self._enlargement)
            )

    def load_blob(self, blob: bytes) -> None:
        """As `update`, from `to_blob` of a controller of the same problem in either precision."""
        if not isinstance(blob, bytes | bytearray):
            raise ArgumentError("blob must be bytes; read a file with Path(name).read_bytes()")
        with self._lock:
            self._check(self._c.blob(self._workspace, bytes(blob), len(blob)))

    def reset(self) -> None:
        """Forget the warm start. The parameters stay."""
        with self._lock:
            self._c.reset(self._workspace)

    @property
    def parameters(self) -> dict[str, Array]:
        """Copies of the learnable blocks."""
        flat = np.empty(self._parameter_count)
        if flat.size:
            self._call(self._c.parameters, flat)
        return self._blocks(flat)

    @property
    def disturbance(self) -> Polytope:
        """The disturbance set in use."""
        if self._manifest.control_only:
            return self.problem._bounded_set
        if self._manifest.support == "vertices":
            return Polytope.from_vertices(self._data("vertices", self._manifest.set_size, self._nw))
        m = self._data("m", self._manifest.set_size)
        if "M" in self._manifest.data_starts:
            return Polytope(self._data("M", len(m), self._nw), m)
        return Polytope(self.problem._bounded_set.M, m)

    @property
    def tightening(self) -> Array:
        """The back-offs `d_0 .. d_N`, one column for each constraint."""
        tightening = np.empty((self._manifest.problem["horizon"] + 1, len(self._constraint_names)))
        self._call(self._c.tightening, tightening)
        return tightening

    @property
    def terminal_set(self) -> Polytope:
        """The terminal rows in use: over `x_N` and none redundant or, if tracking, over the last stage."""
        capacity, is_tracking = (
            self._manifest.terminal_capacity,
            self._manifest.problem["terminal_set"] == "tracking",
        )
        rows, bounds = np.empty((capacity, self._nx + is_tracking * self._nu)), np.empty(capacity)
        count = self._call(self._c.terminal_set, rows, bounds) * bool(
            self._constraint_names or not is_tracking
        )
        return Polytope(rows[:count], bounds[:count])

    @property
    def certified(self) -> bool:
        """Whether the tube fits and the terminal set, if the problem has one, is determined."""
        with self._lock:
            return bool(self._c.certified(self._workspace))

    @cached_property
    def problem(self) -> "Problem":
        """The problem as it was generated, without later updates."""
        from tubegen.problem.stored import from_plain  # SciPy is slow to import

        return from_plain(self._manifest.problem)

    def current_problem(self) -> "Problem":
        """The problem with the present parameters and disturbance set."""
        from tubegen.problem.stored import from_plain

        with self._lock:
            return from_plain(self._manifest.problem, self._present_blocks(), self._enlargement)

    def _present_blocks(self) -> dict[str, Array]:
        """Those that can differ from what was generated."""
        return self.parameters

    def _running_state(self) -> Array:
        """What a blob lacks, for another build of this controller to go on from here."""
        return np.empty(0)

    def _resume(self, running_state: Array) -> None:
        pass

    def _act_on_preview(self, s: ArrayLike, references: Array) -> Array:
        state, action = self._as_state(s), np.empty(self._nu)
        with self._expecting(references):
            status = self._call(self._c.act, state, references, action)
        if status > LAST_USABLE:
            raise _solve_error(STATUSES[status])
        return action

    def _as_batch_references(self, references: ArrayLike, count: int) -> Array:
        size, given = self._nx + self._nu, as_floats("references", references, copy=False)
        if given.ndim != 3 or not given.shape[1]:
            return as_array("references", given, (count, size), "one reference for each state", copy=False)
        previews = as_array(
            "references", given, (count, None, size), "one preview for each state", copy=False
        )
        return np.ascontiguousarray(previews[:, : self._manifest.problem["horizon"] + 1])

    def _overriding(self, weight: Array) -> Array:
        """A multiple of `weight` so large that the problem's own cost has no say in the first action."""
        steepest = float((self._action_curvature().diagonal() / weight).max())
        return weight * steepest * _OVERRIDING[self._manifest.precision]

    def _differentiate(
        self,
        s: ArrayLike,
        reference: ArrayLike | None,
        action: ArrayLike | None,
        function: Any,
        *outputs: Any,
    ) -> None:
        state, setpoint = self._as_state(s), self._as_reference(reference)
        first = None if action is None else self._as_action(action)
        with self._expecting(setpoint):
            status = STATUSES[self._call(self._c.evaluate, state, setpoint, first, np.empty(3))]
            if status is Status.UNCERTIFIED:
                raise TubeError(
                    "no gradient while the tube does not fit; update the parameters so that it does"
                )
            if status not in (Status.OPTIMAL, Status.RELAXED):
                raise _solve_error(status)
            self._check(self._call(function, *outputs))


def _solve_error(status: Status) -> SolveError:
    return SolveError(
        f"the solve ended with status {status.value!r}: its numbers are too far apart for the precision. "
        "Look for a huge state or reference, or an unstable plant that can no longer be held"
    )
