"""A plan's limits and terminal set, by HiGHS. The C has no heap, and generation has no C compiler to ask."""

import math
from contextlib import suppress

import numpy as np

from tubegen.arrays import Array
from tubegen.errors import ArgumentError, SolveError, TubeError, terminal_set_undetermined, tube_does_not_fit
from tubegen.problem.constraints import bounds_one_action
from tubegen.problem.lasting_modes import constant_rows, steady_stage
from tubegen.problem.problem import Problem
from tubegen.sets.linear_program import LinearProgram
from tubegen.tube.propagation import MAX_STEPS, TAIL_STEPS, Tube, rest_of_sum
from tubegen.tube.tracking import Freedom, TrackingSet

DEFAULT_ROW_LIMIT = 2000
MAX_ROW_LIMIT = 1_000_000
# As in the C: a terminal row that has decayed to this fraction of its peak is taken as zero.
VANISHED = 1e-12


class Tightening:
    """Raises `TubeError` if the tube does not fit inside the constraints less their `margins`.

    Unless the result `is_final`, the C will repeat the work and has the last word. The test of fit is then
    looser than the C's, and the terminal rows may be redundant.
    """

    def __init__(
        self,
        problem: Problem,
        margins: Array | float = 0.0,
        is_final: bool = False,
        freedom: Freedom | None = None,
    ) -> None:
        if (problem.max_terminal_rows or 0) > MAX_ROW_LIMIT:
            raise ArgumentError(
                f"max_terminal_rows is {problem.max_terminal_rows}; give at most {MAX_ROW_LIMIT}"
            )
        self._problem, self._offsets = problem, problem.constraints.c + margins
        self._rows = problem.constraints.rows
        _require_constants_stay(problem, 1e-12 if is_final else 1e-6)
        self._tube = Tube(problem)
        self.path_back_offs = np.array([self._tube.step(k)[1] for k in range(problem.horizon)])
        self.path_limits = -self._offsets - self.path_back_offs
        self.path_limits[0] = np.where(
            bounds_one_action(problem.constraints), -problem.constraints.c, self.path_limits[0]
        )
        self.terminal_rows, self.terminal_bounds = np.empty((0, len(problem.A))), np.empty(0)
        self.terminal_origins: list[tuple[int, int]] = []
        self.capacity, self.tracking = 0, None
        tolerance, center = 0 if is_final else 1e-8, np.concatenate(problem.terminal_center)
        if problem.terminal_set == "tracking":
            self.tracking = TrackingSet(problem, self._tube, freedom or Freedom())
            self._adopt(self.tracking, tolerance)
            return
        if not problem.terminal_set:
            # Earlier stages have more room than the last, so it alone decides whether the tube fits.
            self.steady_point = self._point_within(self._rows, self.path_limits[-1], center, tolerance)
            return
        self.steady_point = self._tube.resting_point()
        self._room = -(self._rows @ self.steady_point + self._offsets)
        self._require_limit_fits(is_final)
        self._collect_terminal_rows()
        # A larger disturbance set leaves less room around the centre, which takes more rows to describe.
        spare = 2 * len(self.terminal_bounds) + 2 * len(self._rows) + self._rows_beyond_sight()
        self.capacity = problem.max_terminal_rows or len(self.terminal_bounds) + spare
        if is_final:
            self._remove_implied_rows()
            self.capacity = len(self.terminal_bounds)
        self.terminal_bounds = self.terminal_bounds + self.terminal_rows @ self.steady_point[: len(problem.A)]

    @property
    def replayed(self) -> Array:
        """A replay tube's back-offs for each step that has a row, and then their limit."""
        assert self.tracking is not None
        table, steps = (
            self._tube.replayed,
            self._problem.horizon + self.tracking.kept_steps.max(initial=0) + 1,
        )
        return table if len(table) <= steps else np.vstack([table[:steps], table[-1]])

    @property
    def steps(self) -> int:
        """How many steps past the horizon have terminal rows."""
        return 1 + max((step for _, step in self.terminal_origins), default=0)

    def _adopt(self, tracking: TrackingSet, tolerance: float) -> None:
        """The tube fits if some held correction keeps every steady row."""
        problem = self._problem
        self.terminal_rows, self.terminal_origins = tracking.rows, tracking.origins
        self.terminal_bounds = -self._offsets[tracking.constraints] - tracking.back_offs - tracking.margins
        self.capacity = tracking.capacity
        gains = tracking.steady_gains
        limits = (
            -self._offsets
            - tracking.steady_back_offs
            - tracking.steady_margins
            - constant_rows(problem) @ problem.terminal_center[0]
        )
        self.steady_rows = gains, limits
        state, action = problem.terminal_center
        held = self._point_within(gains, limits, action + problem.K @ state, tolerance)
        for share in (0.5, 0.1, 0.01):  # off the edge, where the limits allow
            inner = limits - share * tracking.room.spans * gains.any(axis=1)
            with suppress(TubeError):
                held = self._point_within(gains, inner, action + problem.K @ state, 0)
                break
        self.steady_point = steady_stage(problem, held)

    def _require_limit_fits(self, is_final: bool) -> None:
        last, decay = self._problem.horizon, VANISHED if is_final else 1e-7
        negligible = decay * np.abs(self._tube.rows).max(initial=0.0)
        while last < MAX_STEPS and (np.abs(self._tube.step(last)[0]) > negligible).any():
            last += 1
        back_off = self._tube.step(last)[1]
        size = np.abs(self._rows) @ np.abs(self.steady_point) + np.abs(self._offsets)
        excess = back_off - self._room
        allowed = 1e-14 * size if is_final else 1e-8 * size + 1e-5 * np.abs(back_off)
        if last == MAX_STEPS:
            tail = rest_of_sum(back_off, self._tube.step(last - TAIL_STEPS)[1], self._tube.closed_loop)
            excess, allowed = excess + tail, allowed + (not is_final) * 0.01 * np.abs(tail)
        if (excess > allowed).any():
            raise tube_does_not_fit(self._problem.constraints.names, excess * (excess > allowed))

    def _collect_terminal_rows(self) -> None:
        """In coordinates from the steady state."""
        horizon, limit = self._problem.horizon, self._problem.max_terminal_rows or DEFAULT_ROW_LIMIT
        rows, bounds = self._tube.rows, self._room - self._tube.step(horizon)[1]
        constants = constant_rows(self._problem)
        program, peaks = LinearProgram(rows + constants, bounds), np.abs(rows)
        open_rows, origins, step = list(range(len(rows))), [], 0
        while open_rows:
            origins += [(i, step) for i in open_rows]
            if len(origins) > limit:
                raise terminal_set_undetermined(limit)
            step += 1
            rows, bounds = self._tube.step(step)[0], self._room - self._tube.step(horizon + step)[1]
            peaks = np.maximum(peaks, np.abs(rows))
            # A row that has only the constants left in it is the last.
            judged = np.where(constants.any(axis=1, keepdims=True), self._tube.step(step - 1)[0], rows)
            alive = np.count_nonzero(np.abs(judged) > VANISHED * peaks, axis=1)
            # A row that is implied at one step is implied at all later ones.
            rows = rows + constants
            open_rows = [i for i in open_rows if alive[i] and not _is_implied(program, rows[i], bounds[i])]
            for i in open_rows:
                program.add_row(rows[i], bounds[i])
        self.terminal_origins = origins
        self.terminal_rows = np.reshape(
            [self._tube.step(k)[0][i] + constants[i] for i, k in origins], (-1, rows.shape[1])
        )
        self.terminal_bounds = np.array(
            [self._room[i] - self._tube.step(horizon + k)[1][i] for i, k in origins]
        )

    def _rows_beyond_sight(self) -> int:
        """Along an open side, rows grow parallel, and HiGHS takes them as implied long before the C does."""
        first = self._tube.rows + constant_rows(self._problem)
        program = LinearProgram(self.terminal_rows, self.terminal_bounds)
        open_sides = sum(not _is_implied(program, -row, 1e300) for row in first)
        # The rows of a constraint that sees a constant approach its steady row, in the same way.
        open_sides += int((constant_rows(self._problem).any(axis=1) & self._tube.rows.any(axis=1)).sum())
        radius = max(self._tube.radius, 0.1)
        return min(open_sides * math.ceil(math.log(VANISHED) / math.log(radius)), DEFAULT_ROW_LIMIT)

    def _remove_implied_rows(self) -> None:
        """From the last row to the first, so that of two equal rows the earlier stays."""
        rows, bounds = self.terminal_rows, self.terminal_bounds
        kept = np.ones(len(rows), dtype=bool)
        for row in reversed(range(len(rows))):
            kept[row] = False
            kept[row] = not _is_implied(LinearProgram(rows[kept], bounds[kept]), rows[row], bounds[row])
        self.terminal_rows, self.terminal_bounds = rows[kept], bounds[kept]
        self.terminal_origins = [
            origin for origin, keep in zip(self.terminal_origins, kept, strict=True) if keep
        ]

    def _point_within(self, rows: Array, bounds: Array, center: Array, tolerance: float) -> Array:
        """`center` if it keeps these rows, which are one for each constraint, or else a point that does."""
        program = LinearProgram(rows, bounds)
        if (rows @ center <= bounds).all():
            return center
        if program.maximise(np.zeros(rows.shape[1])) > -np.inf:
            return program.point
        for row in range(len(rows)):
            excess = np.zeros(len(rows))
            excess[row] = -LinearProgram(rows[:row], bounds[:row]).maximise(-rows[row]) - bounds[row]
            if excess[row] > tolerance * abs(bounds[row]):
                raise tube_does_not_fit(self._problem.constraints.names, excess)
        return center


def refusal_of(problem: Problem) -> TubeError | None:
    """The error that generating the problem would raise."""
    try:
        Tightening(problem)
    except TubeError as error:
        return error
    return None


def _is_implied(program: LinearProgram, row: Array, bound: float) -> bool:
    """True only with a proof: a row in doubt is kept, which is always safe."""
    try:
        return -np.inf < program.maximise(row) <= bound + 1e-11 * abs(bound)
    except SolveError:
        return False


def _require_constants_stay(problem: Problem, tolerance: float) -> None:
    """A constant that a limit sees must get no push toward it, since pushes would add up without end."""
    rows, W = constant_rows(problem), problem.blocks.W
    extents = np.abs(problem.Bw) @ np.abs(W.bounding_box).max(axis=0) + np.abs(problem.b)
    for row in np.flatnonzero(rows.any(axis=1)):
        noise, drift = W.support_function()(rows[[row]] @ problem.Bw)[0], rows[row] @ problem.b
        if max(noise, drift) > tolerance * np.abs(rows[row]) @ extents:
            state = problem.state_names[(np.abs(rows[row]) * extents).argmax()]
            cause, cure = (
                ("the disturbance", "that entry of the disturbance") if noise > drift else ("b", "b")
            )
            raise TubeError(
                f"no action moves {state}, so in time {cause} would carry it past "
                f"{problem.constraints.names[row]!r}. If it is a constant, make {cure} zero there. If it is "
                "a load that varies within bounds, state the plant as a tubegen.Loop, with the load as a "
                "measured disturbance or as noise"
            )
