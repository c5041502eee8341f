"""A generated controller, driven from Python."""

import copy
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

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
    spread_positive,
)
from tubegen.errors import ArgumentError, TubeError
from tubegen.files.storage import PathName
from tubegen.native.calls import pointer
from tubegen.native.shortcut import shortcut
from tubegen.problem.blocks import BLOCKS, SYMMETRIC_BLOCKS, as_cost
from tubegen.runtime.engine import Engine
from tubegen.runtime.instance import Instance
from tubegen.runtime.library import Code, control_only_error
from tubegen.runtime.manifest import read_folder
from tubegen.runtime.solution import (
    LAST_USABLE,
    STATUSES,
    BatchSolution,
    RecordLayout,
    Relaxation,
    Solution,
    Status,
    solve_error,
    usable,
)
from tubegen.sets.polytope import Polytope

if TYPE_CHECKING:
    from tubegen.problem.problem import Problem

_ALL, _INVALID_INPUT = slice(None), STATUSES.index(Status.INVALID_INPUT)


class Controller:
    """The controller of a generated folder. It keeps its parameters and its warm start between calls."""

    _INSTANCE: ClassVar[type[Instance]] = Instance

    def __init__(self, directory: PathName | Instance) -> None:
        instance = directory if isinstance(directory, Instance) else self._INSTANCE(*read_folder(directory))
        self.engine, self._instance, self._c, self._stated = (
            Engine(instance),
            instance,
            instance.c,
            instance.stated,
        )
        self._nx, self._nu = self.engine.states, self.engine.actions
        self._parameters = self.engine.manifest.parameters
        self._records = RecordLayout(self._nx, self._nu, self._stated.horizon)
        # For `act`, in which each lookup shows.
        self._lock, self._workspace = instance.lock, instance.workspace
        state, reference, action = instance.mail
        self._state_slot, self._reference_slot = state.data, reference.data
        self._copy_action: Callable[[], Array] = action.view(float).copy
        self._act_on_state, self._act_on_both = self._c.act_on_state, self._c.act_on_both
        self._act_at_once = shortcut(
            (self._act_on_state, self._act_on_both),
            (self._workspace, None),
            (state.view(float), reference.view(float), action.view(float)),
            self._lock,
            LAST_USABLE,
        )

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        self._own_class().__init__(twin, copy.copy(self._instance))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()

    def __reduce__(self) -> tuple[Any, ...]:
        return self._own_class(), (self._instance,)

    def __repr__(self) -> str:
        return f"<Controller {self._stated.name}>"

    def act(self, s: ArrayLike, reference: ArrayLike | None = None) -> Array:
        """The action at state `s`. Raises `SolveError` if there is no usable one.

        A relaxed or uncertified action counts as usable; `solve` tells them from an optimal one.
        Here and below, `reference` may have a row for each stage, and its last row holds for those after it.
        """
        if (result := self._act_at_once(s, reference)) is None:
            result = self._act_on_any(s, reference)
        if not isinstance(result, int):
            return result
        self.engine.as_state(s)
        self.engine.as_reference(reference)
        raise solve_error(result)

    def _act_on_any(self, s: ArrayLike, reference: ArrayLike | None) -> Array | int:
        with self._lock:
            # A slot refuses bytes of another length, and C looks for NaN.
            try:
                if not (type(s) is ndarray and s.dtype is FLOAT and s.ndim == 1):
                    s = self.engine.as_state(s)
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
            return self._copy_action() if status <= LAST_USABLE else status

    def solve(
        self, s: ArrayLike, reference: ArrayLike | None = None, action: ArrayLike | None = None
    ) -> Solution:
        """Solve for `V(s)` and the policy or, given the first `action`, for `Q(s, action)`."""
        state, target = self.engine.as_state(s), self.engine.as_reference(reference)
        first = None if action is None else self.engine.as_action(action)
        record = np.empty(self._records.size)
        with self._lock:
            self._instance.solve_many(record, state[None], None if target is None else target[None], first)
            return self._records.solution(record, self._relaxations() if self.engine.last_slack > 0 else ())

    def solve_batch(
        self, states: ArrayLike, references: ArrayLike | None = None, threads: int = 1
    ) -> BatchSolution:
        """Solve at each row of `states`. Each thread takes a run of rows and solves them in order."""
        points = as_array("states", states, (None, self._nx), "one state in each row", copy=False)
        targets = None if references is None else self._as_batch_references(references, len(points))
        runs = min(as_count("threads", threads), len(points))
        records = np.empty((len(points), self._records.size))
        if runs <= 1:
            self._instance.solve_many(records, points, targets)
            return self._records.batch(records)
        workers = [copy.copy(self._instance) for _ in range(runs)]
        target_runs = [None] * runs if targets is None else np.array_split(targets, runs)
        shares = np.array_split(records, runs), np.array_split(points, runs), target_runs
        with ThreadPoolExecutor(runs) as pool:
            list(pool.map(Instance.solve_many, workers, *shares))
        return self._records.batch(records)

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
        state, setpoint = self.engine.as_state(s), self.engine.as_reference(reference)
        tilt = None if slope is None else self.engine.as_action(slope, "slope")
        aim = None if target is None else self.engine.as_action(target, "target")
        if target is not None and weight is None:
            weight = self.engine.overriding(np.ones(self._nu))
        weights = (
            None
            if target is None or weight is None
            else spread_positive("weight", weight, (self._nu,), or_zero=True)
        )
        return self.engine.explore(state, setpoint, tilt, weights, aim)[0]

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
        gradient, first = np.empty(self._parameters.size), np.empty(self._nx + self._nu)
        self._differentiate(
            s, reference, action, self._c.value_gradient, gradient, first if with_state else None
        )
        blocks = self._parameters.split(gradient)
        if with_state:
            blocks["state"] = first[: self._nx]
        if with_state and action is not None:
            blocks["action"] = first[self._nx :]
        return blocks

    def policy_jacobian(self, s: ArrayLike, reference: ArrayLike | None = None) -> dict[str, Array]:
        """The action's derivatives in each learnable block and in `"state"`; its own axis comes first."""
        jacobian, in_state = np.empty((self._nu, self._parameters.size)), np.empty((self._nu, self._nx))
        self._differentiate(s, reference, None, self._c.policy_jacobian, jacobian, in_state)
        return self._parameters.split(jacobian) | {"state": in_state}

    def update(self, **blocks: ArrayLike) -> None:
        """Set learnable blocks and tighten again, or raise and change nothing."""
        checked = {}
        for block, value in blocks.items():
            if block not in self._parameters.shapes:
                raise self._not_learnable(block)
            checked[block] = as_array(
                block, value, self._parameters.shapes[block], "as when it was generated"
            )
            if block in SYMMETRIC_BLOCKS:  # loosely, so that finite differences may move one entry
                checked[block] = as_cost(block, checked[block], tolerance=1e-3)
            if declared := self._stated.parameters.get(block):
                as_range(block, (declared.lower, declared.upper), checked[block])
        with self._lock:
            flat = self._parameters.flatten(self.parameters | checked)
            self._instance.check(self._c.update(self._workspace, pointer(flat)))

    def cover(self, w: ArrayLike) -> None:
        """Enlarge the disturbance set until it holds `w`, and tighten again.

        Unlike `update`, this is never refused: if the tube no longer fits, `certified` turns false.
        """
        size = self._stated.disturbances
        sample = as_array(
            "w", w, (size,), f"one entry for each {'state' if size == self._nx else 'column of Bw'}"
        )
        with self._lock:
            if self._c.cover(self._workspace, pointer(sample)) == Code.NOT_FINITE:
                raise ArgumentError("w is so large that M w overflows; check the sample")

    def to_blob(self) -> bytes:
        """The parameters and the disturbance set, for `load_blob` here or on a target."""
        return self._instance.to_blob()

    def load_blob(self, blob: bytes) -> None:
        """As `update`, from `to_blob` of a controller of the same problem in either precision."""
        if not isinstance(blob, bytes | bytearray):
            raise ArgumentError("blob must be bytes; read a file with Path(name).read_bytes()")
        self._instance.load_blob(bytes(blob))

    def reset(self) -> None:
        """Forget the warm start. The parameters stay."""
        with self._lock:
            self._c.reset(self._workspace)

    @property
    def parameters(self) -> dict[str, Array]:
        """Copies of the learnable blocks."""
        return self._parameters.split(self._instance.parameters())

    @property
    def disturbance(self) -> Polytope:
        """The disturbance set in use."""
        manifest, size, block = self.engine.manifest, self._stated.disturbances, self.engine.block
        if manifest.control_only:
            return self.problem.blocks.W
        if manifest.support == "vertices":
            return Polytope.from_vertices(block("vertices", manifest.set_size, size))
        M = block("M", manifest.set_size, size) if "M" in manifest.data_starts else self.problem.blocks.W.M
        return Polytope(M, block("m", manifest.set_size))

    @property
    def tightening(self) -> Array:
        """The back-offs `d_0 .. d_N`, one column for each constraint."""
        return self._instance.read(
            self._c.tightening, self._stated.horizon + 1, len(self._stated.constraint_names)
        )

    @property
    def terminal_set(self) -> Polytope:
        """The terminal rows in use: over `x_N` and none redundant or, if tracking, over the last stage."""
        capacity = self.engine.manifest.terminal_capacity
        is_tracking = self._stated.terminal_set == "tracking"
        rows, bounds = np.empty((capacity, self._nx + is_tracking * self._nu)), np.empty(capacity)
        count = self._instance.call(self._c.terminal_set, rows, bounds) * bool(
            self._stated.constraint_names or not is_tracking
        )
        return Polytope(rows[:count], bounds[:count])

    @property
    def certified(self) -> bool:
        """Whether the tube fits and the terminal set, if the problem has one, is determined.

        A replay tube is never certified.
        """
        return self.engine.tube_fits and not self._stated.replay

    @cached_property
    def problem(self) -> "Problem":
        """The problem as it was generated, without later updates."""
        return self._problem_with({}, None)

    def current_problem(self) -> "Problem":
        """The problem with the present parameters and disturbance set."""
        return self._problem_with(*self.engine.changes())

    def _problem_with(self, blocks: dict[str, Array], enlargement: Array | None) -> "Problem":
        from tubegen.problem.problem import Problem  # SciPy is slow to import

        return Problem(**self._stated.arguments(blocks, enlargement))

    def _own_class(self) -> type["Controller"]:
        """A generated subclass takes no argument, and may not be importable where a pickle is read."""
        return Controller

    def _not_learnable(self, block: str) -> ArgumentError:
        if self.engine.manifest.control_only:
            return control_only_error()
        if block in self._stated.expressions:
            fix = "it is an expression, so learn and update its parameters"
        elif block in (*BLOCKS, *self._stated.parameters):
            fix = "generate the controller from a problem that states or learns it"
        else:
            fix = f"no block has that name, and a problem can learn: {', '.join(BLOCKS)}"
        return ArgumentError(
            f"{block} is not learnable here, where learn={tuple(self._parameters.shapes)}; {fix}"
        )

    def _relaxations(self) -> tuple[Relaxation, ...]:
        names = self._stated.constraint_names
        found = np.empty((len(names) * self._stated.horizon + self.engine.manifest.terminal_capacity, 3))
        rows = found[: self._instance.call(self._c.relaxations, found)].tolist()
        return tuple(Relaxation(int(i), names[int(i)], int(step), amount) for i, step, amount in rows)

    def _act_on_preview(self, s: ArrayLike, references: Array) -> Array:
        state, action = self.engine.as_state(s), np.empty(self._nu)
        with self._instance.expecting_like(references):
            usable(self._instance.call(self._c.act, state, references, action))
        return action

    def _as_batch_references(self, references: ArrayLike, count: int) -> Array:
        size, given = self._nx + self._nu, as_floats("references", references, copy=False)
        if given.ndim != 3 or not given.shape[1] or given.shape[2] == 1:
            return as_array("references", given, (count, size), "one reference for each state", copy=False)
        previews = as_array(
            "references", given, (count, None, size), "one preview for each state", copy=False
        )
        return np.ascontiguousarray(previews[:, : self._stated.horizon + 1])

    def _differentiate(
        self,
        s: ArrayLike,
        reference: ArrayLike | None,
        action: ArrayLike | None,
        function: Any,
        *outputs: Any,
    ) -> None:
        state, setpoint = self.engine.as_state(s), self.engine.as_reference(reference)
        first = None if action is None else self.engine.as_action(action)
        with self._instance.expecting_like(setpoint):
            if (
                usable(self._instance.call(self._c.evaluate, state, setpoint, first, np.empty(3)))
                is Status.UNCERTIFIED
            ):
                raise TubeError(
                    "no gradient while the tube does not fit; update the parameters so that it does"
                )
            self._instance.check(self._instance.call(function, *outputs))


def as_controller(mpc: object) -> Controller:
    if not isinstance(mpc, Controller):
        raise ArgumentError(
            "mpc must be a controller; make one with tubegen.compile(problem), or tubegen.load"
        )
    return mpc
